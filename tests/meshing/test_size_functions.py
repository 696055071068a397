"""A DOLFINx Function or a UFL expression as `size`, in the plane and in space."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import shapely
import ufl
from dolfinx import mesh
from drawn import detect, distance
from fields import circle, field, unit_square

import fem_strips
from fem_strips.fem.compat import CELL_TYPES
from fem_strips.geometry.simplex_tree import SimplexTree
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.size_functions import gathered_size

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def unit_box(shape, n=3):
    """`shape` is the dimension and the number of a cell's corners."""
    if shape[0] == 2:
        return mesh.create_unit_square(comm, n, n, CELL_TYPES[shape])
    return mesh.create_unit_cube(comm, n, n, n, CELL_TYPES[shape])


def converted(size, dimension):
    box = np.array([np.zeros(dimension), np.ones(dimension)])
    domain = MeshDomain(comm, box, default_size=0.5, cell_volume=0.1**dimension)
    function = gathered_size(size, domain)
    return lambda points: function.at(points.T)


def scattered(dimension, low=0.0, high=1.0):
    """Other points on each rank, and another number of them."""
    return np.random.default_rng(comm.rank).uniform(low, high, (500 + comm.rank, dimension))


def linear(x):
    return 1 + x[0] + 2 * x[1] + 0.5 * x[-1]


def quadratic(x):
    return 0.01 + (x[0] - 0.3) ** 2 + x[0] * x[1]


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
@pytest.mark.parametrize("element", [("Lagrange", 2), ("Lagrange", 3), ("DG", 2)], ids=str)
def test_a_polynomial_is_exact_on_a_coarse_mesh_and_nearest_outside_it(shape, element):
    points = scattered(shape[0], -0.3, 1.3)
    sizes = converted(field(unit_box(shape), quadratic, element), shape[0])(points)
    assert sizes == pytest.approx(quadratic(points.clip(0, 1).T))


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
def test_a_linear_function_is_exact_on_distorted_cells(shape):
    domain = unit_box(shape)
    x = domain.geometry.x[:, : shape[0]]
    x += 0.1 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(5 * x[:, ::-1])
    points = scattered(shape[0])
    sizes = converted(field(domain, lambda x: linear(x[: shape[0]])), shape[0])(points)
    assert sizes == pytest.approx(linear(points.T), rel=0.005)
    assert np.median(np.abs(sizes - linear(points.T))) < 1e-6


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
def test_a_jump_stays_sharp(shape):
    def step(x):
        return np.where(x[0] < 1 / 3, 0.1, 2.0)

    points = scattered(shape[0])
    sizes = converted(field(unit_box(shape), step, ("DG", 0)), shape[0])(points)
    assert np.array_equal(sizes, step(points.T))


def test_an_expression_a_component_and_another_element():
    square = unit_square(3)
    x = ufl.SpatialCoordinate(square)
    points = scattered(2)
    vector = field(square, lambda x: [-x[0], 1 + x[1]], ("Lagrange", 1, (2,)))
    edge_element = basix.ufl.element("CR", "triangle", 1)
    assert converted(quadratic(x), 2)(points) == pytest.approx(quadratic(points.T))
    for size in vector.sub(1), vector[1], field(square, lambda x: 1 + x[1], edge_element):
        assert converted(size, 2)(points) == pytest.approx(1 + points[:, 1])


def test_a_flat_mesh_may_have_three_coordinates():
    corners = np.array([(0, 0, 5), (1, 0, 5), (0, 1, 5), (1, 1, 5)], float)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(3,)))
    flat = mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 2, 3]]), x=corners, e=element)
    points = scattered(2)
    sizes = converted(field(flat, lambda x: 1 + x[0]), 2)(points)
    assert sizes == pytest.approx(1 + points[:, 0])


