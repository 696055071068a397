"""Segmentations keep their regions, in images, volumes and fields."""

from mpi4py import MPI

import numpy as np
import pytest
import tifffile
from dolfinx import fem, mesh
from drawn import detect, distance, grains, shared
from fields import QUAD, TRIANGLE, area, areas, field, measure, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import label as pieces
from support import photograph
from surfaces import assert_closed_by_the_walls, enclosed, outward, triangles_of

import fem_strips
from fem_strips.regions.polygons import label_image

ALONE = {"comm": MPI.COMM_SELF}
DG0 = ("DG", 0)


def assert_keeps(result, data):
    """The phases are the values in their order, and the regions their face-connected pieces."""
    values, phases = np.unique(data, return_inverse=True)
    phases = 1 + phases.reshape(data.shape)
    assert np.array_equal(result.phases, phases) and result.phases.dtype == np.int32
    truth, size = pieces(phases, connectivity=1), "area" if data.ndim == 2 else "volume"
    pairs = np.unique(truth * (truth.max() + 1) + result.regions)
    assert len(pairs) == truth.max() == result.regions.max()
    regions, table = result.region_properties, result.phase_properties
    assert np.array_equal(regions[size], np.bincount(result.regions.ravel())[1:])
    assert np.array_equal(regions["phase"][result.regions - 1], phases)
    assert table["mean"] == pytest.approx(1.0 * values) and table["regions"].sum() == len(regions)
    assert table["fraction"] == pytest.approx(np.bincount(phases.ravel())[1:] / data.size)
    assert result.reading["labels"] == len(values)


@pytest.mark.parametrize("name", ["electrode", "cathode"])
def test_real_label_volumes(name):
    (path,) = shared(f"scans/{name}.tif")
    result = fem_strips.detect_volume(path)
    assert_keeps(result, tifffile.imread(path))
    assert_closed_by_the_walls(result.surfaces, -0.5, 63.5)


@pytest.mark.parametrize("folder", ["particles", "nuclei"])
def test_real_objects_each_get_a_tag_in_the_mesh(folder):
    for path in shared(f"micrographs/{folder}/*.label.png")[::6]:
        result = fem_strips.detect(path)
        assert_keeps(result, fem_strips.read_image(path))
        data = result.to_mesh()
        assert np.array_equal(np.unique(data.cell_tags.values), result.region_properties["label"])
        assert np.array_equal(np.unique(data.phase_tags.values), result.phase_properties["phase"])


@pytest.mark.parametrize("count", [30, 300])
@pytest.mark.parametrize(
    "number", [lambda k: k, lambda k: 1.0 * k, lambda k: k + 10**9 * (k % 7 == 0)]
)
def test_every_grain_of_a_volume(count, number):
    volume = number(grains(count, (48, 48, 48)))
    assert_keeps(detect(volume), volume)


