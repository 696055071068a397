"""A mesh in the plane connects what the data connect, and nothing else."""

from collections import defaultdict
from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from fields import areas, conductance, field, least_angle, unit_square
from scipy.cluster.hierarchy import DisjointSet

import fem_strips
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.geometry.edge_lists import triangle_areas
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane.serial_mesh import PlaneRegions, make_serial_mesh
from fem_strips.meshing.sizes import MeshSizes
from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import polygon_measures
from fem_strips.regions.table import RegionTable

pytestmark = [pytest.mark.collective, pytest.mark.filterwarnings("ignore::UserWarning")]
comm = MPI.COMM_WORLD

SHAPE = 11, 13


def labelled_cells(data):
    """List the label and the three nodes of each cell of all ranks."""
    owned = data.mesh.topology.index_map(2).size_local
    nodes = data.mesh.geometry.input_global_indices[geometry_dofmap(data.mesh)[:owned]]
    rows = np.column_stack([data.cell_tags.values[:owned], np.sort(nodes, axis=1)])
    return np.concatenate(comm.allgather(rows)).tolist()


def labels_of_components(cells):
    """List the label of each set of cells that have one label and hang together by their sides."""
    sides = DisjointSet()
    for label, *nodes in cells:
        own_sides = [(label, side) for side in combinations(nodes, 2)]
        for side in own_sides:
            sides.add(side)
            sides.merge(side, own_sides[0])
    return sorted(component.pop()[0] for component in sides.subsets())


def pairs_within(groups):
    return {pair for group in groups for pair in combinations(sorted(set(group)), 2)}


def contacts(cells):
    """Find the pairs of labels that share a node."""
    labels_at_node = defaultdict(list)
    for label, *nodes in cells:
        for node in nodes:
            labels_at_node[node].append(label)
    return pairs_within(labels_at_node.values())


def contacts_of_pixels(regions):
    squares = np.lib.stride_tricks.sliding_window_view(regions, (2, 2))
    return pairs_within(squares.reshape(-1, 4).tolist())


def random_labels(rng):
    return fem_strips.detect(rng.integers(0, 2, SHAPE), feature="labels")


def labels_with_gaps(rng):
    mask = rng.random(SHAPE) > 0.2
    return fem_strips.detect(rng.integers(0, 3, SHAPE), feature="labels", mask=mask)


def layers_and_checks(rng):
    rows, columns = np.indices(SHAPE)
    labels = np.where(columns < rng.integers(4, 9), rows % 3, (rows + columns) % 2)
    return fem_strips.detect(labels, feature="labels")


def values_near_levels(rng):
    return fem_strips.detect(rng.choice([0, 0.3, 0.5, 0.52, 1, 4], SHAPE), level=[0.5, 0.9])


def values_at_a_level(rng):
    """Regions and necks of next to no width come from the pixels that have the very level."""
    return fem_strips.detect(rng.integers(0, 3, SHAPE).astype(float), level=1)


@pytest.mark.parametrize(
    "make",
    [random_labels, labels_with_gaps, layers_and_checks, values_near_levels, values_at_a_level],
)
@pytest.mark.parametrize(
    ("seed", "options"),
    list(enumerate([{}, {"size": 0.7}, {"size": 500}, {"only": 2}, {"periodic": True}])),
    ids=str,
)
def test_every_region_of_an_image_is_whole_and_touches_no_stranger(make, seed, options):
    result = make(np.random.default_rng(seed))
    data = result.to_mesh(**options)
    table = result.region_properties
    wanted = table["label"][table["phase"] == options.get("only", table["phase"])]
    cells = labelled_cells(data)
    assert labels_of_components(cells) == wanted.tolist()
    assert contacts(cells) <= contacts_of_pixels(result.regions)
    assert least_angle(data.mesh) >= 15


@pytest.mark.parametrize("size", [None, 10])
def test_every_region_between_the_levels_of_a_field_is_whole(size):
    waves = field(unit_square(7), lambda x: np.sin(10 * x[0]) * np.sin(8.5 * x[1]))
    result = fem_strips.detect_function(waves, level=[0, 0.02, 0.8])
    data = result.to_mesh(size)
    assert labels_of_components(labelled_cells(data)) == result.region_properties["label"].tolist()
    assert areas(data).sum() == pytest.approx(1) and least_angle(data.mesh) >= 15


def test_borders_that_overlap_a_little_are_still_meshed():
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    points = np.concatenate([20.0 * square, 6 * square + 3, 6 * square + 8])
    elements = np.array([(k, k - k % 4 + (k + 1) % 4) for k in range(12)])
    borders = Borders(points, elements, sides=np.repeat([(0, 1), (1, 2), (1, 3)], 4, axis=0))
    table = RegionTable.of(polygon_measures(borders), np.ones((3, 2)))
    options = MeshOptions(MeshSizes(3))
    made = make_serial_mesh(PlaneRegions(borders, table, False), options).triangles
    each = np.bincount(made.labels, triangle_areas(made.points[made.cells]))
    assert each.sum() == pytest.approx(400) and each[2:] == pytest.approx([36, 36], abs=1.01)


@pytest.mark.parametrize("by_mask", [False, True])
def test_pieces_that_meet_only_at_a_corner_have_nodes_of_their_own(by_mask):
    is_black = np.kron(np.indices((4, 4)).sum(axis=0) % 2, np.ones((3, 3), int))
    where = {"pixel_size": 1 / 12, "origin": (1 / 24, 1 / 24)}
    if by_mask:
        data = fem_strips.detect(is_black, feature="labels", mask=is_black == 1).to_mesh(**where)
    else:
        data = fem_strips.detect(is_black, feature="labels").to_mesh(only=2, **where)
    assert data.loose_pieces == 7
    assert contacts(labelled_cells(data)) == set()


def test_nothing_flows_through_a_corner():
    is_black = np.kron(np.eye(2, dtype=int), np.ones((6, 6), int))
    result = fem_strips.detect(is_black, feature="labels")
    data = result.to_mesh(2, only=2, pixel_size=1 / 12, origin=(1 / 24, 1 / 24))
    assert conductance(data.mesh) == pytest.approx(0, abs=1e-9)
