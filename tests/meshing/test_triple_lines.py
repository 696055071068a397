"""The lines in which three regions meet are smooth, and so have their true length."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from drawn import detect, places
from scipy.spatial.transform import Rotation
from solids import Tetrahedra

import fem_strips

SHAPE = (26, 26, 26)
CENTRE = np.array([12.3, 12.9, 12.1])
RADIUS = 6
CIRCLE = 2 * np.pi * RADIUS


def line_length(nodes, corners, labels):
    """Add up the edges round which three labels lie. Each simplex has a label, or a row of them."""
    labels_at = {}
    lengths = {}
    for pair in combinations(range(nodes.shape[1]), 2):
        edges = map(tuple, np.sort(nodes[:, pair]).tolist())
        sides = np.linalg.norm(corners[:, pair[0]] - corners[:, pair[1]], axis=1)
        rows = labels.reshape(len(nodes), -1).tolist()
        for edge, side, row in zip(edges, sides, rows, strict=True):
            labels_at.setdefault(edge, set()).update(row)
            lengths[edge] = side
    return sum(lengths[edge] for edge, found in labels_at.items() if len(found) >= 3)


def in_frame(points, seed):
    """Return three coordinates along the axes of a random frame at the centre."""
    axes = Rotation.random(random_state=seed).as_matrix()
    return np.moveaxis((points - CENTRE) @ axes, -1, 0)


def wedges(points, seed, angles):
    x, y, _ = in_frame(points, seed)
    return 1 + np.digitize(np.degrees(np.arctan2(y, x)) % 360, np.cumsum(angles[:2]))


def length_of_axis(seed):
    """Return the length within the box of the line round which the `wedges` lie."""
    direction = Rotation.random(random_state=seed).as_matrix()[:, 2]
    to_sides = (np.array([np.zeros(3), SHAPE]) - 0.5 - CENTRE) / direction
    return to_sides.max(axis=0).min() - to_sides.min(axis=0).max()


def ball_in_a_border(x, y, z):
    return np.where(x**2 + y**2 + z**2 < RADIUS**2, 3, 1 + (z > 0))


def ball_of_two_halves(x, y, z):
    return np.where(x**2 + y**2 + z**2 < RADIUS**2, 1 + (z > 0), 3)


def lens(x, y, z):
    return np.where(x**2 + y**2 + (abs(z) + 3) ** 2 < RADIUS**2 + 3**2, 3, 1 + (z > 0))


def meshed(labels, size, **options):
    return Tetrahedra.of(
        detect(labels, feature="labels", **options).to_mesh(size, comm=options.get("comm"))
    )


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize(
    ("seed", "angles"), [(0, (120, 120, 120)), (1, (180, 90, 90)), (2, (150, 60, 150))]
)
def test_a_slanted_line_is_straight(seed, angles, size):
    tetrahedra = meshed(wedges(places(SHAPE), seed, angles), size)
    assert line_length(*tetrahedra) == pytest.approx(length_of_axis(seed), rel=0.05)
    assert tetrahedra.least_angle > 15


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize(
    ("seed", "body"), [(0, ball_in_a_border), (1, ball_of_two_halves), (2, lens)]
)
def test_a_small_circle_is_round(seed, body, size):
    labels = body(*in_frame(places(SHAPE), seed))
    tetrahedra = meshed(labels, size)
    assert line_length(*tetrahedra) == pytest.approx(CIRCLE, rel=0.08)
    assert tetrahedra.least_angle > 15
    volumes = np.bincount(tetrahedra.labels, tetrahedra.volumes)[1:]
    assert sorted(volumes) == pytest.approx(sorted(np.bincount(labels.ravel())[1:]), rel=0.002)


def test_a_circle_is_round_at_the_size_of_a_voxel():
    labels = ball_in_a_border(*in_frame(places(SHAPE), 0))[3:23, 3:23, 3:23]
    assert line_length(*meshed(labels, 1)) == pytest.approx(CIRCLE, rel=0.08)


@pytest.mark.collective
def test_a_line_across_tiles_is_the_same_on_any_number_of_ranks():
    labels = wedges(places((26, 26, 64)) * [1, 1, 0.4], 1, (180, 90, 90))
    together = meshed(labels, 2)
    alone = meshed(labels, 2, comm=MPI.COMM_SELF)
    points = np.unique(together.corners.reshape(-1, 3), axis=0)
    assert np.array_equal(points, np.unique(alone.corners.reshape(-1, 3), axis=0))


@pytest.mark.collective
def test_the_line_between_labelled_cells_loses_its_stairs():
    box = [np.full(3, -0.5), np.array(SHAPE) - 0.5]
    domain = mesh.create_box(MPI.COMM_WORLD, box, [20] * 3, mesh.CellType.hexahedron)
    labels = fem.Function(fem.functionspace(domain, ("DG", 0)))
    labels.interpolate(lambda x: wedges(x.T, 0, (120, 120, 120)))
    result = fem_strips.detect_function(labels, feature="labels")
    exact = pytest.approx(length_of_axis(0), rel=0.08)
    assert line_length(*Tetrahedra.of(result.to_mesh(3))) == exact

    surfaces = result.surfaces
    triangles = surfaces.regular_faces
    assert line_length(triangles, surfaces.points[triangles], surfaces["regions"]) == exact
