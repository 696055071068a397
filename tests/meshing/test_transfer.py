"""`transfer` carries a function onto another mesh, with its jumps and if asked its integral."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fields import circle, field, notched, total, unit_square

from fem_strips import detect_function, transfer
from fem_strips.fem.compat import CELL_TYPES, geometry_dofmap, ghosting_partitioner

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
P1 = ("Lagrange", 1)


def unit_box(shape, n, ranks=comm):
    """`shape` is the dimension and the number of a cell's corners."""
    dimension = shape[0]
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    corners = [np.zeros(dimension), np.ones(dimension)]
    options = {"partitioner": ghosting_partitioner()} if n == 1 else {}  # Ranks may get no cell.
    return create(ranks, corners, [n] * dimension, CELL_TYPES[shape], **options)


def nodes(u):
    return u.function_space.tabulate_dof_coordinates().T


def linear(x):
    return 1 + x[0] + 2 * x[1] - 3 * x[2]


def quadratic(x):
    return (x[0] - 0.3) ** 2 + x[0] * x[1] - x[2]


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 2), ("DG", 0)], ids=str)
def test_a_polynomial_arrives_exactly(shape, element):
    f = field(unit_box(shape, 3), quadratic, ("Lagrange", 2))
    f.name = "pressure"
    u = transfer(f, fem.functionspace(unit_box(shape, 4), element))
    assert u.x.array == pytest.approx(quadratic(nodes(u)), abs=1e-12)
    assert u.name == "pressure"


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
def test_a_linear_function_arrives_exactly_from_distorted_cells(shape):
    old_mesh = unit_box(shape, 3)
    x = old_mesh.geometry.x[:, : shape[0]]
    x += 0.1 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(5 * x[:, ::-1])
    u = transfer(field(old_mesh, linear), fem.functionspace(unit_box(shape, 7), P1))
    assert u.x.array == pytest.approx(linear(nodes(u)), abs=1e-6)


def curved_sector(n):
    """A quarter of a ring, in quadrilaterals of degree 2."""
    radii, angles = np.meshgrid(np.linspace(1, 2, 2 * n + 1), np.linspace(0, np.pi / 2, 2 * n + 1))
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    numbers = np.arange(len(points)).reshape(radii.shape)
    rows, columns = np.array([[0, 0, 2, 2, 0, 1, 1, 2, 1], [0, 2, 0, 2, 1, 0, 2, 1, 1]])
    cells = numbers[:-1:2, :-1:2].reshape(-1, 1) + numbers[rows, columns]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,)))
    first = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[first], x=points[first], e=element)


def test_curved_cells_are_followed():
    f = field(curved_sector(4), linear, ("Lagrange", 2))
    u = transfer(f, fem.functionspace(curved_sector(7), ("Lagrange", 2)))
    assert u.x.array == pytest.approx(linear(nodes(u)), abs=1e-3)  # Chords would miss by 0.08.


def symmetric_tensor(x):
    return np.array([x[0], 1 + x[1], 1 + x[1], 2 - x[0]])


