"""Triangles whose size is given for each phase, as a function of x, or as a Function."""

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import tifffile
from dolfinx import mesh
from drawn import blobs, detect, distance, shared
from fields import areas, field, least_angle, measure, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fem_strips
from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.meshing.facets import facet_nodes
from fem_strips.meshing.plane import triangulation

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD

RADIUS = 15
FROM_CENTRE = distance((60, 80), (30, 40))


@pytest.fixture(scope="module")
def disc():
    """The phase 2 is a disc round (40, 30)."""
    return detect(FROM_CENTRE < RADIUS, feature="labels")


def corners(data):
    """Of the cells of all ranks, as x + iy."""
    cells = geometry_dofmap(data.mesh)[: owned_cells(data.mesh)]
    return np.concatenate(data.mesh.comm.allgather(data.mesh.geometry.x[cells, :2] @ [1, 1j]))


def nodes(data):
    return np.unique(corners(data))


def mean_side(data, is_inside):
    z = corners(data)
    centres = z.mean(axis=1)
    sides = np.abs(z - np.roll(z, 1, axis=1))
    return sides[is_inside(np.array([centres.real, centres.imag]))].mean()


def node_count_on_circle(data, centre):
    """Of the nodes on the borders, those near the circle with `RADIUS` round this x + iy."""
    ends = facet_nodes(data.mesh)[data.facet_tags.find(1)].ravel()
    z = np.unique(np.concatenate(comm.allgather(data.mesh.geometry.x[ends, :2] @ [1, 1j])))
    return np.count_nonzero(np.abs(z - centre) < RADIUS + 1)


def radius(x):
    return np.hypot(x[0] - 40, x[1] - 30)


def in_band(x):
    return np.abs(x[1] - 20 - 0.2 * x[0]) < 2


def fine_in(is_inside, fine, coarse):
    return lambda x: np.where(is_inside(x), fine, coarse)


def assert_opposite_nodes_match(data):
    z = nodes(data)
    for across, along in (z.real, z.imag), (z.imag, z.real):
        assert np.array_equal(along[across == across.min()], along[across == across.max()])


def test_a_band_keeps_its_size_and_is_graded_outward(disc):
    data = disc.to_mesh(fine_in(in_band, 0.5, 4))
    assert mean_side(data, in_band) == pytest.approx(0.5, rel=0.1)
    assert mean_side(data, lambda x: x[1] > 50) == pytest.approx(4, rel=0.15)
    assert least_angle(data.mesh) >= 15
    assert areas(data)[1:] == pytest.approx(disc.region_properties["area"], rel=0.005)


@pytest.mark.parametrize(("outside", "inside"), [(6, 2), (1, 4)])
def test_each_phase_has_its_size_and_their_border_the_lesser(disc, outside, inside):
    data = disc.to_mesh({1: outside, 2: inside})
    assert mean_side(data, lambda x: radius(x) < 7) == pytest.approx(inside, rel=0.15)
    assert mean_side(data, lambda x: radius(x) > 27) == pytest.approx(outside, rel=0.15)
    assert node_count_on_circle(data, 40 + 30j) >= 2 * np.pi * RADIUS / min(outside, inside)
    assert least_angle(data.mesh) >= 15


def test_phases_of_one_size_give_the_mesh_of_that_number(disc):
    assert np.array_equal(nodes(disc.to_mesh({1: 3, 2: 3})), nodes(disc.to_mesh(3)))


def test_cells_grow_from_borders_that_have_the_sizes_of_their_phases():
    labels = (distance((60, 120), (30, 30)) < 15) + 2 * (distance((60, 120), (30, 90)) < 15)
    data = detect(labels, feature="labels").to_mesh({2: 0.5, 3: 3}, max_size=20)
    for centre, size in (30, 0.5), (90, 3):
        assert 1 <= node_count_on_circle(data, centre + 30j) / (2 * np.pi * RADIUS / size) < 2
    assert mean_side(data, lambda x: np.hypot(x[0] - 30, x[1] - 30) < 7) > 3
    assert least_angle(data.mesh) >= 15


def test_max_size_bounds_a_function(disc):
    data = disc.to_mesh(fine_in(in_band, 1, 1000), max_size=3)
    assert mean_side(data, lambda x: x[1] > 50) == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize(
    "is_inside",
    [
        lambda x: np.hypot(x[0] - 11.4, x[1] - 50.6) < 0.75,
        lambda x: (np.abs(x[0] - 10.4) < 0.55) & (x[1] < 10),
    ],
    ids=["spot", "line"],
)
def test_a_fine_zone_of_one_pixel_is_found_far_from_any_border(disc, is_inside):
    data = disc.to_mesh(fine_in(is_inside, 0.1, 1000))
    assert mean_side(data, is_inside) == pytest.approx(0.1, rel=0.15)
    assert least_angle(data.mesh) >= 15