def test_the_nearest_point_among_scattered_triangles():
    rng = np.random.default_rng(0)
    corners = rng.random((100, 1, 2)) + 0.1 * rng.random((100, 3, 2))
    corners[0, 2] = corners[0, 1]  # One is flat.
    tree = SimplexTree.of(corners.reshape(-1, 2), np.arange(300).reshape(-1, 3))
    points = scattered(2, -1, 2)
    simplices, weights = tree.nearest(points)
    nearest = np.einsum("nk,nkd->nd", weights, corners[simplices])
    expected = shapely.distance(shapely.points(points)[:, None], shapely.polygons(corners))
    assert np.linalg.norm(nearest - points, axis=1) == pytest.approx(expected.min(axis=1))


def test_a_dip_between_the_cells_of_the_field_is_found():
    found = fem_strips.detect_function(field(unit_square(8), circle(0.3, 0.1)), level=0)
    spot = np.array([[8 / 64], [56 / 64]])
    size = field(
        unit_square(64), lambda x: np.where(np.isclose(x[:2], spot).all(axis=0), 0.002, 0.3)
    )
    new_mesh = found.to_mesh(size).mesh
    cells = np.arange(new_mesh.topology.index_map(2).size_local, dtype=np.int32)
    assert comm.allreduce(new_mesh.h(2, cells).min(initial=1), MPI.MIN) < 0.004


def test_the_mesh_is_the_same_on_any_number_of_ranks():
    result = detect(distance((16, 16), (8, 8)) < 5, feature="labels")
    nodes = []
    for ranks in comm, MPI.COMM_SELF:
        square = unit_square(8, comm=ranks)
        size = field(square, lambda x: 0.3 + 2 * np.sin(9 * x[0] * x[1]) ** 2, ("DG", 0))
        data = result.to_mesh(size, pixel_size=1 / 16, comm=ranks)
        nodes.append(np.unique(np.concatenate(ranks.allgather(data.mesh.geometry.x)), axis=0))
    assert np.array_equal(*nodes)


def test_the_function_of_an_image_covers_that_image_where_it_is_placed():
    sizes = np.where(np.arange(40) < 10, 1.0, 5.0) * np.ones((30, 1))
    where = {"pixel_size": 0.1, "origin": (2, 3), "y_up": True}
    size = fem_strips.image_to_function(sizes, **where)
    result = detect(distance((30, 40), (15, 25)) < 8, feature="labels")
    x = np.unique(
        np.concatenate(comm.allgather(result.to_mesh(size, **where).mesh.geometry.x)), axis=0
    )
    assert np.count_nonzero(x[:, 0] < 2.95) == pytest.approx(300 * 2 / 3**0.5, rel=0.4)
    with pytest.raises(ValueError, match=r"must cover the new one, but it spans \[2, 5.9\] × "):
        result.to_mesh(size)


def at_one_corner(value):
    return lambda x: np.where(x[0] + x[1] > 1.99, value, 1.0)


def half_square():
    return mesh.create_rectangle(comm, [(0, 0), (0.5, 1)], (3, 3))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: field(unit_square(4), lambda x: x[:2], ("Lagrange", 1, (2,))), "be a scalar"),
        (lambda: field(unit_square(4), at_one_corner(0)), r"but it is 0 at \(1, 1\)"),
        (lambda: field(unit_square(4), at_one_corner(np.nan)), "but it is nan"),
        (lambda: field(unit_square(4), at_one_corner(20), ("Lagrange", 2)), "but it is -"),
        (lambda: field(unit_box((3, 4)), linear), "must lie on a mesh in 2-D"),
        (lambda: field(half_square(), linear), "must cover the new one"),
        (lambda: ufl.TestFunction(field(unit_square(4), linear).function_space), "test function"),
    ],
)
def test_a_bad_function_is_refused_on_every_rank(make, words):
    size = make()
    with pytest.raises(ValueError, match=words):
        converted(size, 2)


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
def test_the_ranks_must_agree_that_size_is_a_function():
    size = field(unit_square(4), linear)
    found = fem_strips.detect_function(size, level=2)
    with pytest.raises(ValueError, match="must agree on whether size is a Function"):
        found.to_mesh(size if comm.rank else linear)
