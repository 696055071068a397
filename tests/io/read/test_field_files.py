"""Files of fields whose meaning depends on who wrote them, and on what else the process does."""

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import pyvista
from dolfinx import fem, io, mesh
from fields import field, unit_square
from support import python, succeeded

import fem_strips
from fem_strips.io.field_series import FieldSeries

pytestmark = pytest.mark.collective
SERIAL = MPI.COMM_SELF


def read(path, *arguments):
    return fem_strips.read_field(path, *arguments, comm=SERIAL)


def assert_is_x(f, width, cells):
    x = f.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.allclose(f.x.array, x) and f.function_space.mesh.geometry.x[:, 0].max() == width
    assert f.function_space.mesh.topology.index_map(2).size_global == cells


@pytest.fixture
def written(tmp_path):
    with io.XDMFFile(SERIAL, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain := unit_square(3, comm=SERIAL))
        file.write_function(field(domain, lambda x: x[0]))
    return tmp_path / "a.xdmf"


def plane(left=0.0):
    grid = pyvista.ImageData(dimensions=(3, 3, 1), spacing=(0.5, 0.5, 1), origin=(left, 0, 0))
    grid = grid.triangulate()
    grid.point_data["x"] = grid.points[:, 0]
    return grid


def collection(folder, *entries):
    lines = []
    for k, (time, part, grid) in enumerate(entries):
        grid.save(folder / f"{k}.vtu")
        lines.append(f'<DataSet timestep="{time}" part="{part}" file="{k}.vtu"/>')
    (folder / "a.pvd").write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")
    return folder / "a.pvd"


def test_the_parts_of_one_time_are_one_step(tmp_path):
    path = collection(tmp_path, *((t, k, plane(k)) for k in (0, 1) for t in (0, 1)))
    assert FieldSeries(SERIAL, path, "x").times == [0, 1]
    assert_is_x(f := read(path, "x", 0), width=2, cells=16)
    assert len(f.x.array) == 15

    path = collection(tmp_path, (0, 0, plane()), (0, 0, plane(1)))  # Steps that got no time.
    assert FieldSeries(SERIAL, path, "x").times == [0, 0]
    path = collection(tmp_path, (0, 0, plane()), (0, 1, plane()))
    (tmp_path / "0.vtu").write_text(  # As text, since Debian's VTK fails on a grid without cells.
        '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>'
        '<Piece NumberOfPoints="0" NumberOfCells="0"/></UnstructuredGrid></VTKFile>'
    )
    assert_is_x(read(path, "x"), width=1, cells=8)
    with pytest.raises(ValueError, match="parts at t = 0 that overlap"):
        read(collection(tmp_path, (0, 0, plane()), (0, 1, plane())), "x")
    quadrilaterals = pyvista.ImageData(dimensions=(2, 2, 1)).cast_to_unstructured_grid()
    quadrilaterals = pyvista.UnstructuredGrid([4, 0, 1, 3, 2], [9], quadrilaterals.points)
    quadrilaterals["x"] = np.zeros(4)
    with pytest.raises(ValueError, match="differ in their cells"):
        read(collection(tmp_path, (0, 0, plane(1)), (0, 1, quadrilaterals)), "x")


def test_so_are_those_of_a_spatial_collection(tmp_path):
    def part(x):
        return (
            '<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem>'
            f'</Topology><Geometry><DataItem Dimensions="3 2">0 0 1 1 {x} {1 - x}</DataItem>'
            f'</Geometry><Attribute Name="x"><DataItem Dimensions="3">0 1 {x}</DataItem>'
            "</Attribute></Grid>"
        )

    spatial = '<Grid GridType="Collection" CollectionType="Spatial"><Time Value="2"/>'
    (path := tmp_path / "a.xdmf").write_text(
        f"<Xdmf><Domain>{spatial}{part(0)}{part(1)}</Grid></Domain></Xdmf>"
    )
    assert FieldSeries(SERIAL, path, "x").times == [2]
    assert_is_x(read(path), width=1, cells=2)


def two_meshes(path, cells, pointer, element=("Lagrange", 1)):
    """The field lies on the second, which is twice as wide."""
    second = mesh.create_rectangle(SERIAL, [(0, 0), (2, 1)], (cells, cells))
    second.name = "second"
    with io.XDMFFile(SERIAL, path, "w") as file:
        file.write_mesh(unit_square(3, comm=SERIAL))
        file.write_mesh(second)
        where = {"mesh_xpath": f"/Xdmf/Domain/Grid{pointer}"} if pointer else {}
        file.write_function(field(second, lambda x: x[0], element), **where)
    return path


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
@pytest.mark.parametrize(
    ("cells", "pointer"),
    [
        (3, "[@Name='second']"),
        (3, '[@Name="second"][1]'),
        (3, "[@GridType='Uniform'][2]"),
        (3, "[2]"),
        (2, None),
        (5, None),
    ],
)
def test_a_field_gets_its_own_mesh(tmp_path, cells, pointer, element):
    assert_is_x(read(two_meshes(tmp_path / "a.xdmf", cells, pointer, element)), 2, 2 * cells**2)


