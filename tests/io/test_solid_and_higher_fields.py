"""Fields come back from files with their dimension and their degree."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista.examples
import ufl
from dolfinx import fem, io, mesh
from fields import field, total
from support import command, succeeded

import fem_strips

comm = MPI.COMM_WORLD
SHAPES = "triangle", "quadrilateral", "tetrahedron", "hexahedron"


def box(shape, n=2, comm=comm):
    kind = getattr(mesh.CellType, shape)
    if shape.endswith("hedron"):
        return mesh.create_unit_cube(comm, n, n + 1, n, kind)
    return mesh.create_unit_square(comm, n + 1, n + 2, kind)


def polynomial(degree):
    return lambda x: (x[0] + 2 * x[1] + 3 * x[len(x) - 1] * (len(x) > 2) + 0.5) ** degree


def assert_is(f, family, degree):
    element = f.function_space.ufl_element()
    assert (element.discontinuous, element.degree) == (family == "DG", degree)
    exact = polynomial(degree)(ufl.SpatialCoordinate(f.function_space.mesh))
    assert total((f - exact) ** 2 * ufl.dx) < 1e-18


@pytest.mark.collective
@pytest.mark.parametrize(
    ("shape", "degree"), [*((shape, 2) for shape in SHAPES), ("triangle", 4), ("tetrahedron", 3)]
)
def test_a_vtk_file_keeps_its_degree(shape, degree, common_path):
    with io.VTKFile(comm, common_path / "a.pvd", "w") as file:
        file.write_function(field(box(shape), polynomial(degree), ("Lagrange", degree)))
    comm.barrier()
    assert_is(fem_strips.read_field(common_path / "a.pvd"), "Lagrange", degree)


@pytest.mark.parametrize("shape", SHAPES[1:3])
def test_an_xdmf_file_has_the_degree_of_its_mesh(shape, tmp_path):
    V = fem.functionspace(straight := box(shape), ("Lagrange", 2))
    d = straight.topology.dim
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 2, shape=(d,)))
    nodes = V.tabulate_dof_coordinates()[:, :d].copy()
    domain = mesh.create_mesh(comm, V.dofmap.list.astype(np.int64), x=nodes, e=element)
    with io.XDMFFile(comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_function(field(domain, polynomial(2), ("Lagrange", 2)))
    assert_is(fem_strips.read_field(tmp_path / "a.xdmf"), "Lagrange", 2)


def test_a_lowered_degree_is_said(tmp_path):
    corners = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    ends = [0, 1, 2, 3, 4, 5, 6, 7, 0, 1, 2, 3], [1, 2, 3, 0, 5, 6, 7, 4, 4, 5, 6, 7]
    points = np.vstack([corners, corners[list(ends)].mean(axis=0)])
    grid = pyvista.UnstructuredGrid(
        [20, *range(20)], [pyvista.CellType.QUADRATIC_HEXAHEDRON], points
    )
    grid["c"] = polynomial(1)(grid.points.T)
    grid.save(tmp_path / "a.vtu")
    with pytest.warns(UserWarning, match="20 nodes are no Lagrange cells.*lowered to degree 1"):
        assert_is(fem_strips.read_field(tmp_path / "a.vtu"), "Lagrange", 1)


def test_the_command_follows_a_crack_through_a_solid(tmp_path):
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "run.xdmf", "w") as file:
        file.write_mesh(cube := box("hexahedron", 16, MPI.COMM_SELF))
        for t in 0.5, 1.0:
            d = field(cube, lambda x, t=t: np.exp(-np.hypot((x[0] - t).clip(0), x[2] - 0.4) / 0.07))
            file.write_function(d, t)
    succeeded(
        command("detect", "run.xdmf", "--field", "f", "--feature", "bright", cwd=tmp_path, ranks=2)
    )
    table = np.genfromtxt(tmp_path / "out/run.f.fronts.csv", delimiter=",", names=True)
    assert table["area"] == pytest.approx([0.5, 1], rel=0.1)
    assert (table["surfaces"].tolist(), table["regions"].tolist()) == ([1, 1], [1, 2])
    assert "width" in pyvista.read(next(tmp_path.glob("out/*.pvd")))[0].cell_data
