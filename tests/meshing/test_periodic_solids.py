"""Tetrahedra whose opposite sides match."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from drawn import detect, distance, mixture, places
from fields import field
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from solids import Tetrahedra, assert_fills, assert_keeps_connections, assert_same_cells

import fem_strips
from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.meshing.solid.matching_sides import with_matching_sides
from fem_strips.meshing.solid.sources import solid_of_volume

LABELS = {"feature": "labels"}


def periodic_grains(count, shape):
    sites = np.random.default_rng(0).random((count, 3)) * shape
    return KDTree(sites, boxsize=shape).query(places(shape))[1]


def facets_on_sides(data, axis):
    """List for both sides across an axis the set of their facets, by the other two coordinates."""
    corners = Tetrahedra.of(data).corners
    facets = corners[:, list(combinations(range(4), 3))].reshape(-1, 3, 3)
    sides = []
    for position in facets[..., axis].min(), facets[..., axis].max():
        on_side = np.delete(facets[(facets[..., axis] == position).all(axis=1)], axis, axis=2)
        sides.append({frozenset(map(tuple, facet)) for facet in on_side.tolist()})
    return sides


def assert_periodic(data):
    for axis in range(3):
        low, high = facets_on_sides(data, axis)
        assert low == high != set()
    assert Tetrahedra.of(data).least_angle > 15


@pytest.mark.filterwarnings("ignore:the data are not periodic")  # The thin slabs have coarse steps.
@pytest.mark.parametrize(
    ("count", "shape", "options"),
    [
        (20, (32, 32, 32), {}),
        (6, (15, 21, 27), {"size": {1: 1.5}}),
        (3, (24, 24, 24), {"size": 2, "max_size": 8}),
        (4, (2, 14, 14), {}),
        (4, (4, 20, 20), {"size": 50}),
    ],
)
def test_each_facet_on_a_side_has_its_partner(count, shape, options):
    result = fem_strips.detect_volume(periodic_grains(count, shape), **LABELS)
    data = result.to_mesh(periodic=True, **options)
    assert_periodic(data)
    assert_fills(data, shape[::-1])
    assert_keeps_connections(data, result.regions)
    volumes = np.bincount(data.phase_tags.values, Tetrahedra.of(data).volumes)[1:]
    assert volumes == pytest.approx(result.phase_properties["volume"], rel=0.01)


@pytest.mark.collective
def test_the_mesh_is_the_same_on_any_number_of_ranks():
    labels = periodic_grains(5, (12, 50, 84))
    data = fem_strips.mesh_volume(labels, periodic=True, **LABELS)
    assert_periodic(data)
    alone = fem_strips.mesh_volume(labels, periodic=True, comm=MPI.COMM_SELF, **LABELS)
    assert_same_cells(data, alone)


def test_a_slanted_laminate_has_the_exact_conductivity():
    z, _, x = np.indices((24, 6, 24))
    result = detect(1 * ((x + z + 5) % 24 < 10), **LABELS)
    data = result.to_mesh(periodic=True)
    cells = Tetrahedra.of(data)
    weights = np.where(data.phase_tags.values == 2, 10, 1) * cells.volumes

    # Partners share one unknown, and the temperature has a mean gradient across the layers.
    wrapped = (cells.corners + 0.5) % (24, 6, 24)
    unknowns = np.unique(wrapped.reshape(-1, 3), axis=0, return_inverse=True)[1].reshape(-1, 4)
    across = np.array([1, 0, 1]) / np.sqrt(2)
    local = np.einsum("anx,bnx,n->nab", cells.gradients, cells.gradients, weights)
    entries = unknowns.repeat(4, axis=1).ravel(), np.tile(unknowns, 4).ravel()
    A = sparse.csr_array((local.ravel(), entries))
    b = np.bincount(unknowns.T.ravel(), (cells.gradients @ across * weights).ravel())
    conductivity = (weights.sum() - b[1:] @ spsolve(A[1:, 1:], b[1:])) / cells.volumes.sum()
    assert conductivity == pytest.approx(24 / (10 / 10 + 14 / 1), rel=0.01)


@pytest.mark.collective
def test_a_ball_that_comes_back_through_all_sides_is_one_piece():
    shape = 24, 24, 24
    ball = KDTree([(2, 22, 3.5)], boxsize=shape).query(places(shape))[0] < 8
    data = detect(ball).to_mesh(only=2, periodic=True)
    assert_periodic(data)
    assert data.loose_pieces == 0
    with pytest.warns(UserWarning, match="7 pieces hang loose"):
        detect(ball).to_mesh(only=2)


@pytest.mark.collective
def test_a_channel_may_span_an_axis_through_the_other_sides():
    z, y, x = np.indices((20, 12, 20))
    channel = ((x + z + 12) % 20 < 5) & (np.abs(y - 3) < 2)
    cave = distance(channel.shape, (10, 9, 10)) < 2
    result = detect(channel | cave)
    data = result.to_mesh(only=2, drop_loose="z", periodic=True)
    assert Tetrahedra.of(data).volumes.sum() == pytest.approx(channel.sum(), rel=0.02)
    assert data.loose_pieces == 1
    with pytest.raises(ValueError, match="no piece joins the two sides across z"):
        result.to_mesh(only=2, drop_loose="z")


def tied_component_count(data, period):
    """Count the sets of cells that share nodes, once all nodes opposite each other are tied."""
    domain = data.mesh
    dimension = domain.topology.dim
    dofmap = geometry_dofmap(domain)[: owned_cells(domain)]
    own = domain.geometry.x[dofmap, :dimension], domain.geometry.input_global_indices[dofmap]
    corners, nodes = (np.concatenate(domain.comm.allgather(each)) for each in own)
    x = corners.reshape(-1, dimension) + 0.5
    place = np.unique(x % period, axis=0, return_inverse=True)[1]
    is_on_side = (x % period == 0).any(axis=1)
    joints = np.where(is_on_side, nodes.max() + 1 + place, nodes.ravel())
    cells = np.arange(len(nodes)).repeat(dimension + 1)
    incidence = sparse.csr_array((np.ones(len(cells)), (cells, joints)))
    return connected_components(incidence @ incidence.T)[0]


@pytest.mark.collective
@pytest.mark.filterwarnings("ignore:the data are not periodic", "ignore:.* loose")
@pytest.mark.parametrize("dimension", [2, 3])
def test_pieces_that_meet_only_at_an_edge_across_the_sides_are_not_tied(dimension):
    blocks = np.zeros((30, 8, 30), bool)
    blocks[:10, 2:6, 5:15] = blocks[20:, 2:6, 15:25] = True
    data = detect(blocks if dimension == 3 else blocks[:, 3]).to_mesh(only=2, periodic=True)
    assert tied_component_count(data, (30, 8, 30) if dimension == 3 else 30) == 2
    assert data.loose_pieces == 1


@pytest.mark.filterwarnings("ignore:the data are not periodic", "ignore:.* loose")
@pytest.mark.parametrize("seed", range(4))
def test_a_constraint_ties_just_the_pieces_that_hang_together(seed):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(16,) * 3), 1, mode="wrap"
    )
    data = detect(noise > np.quantile(noise, 0.8)).to_mesh(only=2, periodic=True)
    assert tied_component_count(data, 16) == data.loose_pieces + 1


def test_a_laminate_may_have_an_interface_in_a_side():
    assert_periodic(detect(np.indices((8, 8, 12))[2] < 5).to_mesh(periodic=True))


def periodic_component_count(phases):
    numbers = np.arange(phases.size).reshape(phases.shape)
    pairs = [
        np.stack([numbers, np.roll(numbers, 1, axis)])[:, phases == np.roll(phases, 1, axis)]
        for axis in range(3)
    ]
    a, b = np.concatenate(pairs, axis=1)
    return connected_components(sparse.coo_array((np.ones(len(a)), (a, b)), (phases.size,) * 2))[0]


@pytest.mark.parametrize("seed", range(8))
def test_matching_the_sides_changes_no_connection(seed):
    noise = np.random.default_rng(seed).normal(size=(3, 12, 13, 14))
    phases = ndimage.gaussian_filter(noise, 0.6 + seed / 5, mode="wrap", axes=(1, 2, 3)).argmax(0)
    regions = detect(phases, **LABELS)._findings.regions()
    solid, _ = with_matching_sides(solid_of_volume(regions, phases.shape, (1, 1, 1)))
    labels = solid.regions.labels
    matched = regions.table.phase_map.at(labels) - 1

    assert np.mean(matched[0] != matched[-1]) < np.mean(phases[0] != phases[-1])
    assert periodic_component_count(matched) == periodic_component_count(phases)
    assert all(ndimage.label(labels == k)[1] == 1 for k in range(1, regions.labels.max() + 1))


@pytest.mark.collective
def test_data_that_are_not_periodic_get_partners_and_a_warning():
    result = detect(mixture((16, 16, 16), 2, size=3), **LABELS)
    with pytest.warns(UserWarning, match=r"not periodic.* differ in \d+\.\d% of their area across"):
        data = result.to_mesh(periodic=True)
    assert_periodic(data)
    assert_keeps_connections(data, result.regions)


@pytest.mark.collective
def test_a_solid_field():
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 12, 12, 12)
    waves = field(cube, lambda x: np.cos(2 * np.pi * (x - 0.1)).sum(axis=0))
    assert_periodic(fem_strips.detect_function(waves, level=0.2).to_mesh(periodic=True))


@pytest.mark.collective
def test_a_round_body_is_refused():
    radius = distance((12, 12, 12), 5.5)
    with pytest.raises(ValueError, match="periodic needs flat walls on opposite sides"):
        fem_strips.mesh_volume(radius < 3, mask=radius < 5, periodic=True)
