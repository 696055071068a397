"""The tetrahedra of a solid field keep its regions' connections, at any size and on any ranks."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from fields import field
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from solids import Tetrahedra

import fem_strips
from fem_strips.fem.compat import geometry_dofmap, owned_cells

pytestmark = pytest.mark.collective

TETRAHEDRA, HEXAHEDRA = mesh.CellType.tetrahedron, mesh.CellType.hexahedron
CELLS_PER_SIDE = 12
# The shell, the gap and the strut are about this thick, which is a tenth of a cell.
THICKNESS = 0.008
on_both_kinds = pytest.mark.parametrize("kind", [TETRAHEDRA, HEXAHEDRA], ids=lambda kind: kind.name)
at_both_sizes = pytest.mark.parametrize("size", [None, 0.6])


class WholeMesh:
    """The cells of all ranks, with their labels."""

    def __init__(self, data):
        domain = data.mesh
        nodes = geometry_dofmap(domain)[: owned_cells(domain)]
        numbers = domain.geometry.index_map().local_to_global(nodes.ravel()).reshape(-1, 4)
        self.cells = np.concatenate(domain.comm.allgather(numbers))
        self.corners = np.concatenate(domain.comm.allgather(domain.geometry.x[nodes]))
        self.labels = np.concatenate(domain.comm.allgather(data.cell_tags.values[: len(nodes)]))
        self.midpoints = self.corners.mean(axis=1)

    def label_at(self, *point):
        return self.labels[np.linalg.norm(self.midpoints - point, axis=1).argmin()]

    def components(self, is_counted, common_nodes=3):
        """Count the sets of the marked cells that hang together by so many nodes at a time."""
        cells = np.sort(self.cells[is_counted], axis=1)
        joints = cells[:, list(combinations(range(4), common_nodes))]
        numbers = np.unique(joints.reshape(-1, common_nodes), axis=0, return_inverse=True)[1]
        owners = np.arange(len(cells)).repeat(joints.shape[1])
        incidence = coo_array((np.ones(len(owners)), (owners, numbers.ravel()))).tocsr()
        return connected_components(incidence @ incidence.T)[0]

    def touch(self, a, b):
        return np.isin(self.cells[self.labels == a], self.cells[self.labels == b]).any()


def found(values, kind, comm=MPI.COMM_WORLD):
    cube = mesh.create_unit_cube(comm, *[CELLS_PER_SIDE] * 3, kind)
    return fem_strips.detect_function(field(cube, values), level=0)


def meshed(result, size):
    """Return the whole mesh, once each region has been found in one piece of fair cells."""
    data = result.to_mesh(size)
    whole = WholeMesh(data)
    labels = np.arange(len(result.region_properties)) + 1
    assert np.array_equal(np.unique(whole.labels), labels)
    assert all(whole.components(whole.labels == label) == 1 for label in labels)
    assert Tetrahedra.of(data).least_angle > 15
    return whole


def noise(x):
    nodes = np.random.default_rng(0).normal(size=(CELLS_PER_SIDE + 1,) * 3)
    values = ndimage.gaussian_filter(nodes, 1)
    return ndimage.map_coordinates(values, CELLS_PER_SIDE * x, order=1, mode="nearest")


@on_both_kinds
@at_both_sizes
def test_a_thin_shell_stays_closed(kind, size):
    def shell(x):
        return THICKNESS / 2 - np.abs(np.abs(x - 0.5).max(axis=0) - 0.25)

    whole = meshed(found(shell, kind), size)
    inside = whole.label_at(0.5, 0.5, 0.5)
    outside = whole.label_at(0, 0, 0)
    assert whole.labels.max() == 3
    assert not whole.touch(inside, outside)


@on_both_kinds
@at_both_sizes
def test_a_narrow_gap_in_one_region_stays_open(kind, size):
    def slit_block(x):
        return np.maximum(np.abs(x[0] - 0.5) - THICKNESS / 2, x[2] - 0.8)

    whole = meshed(found(slit_block, kind), size)
    is_block = whole.labels == whole.label_at(0, 0, 0)
    is_low = whole.corners[..., 2].max(axis=1) < 0.55  # The tip of the slit may be rounded off.
    is_left = whole.midpoints[:, 0] < 0.5
    assert whole.labels.max() == 2
    assert is_left[is_block & is_low].any() and not is_left[is_block & is_low].all()
    assert whole.components(is_block & is_low, common_nodes=1) == 2


@on_both_kinds
@at_both_sizes
def test_a_strut_joins_two_plates(kind, size):
    def plates_and_strut(x):
        strut = THICKNESS / 2 - np.hypot(x[0] - 0.5, x[1] - 0.5)
        return np.maximum(np.abs(x[2] - 0.5) - 0.3, strut)

    whole = meshed(found(plates_and_strut, kind), size)
    assert whole.labels.max() == 2
    assert whole.label_at(0, 0, 0) == whole.label_at(1, 1, 1)


@on_both_kinds
@at_both_sizes
def test_the_regions_of_a_random_level_are_whole(kind, size):
    result = found(noise, kind)
    whole = meshed(result, size)
    cell_volumes = np.abs(np.linalg.det(whole.corners[:, 1:] - whole.corners[:, :1])) / 6
    volumes = np.bincount(whole.labels, cell_volumes)[1:]
    expected = result.region_properties["volume"]
    is_large = expected > 0.1
    assert len(expected) > 2
    assert volumes[is_large] == pytest.approx(expected[is_large], rel=0.005)


@on_both_kinds
def test_the_ranks_do_not_matter(kind):
    shared = WholeMesh(found(noise, kind).to_mesh())
    alone = WholeMesh(found(noise, kind, MPI.COMM_SELF).to_mesh())
    distances, nearest = KDTree(alone.midpoints).query(shared.midpoints)
    assert len(shared.cells) == len(alone.cells)
    assert distances.max() < 1e-9
    assert np.array_equal(shared.labels, alone.labels[nearest])
