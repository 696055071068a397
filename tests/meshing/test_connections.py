"""Tetrahedra connect what the scan connects, and nothing else, at any size."""

from mpi4py import MPI

import numpy as np
import pytest
import tifffile
from drawn import blobs, detect, distance, grains, shared
from fields import measure
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from solids import Tetrahedra, assert_fills, voxel_contacts

import fem_strips
from fem_strips.meshing.solid import lattice

ALONE = {"comm": MPI.COMM_SELF}
LABELS = {"feature": "labels"}
SIZES = pytest.mark.parametrize("size", [None, 8])


def assert_faithful(result, data, labels=None):
    cells = Tetrahedra.of(data)
    labels = result.region_properties["label"] if labels is None else labels
    assert cells.component_labels() == labels.tolist()
    assert cells.contacts() <= voxel_contacts(result.regions)
    assert cells.least_angle > 15 and cells.volumes.min() > 0
    return cells


def phases_of(result, cells):
    return result.region_properties["phase"][cells.labels - 1]


@SIZES
@pytest.mark.parametrize("thickness", [2, 3])
def test_a_thin_shell_insulates(thickness, size):
    result = detect(abs(distance((36,) * 3, 17.5) - 13) < thickness / 2)
    cells = assert_faithful(result, result.to_mesh(size))

    def temperature(x):
        radii = np.linalg.norm(x - 17.5, axis=1)
        return np.where(radii < 10, 1.0, np.where(radii > 17, 0, np.nan))

    heat = cells.energy(np.where(phases_of(result, cells) == 2, 1e-4, 1), temperature)
    exact = 4e-4 * np.pi / (1 / (13 - thickness / 2) - 1 / (13 + thickness / 2))
    assert heat == pytest.approx(exact, rel=0.05)


@SIZES
@pytest.mark.parametrize("slope", [0, 0.4])
def test_nothing_passes_a_wall(slope, size):
    _, y, x = np.indices((14, 15, 26))
    result = detect(abs(x - slope * y - 9.5) < 1.3)
    cells = assert_faithful(result, result.to_mesh(size))
    assert cells.conductivity(1.0 * (phases_of(result, cells) == 1)) < 1e-9


@SIZES
def test_a_gap_of_one_voxel_stays_open(size):
    rod = np.broadcast_to((distance((20, 20), 9.5) < 6)[..., None], (20, 20, 30)).copy()
    whole = Tetrahedra.of(fem_strips.mesh_volume(rod, size, only=[2]))
    assert whole.conductivity(extent=(30, 20, 20)) == pytest.approx(rod.mean(), rel=0.01)
    rod[..., 13] = False
    with pytest.warns(UserWarning, match="1 piece hangs loose"):
        cut = Tetrahedra.of(fem_strips.mesh_volume(rod, size, only=[2]))
    assert cut.conductivity() < 1e-9


def test_a_gap_within_one_region_stays_open():
    """The two halves are joined only at the far end, so the current must go all the way round."""
    body = np.ones((12, 30, 13), bool)
    body[:, :27, 6] = False
    cells = Tetrahedra.of(fem_strips.mesh_volume(body, 8, only=[2]))
    across_the_gap = np.abs(cells.corners.mean(axis=1)[:, 0] - 6) < 0.2
    assert cells.corners[across_the_gap].mean(axis=1)[:, 1].min() > 26


@SIZES
def test_a_strut_keeps_two_plates_together(size):
    body = np.zeros((20, 20, 26), bool)
    body[..., :6] = body[..., 20:] = body[8:10, 10:12] = True
    data = fem_strips.mesh_volume(body, size, only=[2], drop_loose=True)
    cells = Tetrahedra.of(data)
    assert data.loose_pieces == 0 and cells.volumes.sum() == pytest.approx(body.sum(), rel=0.002)
    # The resistance of the strut, and at each end that of spreading into the plate.
    resistance = 14 / 4 + 2 * 0.22
    assert cells.conductivity() == pytest.approx(26 / 400 / resistance, rel=0.2)


@SIZES
def test_a_coating_leaves_no_bare_core(size):
    result = detect(np.digitize(distance((30,) * 3, 14.3), [9, 11]), **LABELS)
    cells = assert_faithful(result, result.to_mesh(size))
    assert len(cells.contacts()) == 2


@SIZES
def test_thin_layers_stay_whole(size):
    result = detect(np.indices((16, 20, 20))[0] // 2 % 2)
    cells = assert_faithful(result, result.to_mesh(size))
    assert np.bincount(cells.labels, cells.volumes)[1:] == pytest.approx([800] * 8, rel=0.002)


@SIZES
def test_a_thin_layer_on_a_side_of_the_box_keeps_its_shape(size):
    z, y, _ = np.indices((16, 40, 24))
    result = detect(z < 1 + y / 25)
    data = result.to_mesh(size, only=[2])
    assert measure(data, "ds", 7) == pytest.approx(40 * 24)
    assert measure(data, "dx") == pytest.approx(result.phase_properties["volume"][1], rel=0.002)


def patterns(shape):
    z, y, x = np.indices(shape)
    drawn = (
        (x + y + z) % 2,
        (x // 2 + y // 2 + z // 2) % 2,
        x % 2,
        (x % 3 == 1) & (y % 3 == 1) & (z % 3 == 1),
        x + 9 * y + 81 * z,
    )
    return st.one_of(st.sampled_from(drawn), arrays(int, shape, elements=st.integers(0, 3)))


@pytest.mark.collective
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=40)
@given(
    array_shapes(min_dims=3, max_dims=3, min_side=2, max_side=8).flatmap(patterns),
    st.sampled_from([0.5, 0.9, 1, 2, 3, 5]),
    st.sampled_from([1, 4]),
    st.sampled_from([(1, 1, 1), (2.5, 1, 0.8)]),
)
def test_any_labels_keep_their_connections(labels, size, growth, spacing):
    result = fem_strips.detect_volume(labels, spacing=spacing, **LABELS)
    data = result.to_mesh(size, size * growth)
    assert_faithful(result, data)
    assert_fills(data, np.multiply(labels.shape, spacing)[::-1])


@pytest.mark.collective
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1)])
def test_the_regions_of_a_level_stay_whole_where_voxels_meet_only_at_an_edge(spacing):
    noise = np.random.default_rng(0).normal(size=(9, 10, 11))
    result = fem_strips.detect_volume(noise, level=0.4, spacing=spacing)
    assert_faithful(result, result.to_mesh())
    assert_faithful(result, fem_strips.mesh_volume(noise, level=0.4, spacing=spacing))