def test_fine_pores_have_no_cracks():
    pores = sum(
        distance((60, 80), (12.3 + 18 * (k // 4), 10.6 + 19 * (k % 4))) < 1.5 + k / 5
        for k in range(12)
    )
    for picture in pores > 0, (255 * pores).astype(np.uint8):
        result = detect(picture)
        assert_keeps(result, picture)
    assert len(result.polylines) == 12 and all((c[0] == c[-1]).all() for c in result.polylines)
    data = result.to_mesh()
    assert 2 not in data.facet_tags.values
    assert areas(data)[1:] == pytest.approx(result.region_properties["area"], rel=0.03)


def test_the_outline_of_every_small_disc_has_its_area():
    discs = np.random.default_rng(0).random((10, 10, 3)).repeat(12, 0).repeat(12, 1)
    offsets = np.moveaxis(np.indices((120, 120)), 0, -1) % 12 - 5 - discs[..., :2]
    result = detect(np.linalg.norm(offsets, axis=-1) < 0.8 + 4 * discs[..., 2])
    assert sorted(map(area, result.polylines)) == pytest.approx(
        sorted(result.region_properties["area"][1:]), rel=0.02
    )


@pytest.mark.parametrize("centre", [(16, 16, 16), (15.5, 15.5, 15.5), (16.3, 15.8, 16.1)])
def test_a_binary_ball_is_smooth_and_keeps_its_volume(centre):
    ball = distance((32, 32, 32), centre) <= 11
    result = detect(ball)
    surfaces = result.surfaces
    assert surfaces.area == pytest.approx(4 * np.pi * 121, rel=0.02)
    inside = outward(triangles_of(surfaces), surfaces["regions"], 2)
    assert enclosed(surfaces.points, inside) == pytest.approx(ball.sum(), rel=0.002)
    assert np.abs(np.linalg.norm(surfaces.points - centre[::-1], axis=1) - 11).std() < 0.1
    assert np.abs(distance(ball.shape, centre)[result.edges] - 11).max() < 1
    assert result.edges.sum() > 0.8 * 4 * np.pi * 121 and len(result.plates) > 50


@pytest.mark.parametrize("options", [{"feature": "labels"}, {"level": 0.5}, {"repair": False}])
@pytest.mark.parametrize(
    ("centre", "share"), [((-0.5, 14, 15), 1 / 2), ((-0.5, -0.5, 29.5), 1 / 8)]
)
def test_a_sphere_that_the_walls_cut(options, centre, share):
    ball = (9.5 - distance((30, 30, 30), centre)).clip(0, 1)
    result = detect(ball > 0.5 if "feature" in options else ball, **options)
    volume = result.region_properties["volume"]
    assert volume.min() == pytest.approx(share * 4 / 3 * np.pi * 9**3, rel=0.03)
    assert volume.sum() == pytest.approx(30**3)
    assert_closed_by_the_walls(result.surfaces, -0.5, 29.5)


@pytest.mark.parametrize("values", [(0, 1, 0), (0, 1, 2), (5, 9, 7)])
def test_a_layer_of_one_voxel_keeps_its_thickness(values):
    volume = np.broadcast_to(np.repeat(values, [6, 1, 7]), (8, 9, 14))
    result = detect(volume)
    assert_keeps(result, volume)
    assert np.abs(np.abs(result.surfaces.points[:, 0] - 6) - 0.5).max() < 0.02


@pytest.mark.collective
@settings(max_examples=25)
@given(
    arrays(
        np.int8,
        array_shapes(min_dims=2, max_dims=3, min_side=2, max_side=6),
        elements=st.integers(0, 3),
        fill=st.nothing(),
    )
)
def test_any_labels_are_kept_and_closed(data):
    result = detect(data, feature="labels")
    assert_keeps(result, data)
    if data.ndim == 3:
        assert_closed_by_the_walls(result.surfaces, -0.5, np.array(data.shape[::-1]) - 0.5)
    else:
        polygons = result._findings.regions().borders
        assert np.array_equal(label_image(polygons, data.shape), result.regions)


@pytest.mark.collective
@pytest.mark.parametrize("shape", [(70, 90), (20, 24, 30)])
def test_the_ranks_agree(shape):
    data = grains(40, shape) % 5
    data.flat[::97] = 7
    options = {"feature": "labels", "mask": distance(shape, 0) > 9}
    alone, together = detect(data, **options, **ALONE), detect(data, **options)
    assert np.array_equal(alone.regions, together.regions) and (alone.phases == 0).any()
    assert np.array_equal(alone.edges, together.edges)
    for name in alone.region_properties.dtype.names:
        assert alone.region_properties[name] == pytest.approx(together.region_properties[name])
    if len(shape) == 2:
        assert np.allclose(np.concatenate(alone.polylines), np.concatenate(together.polylines))
        assert np.allclose(alone.strips["x"], together.strips["x"])
    else:
        one, other = alone.surfaces, together.surfaces
        assert (one.n_points, one.n_open_edges) == (other.n_points, other.n_open_edges)
        assert np.array_equal(np.bincount(one["surface"]), np.bincount(other["surface"]))


def blurred(shape, deviation):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), deviation)
    return (noise - noise.min()) / np.ptp(noise) * 0.999


@pytest.mark.filterwarnings("ignore:found no")
@pytest.mark.parametrize(
    "data",
    [
        (blurred((32, 32, 32), 4) * 256).astype(np.uint8),
        (blurred((32, 32, 32), 4) * 8).astype(np.uint8),
        (blurred((32, 32, 32), 2) * 4).astype(np.uint8),
        (blurred((120, 120), 6) * 8).astype(np.uint8),
        np.random.default_rng(0).poisson(0.1 + (distance((32, 32, 32), 16) < 9)),
        np.rint(4 * (10 - distance((32, 32, 32), 16)).clip(0, 1)),
        np.indices((20, 20, 60))[2] // 3,
        photograph() // 32,
    ],
)
def test_a_noisy_or_quantised_scan_is_searched(data):
    result = detect(data, feature="edges")
    assert result.phases is None and result.phase_properties is None
    assert "labels" not in result.reading and "phase" not in result.region_properties.dtype.names


@pytest.mark.parametrize("options", [{"repair": False}, {"alpha": 4}, {"method": "algorithm2"}])
@pytest.mark.parametrize("shape", [(30, 30), (20, 20, 20)])
def test_a_search_can_be_asked_for(shape, options):
    result = detect(distance(shape, 10) < 7, **options)
    assert result.phases is None and result.history["cg_iterations"].sum() > 0


def test_colours_are_labels_too():
    truth = grains(12, (60, 70))
    result = fem_strips.detect(np.random.default_rng(0).integers(0, 256, (13, 3))[truth])
    assert result.phases.max() == result.regions.max() == 12
    assert result.phase_properties["mean"].shape == (12, 3)


def layers(x):
    return np.array([0.026, 0.6, 45, 400])[(4 * x[1]).astype(int)]


def on_cube(values, kind, n=8, element=DG0, comm=MPI.COMM_WORLD):
    f = fem.Function(fem.functionspace(mesh.create_unit_cube(comm, n, n, n, kind), element))
    f.interpolate(values)
    return f


@pytest.mark.collective
@pytest.mark.parametrize(
    "kind", [TRIANGLE, QUAD, mesh.CellType.tetrahedron, mesh.CellType.hexahedron]
)
def test_four_conductivities_in_layers(kind):
    is_plane = kind in (TRIANGLE, QUAD)
    k = field(unit_square(8, kind), layers, DG0) if is_plane else on_cube(layers, kind)
    k.x.array[::3] *= 1 + 1e-13
    found = fem_strips.detect_function(k)
    assert found.reading == {"labels": 4} and "4 regions in 4 phases" in repr(found)
    assert found.phase_properties["mean"] == pytest.approx([0.026, 0.6, 45, 400])
    assert found.phase_properties["fraction"] == pytest.approx([0.25] * 4)
    values = k.x.array[k.function_space.dofmap.list[:, 0]]
    assert found.phase_properties["mean"][found.phase_tags.values - 1] == pytest.approx(values)
    if is_plane:
        assert sorted(found.segments[:, :, 1].ravel()) == pytest.approx(np.repeat([1, 2, 3], 2) / 4)
        data = found.to_mesh(0.2)
        assert areas(data) == pytest.approx([0, *[0.25] * 4]) and measure(
            data, "dS", 1
        ) == pytest.approx(3)
    else:
        assert found.surfaces.area == pytest.approx(3)
        assert found.region_properties["area"] == pytest.approx([3] * 4)
    assert fem_strips.detect_function(k, repair=False).phase_tags is None


@pytest.mark.collective
@pytest.mark.parametrize("element", [DG0, ("Lagrange", 1)])
@pytest.mark.parametrize("kind", [TRIANGLE, QUAD])
def test_stairs_along_the_cells_are_smoothed(kind, element):
    f = field(unit_square(60, kind), lambda x: 1.0 * (np.hypot(*(x[:2] - 0.49)) < 0.3), element)
    found = fem_strips.detect_function(f, feature="labels")
    disc = found.region_properties[1]
    assert disc["perimeter"] == pytest.approx(0.6 * np.pi, rel=0.02)
    assert areas(found.to_mesh(0.05))[2] == pytest.approx(disc["area"], rel=0.005)


@pytest.mark.collective
@pytest.mark.parametrize("kind", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_a_ball_of_cells_is_smoothed_and_a_box_is_not(kind):
    ball = on_cube(lambda x: 1.0 * (np.linalg.norm(x - 0.49, axis=0) < 0.35), kind, 20)
    found = fem_strips.detect_function(ball)
    assert found.surfaces.area == pytest.approx(4 * np.pi * 0.35**2, rel=0.04)
    assert found.surfaces.n_open_edges == 0
    box = on_cube(lambda x: 1.0 * (np.abs(x - 0.5).max(axis=0) < 0.25), kind)
    assert fem_strips.detect_function(box).surfaces.area == pytest.approx(1.5)


@pytest.mark.filterwarnings("ignore:found no")
@pytest.mark.parametrize(
    "values",
    [
        lambda x: x[0],
        lambda x: np.tanh(200 * (x[0] + x[1] / 3 - 0.6)),
        lambda x: np.floor(15 * x[0]),
    ],
)
def test_a_smooth_field_in_dg0_is_searched(values):
    assert fem_strips.detect_function(field(unit_square(60), values, DG0)).phase_tags is None


@pytest.mark.parametrize("kind", [TRIANGLE, QUAD])
def test_small_discs_of_cells_keep_their_areas(kind):
    def discs(x):
        return 1.0 * (np.hypot(*(x[:2] % 0.2 - 0.097)) < 0.02 + 0.06 * x[0])

    found = fem_strips.detect_function(field(unit_square(60, kind), discs, DG0))
    areas = np.sort(found.region_properties["area"])[:-1]
    assert sorted(map(area, found.polylines)) == pytest.approx(areas, rel=0.01) and len(areas) == 25


def test_a_cross_that_the_mesh_fits_keeps_its_corners():
    def cross(x):
        offsets = np.abs(x[:2] - 0.5)
        return 1.0 * ((offsets.min(axis=0) < 1 / 8) & (offsets.max(axis=0) < 3 / 8))

    found = fem_strips.detect_function(field(unit_square(8), cross, DG0))
    assert found.region_properties["perimeter"][1] == pytest.approx(3)


@pytest.mark.parametrize("kind", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_grains_on_a_coarse_mesh(kind):
    sites = KDTree(np.random.default_rng(0).random((30, 3)))
    f = on_cube(lambda x: 1.0 + sites.query(x.T)[1], kind, 12)
    assert fem_strips.detect_function(f).reading == {"labels": 30}


def test_a_tiny_conductivity_is_no_rounding_error():
    k = field(unit_square(9), lambda x: np.array([0, 1e-20, 1])[(3 * x[0]).astype(int)], DG0)
    assert fem_strips.detect_function(k).reading == {"labels": 3}


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.eye(5) / 2, {"feature": "labels"}, "whole numbers.*0.5"),
        (np.eye(5, dtype=int) << 60, {"feature": "labels"}, "told apart"),
        (np.eye(5), {"feature": "labels", "level": 0.5}, "level and feature='labels' exclude"),
        (np.eye(5), {"feature": "labels", "threshold": 3}, "threshold exclude"),
        (np.eye(5), {"feature": "labels", "method": "algorithm1"}, "algorithm1"),
        (np.eye(9), {"feature": "labels", "scale": 0.5}, "scale exclude"),
    ],
)
def test_bad_input_is_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        detect(data, **options)