@pytest.mark.parametrize("cells", [3, 4])
def test_so_do_tags_on_a_part_of_it(tmp_path, cells):
    second = mesh.create_rectangle(SERIAL, [(0, 0), (2, 1)], (cells, cells))
    second.name, some = "second", np.arange(9, 18, dtype=np.int32)
    second.topology.create_connectivity(2, 2)
    with io.XDMFFile(SERIAL, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(unit_square(3, comm=SERIAL))
        file.write_mesh(second)
        file.write_meshtags(mesh.meshtags(second, 2, some, some), second.geometry)
    if cells == 3:
        with pytest.raises(ValueError, match=r"'mesh' and 'second'.*geometry_xpath"):
            read(tmp_path / "a.xdmf")
    else:
        assert read(tmp_path / "a.xdmf").function_space.mesh.geometry.x[:, 0].max() == 2


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
def test_a_field_that_fits_two_meshes_and_names_neither_is_refused(tmp_path, element):
    path = two_meshes(tmp_path / "a.xdmf", 3, None, element)
    with pytest.raises(ValueError, match=r"'mesh' and 'second'.*mesh_xpath"):
        fem_strips.read_field(path)


def test_a_field_that_does_not_fit_the_mesh_that_it_names_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not fit its mesh"):
        read(two_meshes(tmp_path / "a.xdmf", 5, "[@Name='mesh']"))


def test_fields_of_one_name_on_two_meshes_are_refused(tmp_path):
    def grid(name, width, own_field):
        attributes = "".join(
            f'<Attribute Name="{each}"><DataItem Dimensions="3">0 {width} 0</DataItem></Attribute>'
            for each in ("x", own_field)
        )
        return (
            f'<Grid Name="{name}"><Topology TopologyType="Triangle">'
            '<DataItem Dimensions="1 3">0 1 2</DataItem></Topology><Geometry>'
            f'<DataItem Dimensions="3 2">0 0 {width} 0 0 1</DataItem></Geometry>{attributes}</Grid>'
        )

    path = tmp_path / "a.xdmf"
    path.write_text(f"<Xdmf><Domain>{grid('fluid', 1, 'p')}{grid('solid', 2, 's')}</Domain></Xdmf>")
    assert_is_x(read(path, "p"), width=1, cells=1)
    assert_is_x(read(path, "s"), width=2, cells=1)
    with pytest.raises(ValueError, match="'x' on each of the grids 'fluid' and 'solid'"):
        read(path, "x")


@pytest.mark.parametrize(
    "settings", [{}, {"mode": "r+"}, {"locking": True}, {"locking": "best-effort"}, {"swmr": True}]
)
def test_a_file_that_h5py_holds_open(written, settings):
    with h5py.File(written.with_suffix(".h5"), **settings) as held:
        assert_is_x(read(written), width=1, cells=18)
        assert "Mesh" in held


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="it starts a process of its own")
@pytest.mark.parametrize(
    "imports", ["dolfinx.fem.petsc", "h5py, dolfinx.fem.petsc", "pyvista, gmsh"]
)
def test_any_order_of_imports(written, imports):
    code = f"from mpi4py import MPI; import {imports}, fem_strips, sys"
    code += "; print(fem_strips.read_field(sys.argv[1]).x.array.sum().round(6))"
    assert succeeded(python("-c", code, written)).stdout.split() == ["8.0"]


def test_a_single_cell_is_read_on_any_number_of_ranks(tmp_path):
    grid = pyvista.UnstructuredGrid([3, 0, 1, 2], [5], np.eye(3) * [1, 1, 0])
    grid.point_data["x"] = grid.points[:, 0]
    grid.save(tmp_path / "a.vtu")
    f = fem_strips.read_field(tmp_path / "a.vtu")
    assert f.function_space.dofmap.index_map.size_global == 3


def test_values_in_an_external_file_that_is_cut_short_are_refused(tmp_path):
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    f = fem.Function(fem.functionspace(square, ("Lagrange", 1)), name="f")
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(square)
        file.write_function(f)
    (tmp_path / "values.raw").write_bytes(np.ones(20).tobytes())
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["Function/f/0"]
        external = [(str(tmp_path / "values.raw"), 0, 25 * 8)]
        file.create_dataset("Function/f/0", (25, 1), float, external=external)
    with pytest.raises(ValueError, match=r"values\.raw is truncated"):
        fem_strips.read_field(tmp_path / "a.xdmf", "f", comm=MPI.COMM_SELF)