@pytest.mark.collective
@pytest.mark.filterwarnings("ignore:.*loose")
@pytest.mark.parametrize("by_mask", [False, True])
def test_pieces_that_meet_at_an_edge_or_a_corner_have_nodes_of_their_own(by_mask):
    is_black = np.kron(np.indices((3, 3, 3)).sum(axis=0) % 2 == 0, np.ones((4, 4, 4), bool))
    options = {"mask": is_black} if by_mask else {"only": [2]}
    data = fem_strips.mesh_volume(is_black, **options, **LABELS)
    cells = Tetrahedra.of(data)
    assert data.loose_pieces == 13 and cells.contacts() == set()
    assert len(cells.component_labels()) == 14 and cells.conductivity() < 1e-9


def rough_scan():
    """Smooth and thin parts, specks, missing data, and more than one tile along each axis."""
    shape = 26, 30, 37
    labels = grains(5, shape) * blobs(shape, 3, 0.7)
    labels[np.random.default_rng(0).random(shape) < 0.002] = 6
    return labels, distance(shape, 0) > 9


@pytest.mark.collective
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options", [{"size": 2}, {"size": 3, "max_size": 7, "only": [1, 3]}, {"spacing": (2, 1, 1)}]
)
def test_the_mesh_is_the_same_on_any_number_of_ranks(options, monkeypatch):
    monkeypatch.setattr(lattice, "TILE_VOXELS", 10)
    monkeypatch.setattr(lattice, "MIN_TILE_CUBES", 5)
    labels, mask = rough_scan()
    options = options | LABELS | {"mask": mask}

    def in_order(data):
        cells = Tetrahedra.of(data)
        rows = np.column_stack([cells.corners.reshape(-1, 12), cells.labels])
        return rows[np.lexsort(rows.T)], len(np.unique(cells.nodes)), data.loose_pieces

    alone = in_order(fem_strips.mesh_volume(labels, **options, **ALONE))
    np.testing.assert_equal(in_order(fem_strips.mesh_volume(labels, **options)), alone)

    of_scan = {
        name: options.pop(name) for name in ("feature", "mask", "spacing") if name in options
    }
    result = fem_strips.detect_volume(labels, **of_scan)
    data = result.to_mesh(**options)
    np.testing.assert_equal(in_order(data), alone)
    table = result.region_properties
    is_wanted = np.isin(table["phase"], options.get("only", table["phase"]))
    assert_faithful(result, data, table["label"][is_wanted])


def contact_areas(phases, triangles):
    """Add up the triangles' areas by the two phases at each."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    pairs = np.sort(phases, axis=1) @ [4, 1]
    return np.bincount(pairs, np.linalg.norm(normals, axis=1) / 2, 16)


def binned(scan):
    return scan.reshape(40, 2, 40, 2, 40, 2).mean(axis=(1, 3, 5))


@pytest.mark.parametrize(("name", "size"), [("cathode", None), ("electrode", 6), ("bone", None)])
def test_real_scans(name, size):
    scan = tifffile.imread(shared(f"scans/{name}.tif")[0])
    result = detect(binned(scan), phases=2) if name == "bone" else detect(scan[:36, :36, :36])
    cells = assert_faithful(result, result.to_mesh(size))
    phases = phases_of(result, cells)
    assert len(phases) < 3 * result.regions.size
    volumes = np.bincount(phases, cells.volumes)[1:]
    assert volumes == pytest.approx(result.phase_properties["volume"], rel=0.005)

    a, b, facets = cells.inner_facets()
    is_border = cells.labels[a] != cells.labels[b]
    areas = contact_areas(np.column_stack([phases[a], phases[b]])[is_border], facets[is_border])
    borders = result._findings.regions().borders
    borders = borders.selected(borders.is_inner)
    phase_of_region = np.append(0, result.region_properties["phase"])
    true_areas = contact_areas(phase_of_region[borders.sides], borders.points[borders.elements])
    assert areas == pytest.approx(true_areas, rel=0.08, abs=0.002 * true_areas.sum())
    sides = np.linalg.norm(facets - np.roll(facets, 1, axis=1), axis=2)
    in_sizes = sides[is_border] / (size or 3)
    assert np.quantile(in_sizes, 0.98) < 1 and in_sizes.max() < 1.4001


@pytest.mark.filterwarnings("ignore:.*loose")
def test_the_conductivity_of_pores_is_the_true_one():
    pores = tifffile.imread(shared("scans/pores.tif")[0])
    cells = Tetrahedra.of(fem_strips.mesh_volume(pores, level=127.5, only=[2]))
    assert cells.conductivity(axis=2) == pytest.approx(0.1, rel=0.06)