def test_a_tiny_size_at_one_point_costs_few_cells(disc):
    data = disc.to_mesh(lambda x: 1e-4 + 0.4 * np.hypot(x[0] - 10, x[1] - 10))
    z = corners(data)
    assert len(z) < 3000
    assert np.abs(z - np.roll(z, 1, axis=1)).min() < 3e-4
    assert least_angle(data.mesh) >= 15


def test_a_border_is_followed_closely_only_where_the_cells_are_small():
    result = detect(FROM_CENTRE, level=RADIUS)
    data = result.to_mesh(fine_in(lambda x: x[0] > 52, 0.2, 12))
    z = nodes(data)
    misses = np.abs(np.abs(z - 40 - 30j) - RADIUS)
    assert np.count_nonzero((misses < 0.05) & (z.real > 52)) > 19 / 0.2
    assert np.count_nonzero((misses < 0.5) & (z.real < 40)) < 15


def test_x_is_that_of_the_placed_mesh_and_the_values_count_in_pixels(disc):
    def is_top(x):
        return x[1] > 5.1

    data = disc.to_mesh(fine_in(is_top, 1, 5), pixel_size=0.002, origin=(3, 5), y_up=True)
    assert mean_side(data, is_top) == pytest.approx(0.002, rel=0.15)
    assert mean_side(data, lambda x: x[1] < 5.02) == pytest.approx(0.01, rel=0.2)


def test_sizes_and_axes_are_those_of_the_map(common_path):
    """On this map, x runs down the rows of the picture, and y along them."""
    matrix = [0, 2, 0, 500000, 2, 0, 0, 4e6, 0, 0, 0, 0, 0, 0, 0, 1]
    keys = [1, 1, 0, 2, 1025, 0, 1, 2, 3072, 0, 1, 32633]
    tags = [(34264, "d", 16, matrix), (34735, "H", len(keys), keys)]
    stripe = np.zeros((30, 40), np.uint8)
    stripe[:, 10:25] = 1
    if comm.rank == 0:
        tifffile.imwrite(common_path / "a.tif", stripe, extratags=tags)
    comm.barrier()
    result = fem_strips.detect(common_path / "a.tif", feature="labels")

    def is_west(x):
        return x[0] < 500020

    function_of_x = fine_in(is_west, 1.0, 4.0)
    function = field(result.to_mesh(2, world=True).mesh, function_of_x, ("DG", 0))
    for size in function_of_x, function:
        data = result.to_mesh(size, only=2, drop_loose="x", world=True)
        assert mean_side(data, is_west) == pytest.approx(2, rel=0.15)
        assert mean_side(data, lambda x: x[0] > 500040) == pytest.approx(8, rel=0.2)
    with pytest.raises(ValueError, match="no piece joins the two sides across y"):
        result.to_mesh(only=2, drop_loose="y", world=True)


def test_a_function_is_asked_seldom_and_only_where_there_are_to_be_cells():
    is_known = distance((60, 80), (10, 10)) > 6
    result = detect(FROM_CENTRE < RADIUS, feature="labels", mask=is_known)
    asked = []

    def size(x):
        asked.append(x)
        return np.where(in_band(x), 0.5, 4)

    result.to_mesh(size, only=1)
    calls = comm.allreduce(asked)
    x = np.hstack(calls)
    assert len(calls) < 10
    assert x.min() >= -0.5
    assert (x.max(axis=1) <= [79.5, 59.5]).all()
    assert radius(x).min() > RADIUS - 1
    assert np.hypot(x[0] - 10, x[1] - 10).min() > 5


@pytest.mark.parametrize("size", [fine_in(in_band, 0.7, 9), {1: 5, 2: 1}], ids=["band", "dict"])
def test_opposite_sides_of_a_periodic_cell_match_where_their_sizes_differ(size):
    result = detect(distance((60, 80), (30, 0)) < RADIUS, feature="labels")
    with pytest.warns(UserWarning, match="not periodic"):
        data = result.to_mesh(size, periodic=True)
    assert_opposite_nodes_match(data)
    z = corners(data)
    assert np.abs(z - np.roll(z, 1, axis=1)).min() > 0.2
    assert least_angle(data.mesh) >= 15


def test_sizes_hold_across_the_bands_of_a_large_mesh(disc, monkeypatch):
    monkeypatch.setattr(triangulation, "CELLS_PER_BAND", 1000)
    monkeypatch.setattr(triangulation, "MIN_BAND_WIDTH", 5)
    data = disc.to_mesh(fine_in(in_band, 0.5, 3))
    assert mean_side(data, in_band) == pytest.approx(0.5, rel=0.1)
    assert areas(data).sum() == pytest.approx(60 * 80)
    assert least_angle(data.mesh) >= 15


