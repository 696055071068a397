"""Scalars, vectors and tensors come back from the files that real programs write of them."""

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem, io, mesh
from fields import circle, field, unit_square
from support import command, succeeded

import fem_strips

SERIAL = MPI.COMM_SELF
FULL = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
DOLFINX_FILES = ["a.xdmf", "text.xdmf", "a.pvd"]


def constant(dimension, value, element=("Lagrange", 1), symmetry=None):
    domain = (
        unit_square(2, comm=SERIAL) if dimension == 2 else mesh.create_unit_cube(SERIAL, 1, 1, 1)
    )
    family, degree = element
    blocked = basix.ufl.element(
        family, domain.basix_cell(), degree, shape=np.shape(value), symmetry=symmetry
    )
    f = fem.Function(fem.functionspace(domain, blocked), name="f")
    f.interpolate(lambda x: np.outer(value, np.ones(x.shape[1])))
    return f


def write_by_dolfinx(path, f):
    if path.suffix == ".pvd":
        with io.VTKFile(SERIAL, path, "w") as file:
            file.write_function(f)
        return
    encodings = io.XDMFFile.Encoding
    encoding = encodings.ASCII if path.stem == "text" else encodings.HDF5
    with io.XDMFFile(SERIAL, path, "w", encoding) as file:
        file.write_mesh(f.function_space.mesh)
        file.write_function(f)


def assert_holds(path, value):
    f = fem_strips.read_field(path, "f", comm=SERIAL)
    assert f.ufl_shape == np.shape(value)
    assert np.allclose(f.x.array.reshape(-1, np.size(value)), np.ravel(value))


@pytest.mark.parametrize("name", DOLFINX_FILES)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
@pytest.mark.parametrize(
    ("dimension", "value"),
    [
        (2, 7),
        (2, [1, 2]),
        (2, [1, 2, 3]),
        (2, [[1, 2], [3, 4]]),
        (2, [[1, 0], [0, 2]]),
        (2, [[0, 0], [0, 0]]),
        (2, FULL),
        (3, 7),
        (3, [1, 2, 0]),
        (3, [1, 2, 3, 4, 5, 6]),
        (3, FULL),
    ],
)
def test_dolfinx_values_come_back_in_their_shape(tmp_path, name, element, dimension, value):
    write_by_dolfinx(tmp_path / name, constant(dimension, value, element))
    assert_holds(tmp_path / name, value)


@pytest.mark.parametrize("name", DOLFINX_FILES)
@pytest.mark.parametrize(
    ("dimension", "value", "symmetry"),
    [
        (2, [[1, 2], [2, 3]], True),
        (2, [[1, 2], [3, 0]], None),  # Its file is the same as that of the line above.
        (2, [[1, 2, 0], [2, 3, 0], [0, 0, 0]], True),
        (2, [[1, 2, 0], [2, 3, 0], [0, 0, 4]], True),
        (3, [[1, 2, 3], [4, 5, 6], [0, 0, 0]], None),
    ],
)
def test_what_may_be_a_symmetric_tensor_stays_as_stored(tmp_path, name, dimension, value, symmetry):
    f = constant(dimension, value, symmetry=symmetry)
    write_by_dolfinx(tmp_path / name, f)
    coefficients = f.x.array[: f.function_space.dofmap.index_map_bs]
    assert_holds(tmp_path / name, np.pad(coefficients, (0, 9 - len(coefficients))))


def test_a_symmetric_tensor_of_a_solid_stays_as_stored(tmp_path):
    f = constant(3, [[1, 2, 4], [2, 3, 5], [4, 5, 6]], symmetry=True)
    write_by_dolfinx(tmp_path / "a.xdmf", f)
    assert_holds(tmp_path / "a.xdmf", [*f.x.array[:6], 0, 0, 0])


def test_a_vector_of_nine_components_is_no_tensor(tmp_path):
    value = [1, 2, 3, 4, 0, 0, 0, 0, 0]
    write_by_dolfinx(tmp_path / "a.xdmf", constant(2, value))
    assert_holds(tmp_path / "a.xdmf", value)


@pytest.mark.filterwarnings("ignore:found no edges")
def test_our_own_files_hold_a_symmetric_tensor_in_full(tmp_path):
    value = [[1, 2], [2, 3]]
    fem_strips.detect_function(constant(2, value, symmetry=True)).write(tmp_path / "a.xdmf", t=0)
    assert_holds(tmp_path / "a.xdmf", value)


@pytest.mark.parametrize("name", ["meshio.xdmf", "meshio.vtu", "pyvista.vtu"])
@pytest.mark.parametrize(
    ("dimension", "stored", "value"),
    [
        (2, [1, 2], [1, 2]),
        (2, [1, 2, 0], [1, 2]),
        (2, [1, 2, 0, 3, 4, 0, 0, 0, 0], [[1, 2], [3, 4]]),
        (2, [0, 1, 0, 1, 0, 0, 0, 0, 0], [[0, 1], [1, 0]]),
        (2, np.ravel(FULL), FULL),
        (3, [1, 2, 0, 3, 4, 0, 0, 0, 0], [[1, 2, 0], [3, 4, 0], [0, 0, 0]]),
        (3, [1, 2, 3, 4, 5, 6], [1, 2, 3, 4, 5, 6]),  # Programs order these in several ways.
    ],
)
def test_other_programs_store_a_matrix_row_by_row(tmp_path, name, dimension, stored, value):
    points = np.eye(4, 3, k=-1)[: dimension + 1]
    cells = {"triangle" if dimension == 2 else "tetra": [np.arange(len(points))]}
    rows = np.tile(np.array(stored, float), (len(points), 1))
    data = meshio.Mesh(points, cells, point_data={"f": rows})
    if name.startswith("pyvista"):
        pyvista.from_meshio(data).save(tmp_path / name)
    else:
        data.write(tmp_path / name)
    assert_holds(tmp_path / name, value)


def test_the_command_follows_a_symmetric_stress_that_starts_at_zero(tmp_path):
    square = unit_square(24, comm=SERIAL)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    with io.XDMFFile(SERIAL, tmp_path / "run.xdmf", "w") as file:
        file.write_mesh(square)
        for t in 0, 1:
            load = t * np.array([1, 2, 2, 3])
            stress = field(
                square, lambda x, load=load: np.outer(load, circle(0.3, 0.03)(x)), element
            )
            file.write_function(stress, t)
    succeeded(command("detect", "run.xdmf", "--field", "f", cwd=tmp_path))

    regions = np.genfromtxt(tmp_path / "out/run.f.regions.csv", delimiter=",", names=True)
    assert regions["step"].tolist() == [0, 1, 1]
    means = np.array([regions[f"mean_{k}"][1:] for k in range(4)]).T
    assert np.allclose(means / means[:, :1], [1, 2, 3, 0])