ELEMENTS = {
    "RT": (basix.ufl.element("RT", "triangle", 2), lambda x: [x[0] + x[1], 1 - x[0]]),
    "N1curl": (basix.ufl.element("N1curl", "triangle", 2), lambda x: [x[0] + x[1], 1 - x[0]]),
    "CR": (basix.ufl.element("CR", "triangle", 1), linear),
    "quadrature": (basix.ufl.quadrature_element("triangle", degree=2), linear),
    "symmetric": (
        basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
        symmetric_tensor,
    ),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_other_elements(name):
    element, values = ELEMENTS[name]
    expected = field(unit_square(5), values, element)
    u = transfer(field(unit_square(3), values, element), expected.function_space)
    assert u.x.array == pytest.approx(expected.x.array, abs=1e-12)


def test_a_mixed_function_a_part_of_it_and_an_expression():
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    element = basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    old, new = (fem.Function(fem.functionspace(unit_square(n), element)) for n in (3, 5))
    for w in old, new:
        w.sub(0).interpolate(lambda x: [quadratic(x), x[0]])
        w.sub(1).interpolate(linear)
    assert transfer(old, new.function_space).x.array == pytest.approx(new.x.array, abs=1e-12)

    V = fem.functionspace(unit_square(4), P1)
    for f, factor in (old.sub(1), 1), (2 * old[2], 2):
        u = transfer(f, V)
        assert u.x.array == pytest.approx(factor * linear(nodes(u)), abs=1e-12)


def test_a_jump_between_cells_survives_on_a_finer_mesh():
    def on_square(n):
        domain = unit_square(n)
        return fem.functionspace(domain, ("DG", 1)), field(domain, lambda x: x[0] > 0.5, ("DG", 0))

    (_, step), (V, expected) = on_square(4), on_square(8)
    by_cell = transfer(step, V).x.array[V.dofmap.list]
    assert (by_cell == expected.x.array[expected.function_space.dofmap.list]).all()


def opening(domain, path, tip=0.5, degree=1):
    """The displacement round the tip of a crack along y = path(x), from the side of each cell."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    x, y, _ = V.tabulate_dof_coordinates().T
    heights = y - path(x)
    sides = np.sign(heights[V.dofmap.list].mean(axis=1))
    u = fem.Function(V)
    moduli = np.sqrt(x - tip + 1j * np.abs(heights)).imag
    u.x.array[V.dofmap.list] = sides[:, None] * moduli[V.dofmap.list]
    u.x.scatter_forward()
    return u


def energy(u):
    return total(ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx)


def width(u):
    """The jump across a crack along x, integrated along it."""
    V = u.function_space
    x = ufl.SpatialCoordinate(V.mesh)
    is_inner = ufl.conditional(abs(x[1] - 0.5) < 0.4, 1, 0)
    return -total(is_inner * u * ufl.FacetNormal(V.mesh)[1] * ufl.ds)


@pytest.mark.parametrize(
    ("old", "new"),
    [({}, {}), ({"width": 0.01}, {}), ({"bend": 0.1}, {"bend": 0.1}), ({}, {"bend": 0.005})],
    ids=["slit", "notch", "chords of a curve", "beside the old crack"],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_each_face_of_a_slit_keeps_its_own_values(old, new, degree):
    bend = old.get("bend", 0)
    f = opening(notched(16, **{"width": 0} | old), lambda x: 0.5 + bend * np.sin(2 * np.pi * x))
    u = transfer(f, fem.functionspace(notched(44, 0, **new), ("Lagrange", degree)))
    assert width(u) == pytest.approx(width(f), rel=0.02)
    assert energy(u) == pytest.approx(energy(f), rel=0.05)


def test_a_displacement_keeps_its_opening_and_its_energy_on_a_finer_split_mesh():
    def path(x):
        return 0.5 + 0.08 * np.sin(5 * x)

    def damage(x):
        return np.exp(-np.hypot(np.maximum(x[0] - 0.6, 0), x[1] - path(x[0])) / 0.025)

    found = detect_function(field(unit_square(80), damage), feature="bright")
    coarse, fine = (found.to_mesh(size=size, split=True).mesh for size in (0.06, 0.012))
    f = opening(coarse, path, tip=0.58)
    u = transfer(f, fem.functionspace(fine, P1))
    assert width(f) > 0.5
    assert width(u) == pytest.approx(width(f), rel=0.01)
    assert energy(u) == pytest.approx(energy(f), rel=0.05)


def slit_cube(n, shape):
    """A cube that is cut open over half of the plane y = 1/2."""
    whole = unit_box(shape, n, MPI.COMM_SELF)
    points = whole.geometry.x
    cells = np.array(geometry_dofmap(whole), np.int64)
    is_on_slit = np.isclose(points[:, 1], 0.5) & (points[:, 0] < 0.499)
    is_above = points[cells, 1].mean(axis=1, keepdims=True) > 0.5
    copies = len(points) + is_on_slit.cumsum() - 1
    cells = np.where(is_above & is_on_slit[cells], copies[cells], cells)
    points = np.concatenate([points, points[is_on_slit]])
    element = ufl.Mesh(whole.ufl_domain().ufl_coordinate_element())
    first = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[first], x=points[first], e=element)


@pytest.mark.parametrize("shape", [(3, 4), (3, 8)], ids=str)
def test_a_slit_in_space(shape):
    f = opening(slit_cube(4, shape), lambda x: 0.5)
    new_mesh = slit_cube(8, shape)
    x = new_mesh.geometry.x
    x[:, 1] += 0.01 * np.sin(np.pi * x[:, 1]) * np.cos(4 * x[:, 2])
    u = transfer(f, fem.functionspace(new_mesh, P1))
    assert width(u) == pytest.approx(width(f), rel=0.02)
    assert energy(u) == pytest.approx(energy(f), rel=0.05)


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
def test_points_just_outside_take_the_nearest_value(shape):
    new_mesh = unit_box(shape, 5)
    x = new_mesh.geometry.x[:, : shape[0]]
    x[:] = 1.1 * x - 0.04
    u = transfer(field(unit_box(shape, 6), linear), fem.functionspace(new_mesh, P1))
    assert u.x.array == pytest.approx(linear(nodes(u).clip(0, 1)), abs=1e-9)


def test_missing_values_stay_where_they_are():
    f = field(unit_square(8), lambda x: np.where(x[0] > 0.7, np.nan, x[1]))
    V = fem.functionspace(unit_square(16), P1)
    u = transfer(f, V)
    x, y, _ = nodes(u)
    assert u.x.array == pytest.approx(np.where(x > 0.63, np.nan, y), abs=1e-12, nan_ok=True)
    with pytest.raises(ValueError, match="not finite"):
        transfer(f, V, conserve=True)


@pytest.mark.parametrize(
    ("shape", "element"),
    [((2, 3), P1), ((2, 3), ("DG", 0)), ((2, 4), ("Lagrange", 2)), ((3, 4), P1)],
    ids=str,
)
def test_a_droplet_keeps_its_integral_its_bounds_and_its_surroundings(shape, element):
    def droplet(x):
        radii = np.linalg.norm(x[: shape[0]] - 0.45, axis=0)
        return ((0.23 - radii) / 0.1 + 0.5).clip(0, 1)

    f = field(unit_box(shape, 40 if shape[0] == 2 else 14), droplet, element)
    V = fem.functionspace(unit_box(shape, 7), element)
    mass = total(f * ufl.dx)
    assert total(transfer(f, V) * ufl.dx) != pytest.approx(mass, rel=1e-4)
    u = transfer(f, V, conserve=True)
    assert total(u * ufl.dx) == pytest.approx(mass, rel=1e-11)
    slack = 0.05 if element[1] == 2 else 1e-12  # A parabola swings beyond its nodal values.
    assert (np.abs(u.x.array - 0.5) < 0.5 + slack).all()
    assert u.x.array[nodes(u)[0] > 0.95] == pytest.approx(0, abs=1e-15)


def test_a_droplet_that_no_node_meets_is_spread_evenly():
    f = field(unit_square(40), lambda x: circle(0.06, 0.01, (0.25, 0.25))(x) > 0)
    u = transfer(f, fem.functionspace(unit_square(2), P1), conserve=True)
    assert u.x.array == pytest.approx(total(f * ufl.dx))


@pytest.mark.parametrize("name", ["RT", "quadrature", "symmetric"])
def test_each_component_keeps_its_integral(name):
    element, values = ELEMENTS[name]
    f = field(unit_square(9), lambda x: np.sin(5 * np.array(values(x))), element)
    u = transfer(f, fem.functionspace(unit_square(4), element), conserve=True)
    for index in np.ndindex(f.ufl_shape):
        old, new = (total((each[index] if index else each) * ufl.dx) for each in (f, u))
        assert new == pytest.approx(old, abs=1e-11)


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
@pytest.mark.parametrize(("old", "new"), [(4, 8), (4, 2), (1, 3), (3, 1)])
def test_where_f_has_several_values_the_choice_does_not_depend_on_the_ranks(shape, old, new):
    results = []
    for ranks in comm, MPI.COMM_SELF:
        f = field(unit_box(shape, old, ranks), lambda x: np.sin(99 * quadratic(x)), ("DG", 0))
        new_mesh = unit_box(shape, new, ranks)
        new_mesh.geometry.x[:, 0] *= 1.01
        u = transfer(f, fem.functionspace(new_mesh, ("Lagrange", 2)), conserve=True)
        rows = np.vstack([nodes(u).round(9) + 0.0, u.x.array]).T
        rows = np.concatenate(ranks.allgather(rows[: u.function_space.dofmap.index_map.size_local]))
        results.append(rows[np.lexsort(rows.T[2::-1])])
    assert results[0] == pytest.approx(results[1], abs=1e-10)


def on_rectangle(length):
    return fem.functionspace(mesh.create_rectangle(comm, [(0, 0), (length, 1)], (8, 8)), P1)


@pytest.mark.parametrize(
    ("make_space", "words"),
    [
        (lambda: on_rectangle(1.3), r"more than a cell outside .* at \(1.3, 1\)"),
        (lambda: fem.functionspace(unit_square(3), (*P1, (2,))), r"shape \(\), .* V \(2,\)"),
        (lambda: fem.functionspace(unit_box((3, 4), 2), P1), "in 2-D, and V on one in 3-D"),
        (lambda: fem.functionspace(unit_square(3), (*P1, (2,))).sub(0), "part of another space"),
        (lambda: unit_square(3), "must be a dolfinx.fem.FunctionSpace"),
    ],
)
def test_a_space_that_does_not_suit_is_refused_on_every_rank(make_space, words):
    f = field(unit_square(8), linear)
    V = make_space()
    with pytest.raises(ValueError, match=words):
        transfer(f, V)


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
def test_the_ranks_must_have_the_same_communicators_and_arguments():
    shared = field(unit_square(4), linear)
    own = field(unit_square(4, comm=MPI.COMM_SELF), linear)
    for f, other in (shared, own), (own, shared):
        with pytest.raises(ValueError, match="same communicator"):
            transfer(f, other.function_space)
    with pytest.raises(ValueError, match="must agree on conserve"):
        transfer(shared, shared.function_space, conserve=comm.rank == 0)