def test_a_function_keeps_a_fine_band_ahead_of_an_open_crack():
    def is_ahead(x):
        return (x[0] > 0.6) & (x[0] < 0.85) & (np.abs(x[1] - 0.5) < 0.025)

    square = unit_square(80)
    damage = field(square, lambda x: np.exp(-np.hypot((x[0] - 0.6).clip(0), x[1] - 0.5) / 0.025))
    size = field(square, fine_in(is_ahead, 0.005, 0.08), ("DG", 0))
    inlet = mesh.locate_entities_boundary(square, 1, lambda x: (x[0] > 0.999) & (x[1] < 0.301))
    tags = mesh.meshtags(square, 1, inlet, 11)
    found = fem_strips.detect_function(damage, feature="bright")
    data = found.to_mesh(size, split=True, boundary_tags=tags)

    assert mean_side(data, is_ahead) == pytest.approx(0.005, rel=0.15)
    assert mean_side(data, lambda x: x[1] > 0.8) == pytest.approx(0.08, rel=0.15)
    assert measure(data, "ds", 2) == pytest.approx(2 * 0.6, rel=0.05)
    assert measure(data._replace(facet_tags=data.boundary_tags), "ds", 11) == pytest.approx(0.3)
    assert least_angle(data.mesh) >= 15


def test_the_phases_of_a_micrograph():
    image = fem_strips.read_image(shared("micrographs/superalloy/spot1_0d_1.png")[0])[:160, :160]
    result = detect(image, phases=2)
    data = result.to_mesh({1: 8, 2: 2})

    def phase_at(x):
        return result.phases[tuple(x[::-1].round().astype(int))]

    assert mean_side(data, lambda x: phase_at(x) == 2) == pytest.approx(2, rel=0.15)
    assert len(corners(data)) < 0.8 * len(corners(result.to_mesh(2)))
    assert areas(data)[1:] == pytest.approx(result.region_properties["area"], rel=0.02, abs=0.5)
    assert least_angle(data.mesh) >= 15


def test_every_pore_stays_one_piece_at_any_sizes():
    result = detect(blobs((50, 60), 2, 0.6), feature="labels")
    pore_count = np.count_nonzero(result.region_properties["phase"] == 2)
    with pytest.warns(UserWarning, match="loose from the largest"):
        data = result.to_mesh(fine_in(in_band, 0.3, 50), only=2)
    assert data.loose_pieces == pore_count - 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=12)
@given(
    arrays(float, (7, 9), elements=st.sampled_from([0, 0.3, 0.5, 0.52, 1, 4]), fill=st.nothing()),
    arrays(float, (3, 3), elements=st.sampled_from([0.2, 0.7, 3, 20]), fill=st.nothing()),
    st.booleans(),
)
def test_any_sizes_give_good_triangles(values, sizes, periodic):
    def size(x):
        return sizes[tuple((x / 3).astype(int))]

    data = detect(values, level=[0.5, 0.9]).to_mesh(size, periodic=periodic)
    assert areas(data).sum() == pytest.approx(63)
    assert least_angle(data.mesh) >= 15
    if periodic:
        assert_opposite_nodes_match(data)


@pytest.mark.parametrize(
    ("size", "words"),
    [
        (fine_in(lambda x: radius(x) < 0.5, np.nan, 4), r"finite, but it is nan at \(40, 30\)"),
        (fine_in(in_band, np.inf, 4), "positive and finite, but it is inf"),
        (lambda x: x[0] + 0.5, r"positive and finite, but it is 0 at \(-0.5, "),
        (lambda x: 0.3 * np.hypot(x[0] - 9.123, x[1] - 9.1), "triangles cannot be smaller"),
        (lambda x: x + 1, "one number for each point"),
        (fine_in(lambda x: radius(x) < 3, 2e-5, 4), "at least .* triangles and needs at least"),
        ({2: 1e-4}, "at least .* triangles and needs at least"),
        ({3: 1}, "size names the phase 3"),
    ],
)
def test_a_bad_size_is_refused_on_every_rank(disc, size, words):
    with pytest.raises(ValueError, match=words):
        disc.to_mesh(size)


def test_the_memory_guard_counts_a_fine_phase(disc, monkeypatch):
    monkeypatch.setattr("fem_strips.meshing.plane.memory.process_memory", lambda: 4_000_000)
    assert len(corners(disc.to_mesh({1: 6, 2: 1}))) > 2000
    with pytest.raises(ValueError, match="is available: choose a larger size"):
        disc.to_mesh({1: 1, 2: 6})


def test_the_views_of_a_users_gmsh_stay_as_they_are(disc):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        view = gmsh.view.add("mine")
        data = disc.to_mesh({1: 6, 2: 2})
        assert gmsh.view.getTags().tolist() == [view]
    finally:
        gmsh.finalize()
    assert np.array_equal(nodes(data), nodes(disc.to_mesh({1: 6, 2: 2})))
