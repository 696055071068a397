"""Surfaces and regions in drawn volumes."""

from io import BytesIO

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from _phantom import BALL, RADIUS, f_measure, phantom
from dolfinx import fem
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from support import agreement, attributes

import fem_strips

Z, Y, X = np.indices((30, 36, 40))
FROM_MIDDLE = np.sqrt((X - 19.3) ** 2 + (Y - 17.6) ** 2 + (Z - 14.2) ** 2)
SPHERE = 60 + 100 * (10.5 - FROM_MIDDLE).clip(0, 1)  # Of radius 10.


def noisy(volume, deviation=8, seed=0):
    return volume + np.random.default_rng(seed).normal(0, deviation, volume.shape)


def the_ball(result):
    regions = result.region_properties
    return regions[np.argmin(np.hypot(regions["x"] - 96 * BALL[0], regions["y"] - 96 * BALL[1]))]


@pytest.mark.parametrize("noise", [10, 40, 80])
def test_the_phantom(noise):
    volume, labels = phantom(noise=noise)
    result = fem_strips.detect_volume(volume)
    assert f_measure(result.edges, labels) >= 0.99 and result.regions.max() == 4
    assert result.surfaces.n_open_edges == 0 and result.surfaces["surface"].max() == 2
    assert np.unique(result.surfaces["regions"], axis=0).tolist() == [[1, 2], [1, 3], [1, 4]]


@pytest.mark.parametrize("feature", [None, "edges"])
def test_thick_slices(feature):
    result = fem_strips.detect_volume(
        phantom(noise=15, thickness=3)[0], spacing=(3, 1, 1), feature=feature
    )
    ball, radius = the_ball(result), 96 * RADIUS
    assert ball["volume"] == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.02)
    assert ball["area"] == pytest.approx(4 * np.pi * radius**2, rel=0.02)
    assert ball["z"] == pytest.approx(96 * BALL[2] - 1.5, abs=0.2)
    assert result.region_properties["volume"].sum() == pytest.approx(96**3)


@pytest.mark.parametrize("unit", [1, 2.5e-7, 1e5])
@pytest.mark.parametrize("feature", [None, "edges"])
def test_a_ball_in_any_units(unit, feature):
    result = fem_strips.detect_volume(noisy(SPHERE), (unit,) * 3, feature=feature)
    ground, ball = result.region_properties
    assert ball["volume"] / unit**3 == pytest.approx(4 / 3 * np.pi * 1000, rel=0.02)
    assert (ground["area"] - ball["area"]) / unit**2 == pytest.approx(2 * (1080 + 1200 + 1440))
    assert (ground["mean"], ball["mean"]) == pytest.approx((60, 160), abs=4)
    outward = result.surfaces.cell_centers().points / unit - (19.3, 17.6, 14.2)
    assert np.abs(np.linalg.norm(outward, axis=1) - 10).max() < 0.5
    a, b, c = result.surfaces.points[result.surfaces.faces.reshape(-1, 4)[:, 1:].T] / unit
    assert ((np.cross(b - a, c - a) * outward).sum(axis=1) < 0).mean() > 0.99  # Into the second.
    assert np.abs(result.smooth - SPHERE)[abs(FROM_MIDDLE - 10) > 2].mean() < 2.5


@pytest.mark.parametrize("method", ["refined", "algorithm1", "algorithm2"])
def test_every_method_lays_plates_on_the_surface_and_lowers_the_energy(method):
    steps = []
    result = fem_strips.detect_volume(noisy(SPHERE), method=method, callback=steps.append)
    outward = np.column_stack([result.plates[k] for k in "xyz"]) - (19.3, 17.6, 14.2)
    radius = np.linalg.norm(outward, axis=1)
    assert np.median(abs(radius - 10)) < 1 + 1.5 * (method == "algorithm1")
    assert np.median(abs((outward * result.plates["normal"]).sum(axis=1)) / radius) > 0.99
    assert len(steps) == len(result.history) and (np.diff(result.history["energy"]) < 0).all()
    assert result.regions[14, 17, 19] != result.regions[0, 0, 0]


def test_grains_that_meet_in_threes_and_touch_the_walls():
    sites = np.random.default_rng(3).random((7, 3)) * 48
    truth = KDTree(sites).query(np.moveaxis(np.indices((48,) * 3), 0, -1))[1]
    result = fem_strips.detect_volume(noisy(30.0 + 30 * truth, 5))
    overlap = np.histogram2d(
        truth.ravel(), result.regions.ravel(), [np.arange(8), np.arange(1, 9)]
    )[0]
    assert result.regions.max() == 7 and overlap.max(axis=1).sum() > 0.985 * truth.size
    rim = result.surfaces.extract_feature_edges(
        feature_edges=False, manifold_edges=False, non_manifold_edges=False
    )
    assert (np.minimum(rim.points, 47 - rim.points).min(axis=1) < 1e-6).all()


@pytest.mark.parametrize("thickness", [3, 5])
@pytest.mark.parametrize("feature", [None, "edges"])
def test_a_thin_sheet_is_one_region(thickness, feature):
    sheet = (thickness / 2 + 0.5 - abs(0.2 * X + 0.98 * Z - 18)).clip(0, 1)
    assert fem_strips.detect_volume(noisy(60 + 100 * sheet), feature=feature).regions.max() == 3


@pytest.mark.filterwarnings("ignore:found no")
@pytest.mark.parametrize(
    "volume",
    [np.full((9, 8, 7), 3), np.zeros((2, 2, 2)), noisy(0 * X + 100, 30), noisy(3.0 * X, 2), X / 40],
)
def test_noise_shading_and_constants_have_no_surface(volume):
    result = fem_strips.detect_volume(volume)
    assert (
        len(result.plates) == len(result.surfaces.cell_data["regions"]) == 0
        and not result.edges.any()
    )
    assert result.region_properties["volume"].tolist() == [volume.size]


@pytest.mark.parametrize("grain", [0.7, 1.5])
@pytest.mark.parametrize("feature", [None, "edges"])
def test_noise_with_a_grain_as_a_scanner_leaves_it(grain, feature):
    noise = gaussian_filter(noisy(np.zeros((60, 60, 60)), 1), grain)
    noise *= 12 / noise.std()
    assert len(fem_strips.detect_volume(100 + noise, feature=feature).plates) < 10
    ball = np.pad(SPHERE, [(0, 60 - length) for length in SPHERE.shape], "edge")
    assert fem_strips.detect_volume(ball + noise, feature=feature).regions.max() == 2


@pytest.mark.parametrize("feature", [None, "edges"])
def test_faint_steps_beside_strong_ones(feature):
    organ = np.pad(FROM_MIDDLE < 10, [(0, 0), (0, 0), (20, 0)])
    body = np.arange(60) > 7
    assert (
        fem_strips.detect_volume(
            noisy(2000.0 * body + 70 * organ, 5), feature=feature
        ).regions.max()
        == 3
    )
    faint = noisy(3000.0 * body + 25 * organ, 3)
    assert fem_strips.detect_volume(faint, value_range=(2950, 3100)).regions.max() == 3


@pytest.mark.parametrize("feature", [None, "edges"])
def test_missing_data_have_no_rim(feature):
    keep = X + Y < 62
    result = fem_strips.detect_volume(
        np.where(keep, noisy(SPHERE), 1e4), mask=keep, feature=feature
    )
    assert np.array_equal(result.regions > 0, keep) and np.array_equal(
        np.isfinite(result.smooth), keep
    )
    assert result.regions.max() == 2 and result.surfaces.n_open_edges == 0
    assert f"; {(~keep).sum()} voxels missing (mask)" in repr(result)
    with pytest.warns(UserWarning, match="missing"):
        nothing = fem_strips.detect_volume(np.full((5, 5, 5), np.nan))
    assert len(nothing.region_properties) == nothing.surfaces.n_cells == 0


@pytest.mark.parametrize(
    ("volume", "options", "words"),
    [
        (SPHERE[0], {}, "3 axes"),
        (SPHERE[:1], {}, "at least 2"),
        (SPHERE * 1j, {}, "complex"),
        (np.broadcast_to(0, (10**4,) * 3), {}, "voxels need.*ignore_memory_limit"),
        *[
            (SPHERE, {"spacing": bad}, "three positive")
            for bad in (1, (1, 1), (1, 0, 1), (1, np.nan, 1), "abc")
        ],
        (SPHERE, {"mask": SPHERE[1:]}, "mask"),
        (SPHERE, {"feature": "straight"}, "feature='straight' exists only in two"),
        (SPHERE, {"method": "balls"}, "balls"),
        (SPHERE, {"rule": "asymptotic"}, "asymptotic"),
        (SPHERE, {"scale": 0.5}, "scale"),
        (SPHERE, {"segment_tolerance": 1}, "segment_tolerance"),
    ],
)
def test_bad_input_is_named(volume, options, words):
    with pytest.raises(ValueError, match=words):
        fem_strips.detect_volume(volume, **options)


def test_saving_and_viewing(tmp_path):
    result = fem_strips.detect_volume(noisy(SPHERE), (2, 1, 1))
    result.save(tmp_path / "scan.npz")
    stored = attributes(result)
    loaded = fem_strips.load(tmp_path / "scan.npz")
    np.testing.assert_equal(attributes(loaded), stored)
    for suffix in "vtp", "vti", "xdmf":
        loaded.write(tmp_path / f"scan.{suffix}")
    assert pyvista.read(tmp_path / "scan.vtp").area == pytest.approx(
        result.region_properties["area"][1]
    )
    preview = np.array(Image.open(BytesIO(loaded._repr_png_())).convert("RGB")).astype(int)
    assert 500 < (preview @ [1, -1, -1] > 150).sum() < 5000
    fields = pyvista.read(tmp_path / "scan.vti")
    assert fields.bounds == (0, 39, 0, 35, 0, 58)
    assert np.array_equal(fields["regions"], result.regions.ravel())


@pytest.mark.collective
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"feature": "edges"},
        {"method": "algorithm2"},
        {"feature": "edges", "petsc_options": {"pc_type": "gamg"}},
    ],
)
def test_the_ranks_agree(options):
    volume, keep = noisy(SPHERE, 20), X + Y < 62
    model = {name: value for name, value in options.items() if name != "petsc_options"}
    alone = fem_strips.detect_volume(volume, (1.5, 1, 1), mask=keep, comm=MPI.COMM_SELF, **model)
    together = fem_strips.detect_volume(volume, (1.5, 1, 1), mask=keep, **options)
    assert agreement(alone.plates, together.plates) >= 0.99
    assert (alone.regions == together.regions).mean() > 0.999
    np.testing.assert_allclose(alone.smooth, together.smooth, atol=0.5)


@pytest.mark.collective
def test_coarse_hexahedra_name_a_lost_region_where_there_are_no_phases():
    volume = np.full((24, 24, 24), 50.0)
    volume[4:9, 4:9, 4:9] = 200
    volume[12:, 12:, 12:] = 200
    result = fem_strips.detect_volume(noisy(volume, deviation=2), feature="edges")
    assert result.phases is None
    small_cube = result.regions[6, 6, 6]
    with pytest.warns(UserWarning, match=f"of 3 regions, 1 .* have no cell: {small_cube}$"):
        data = result.to_dolfinx(coarsen=12)
    assert small_cube not in data.cell_tags.values


@pytest.mark.collective
@pytest.mark.parametrize("coarsen", [1, 2, 3])
def test_the_tagged_mesh(coarsen):
    result = fem_strips.detect_volume(noisy(SPHERE), (2, 1, 1))
    domain, cell_tags, facet_tags = result.to_dolfinx(coarsen)
    dx = ufl.Measure("dx", domain, subdomain_data=cell_tags)
    ds, dS = (ufl.Measure(name, domain, subdomain_data=facet_tags) for name in ("ds", "dS"))

    def total(form):
        return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))

    ball = result.region_properties[1]
    assert domain.topology.index_map(3).size_global == -(-40 // coarsen) * 36 * 30 // coarsen**2
    assert total(1 * dx(2)) == pytest.approx(ball["volume"], rel=0.01 * coarsen**2)
    assert total(ufl.SpatialCoordinate(domain)[2] * dx(2)) / total(1 * dx(2)) == pytest.approx(
        28.4, abs=0.5
    )
    assert total(1 * ds(3)) == pytest.approx(36 * 60) and total(1 * ds(8)) == pytest.approx(36 * 40)
    assert total(1 * dS(1)) == pytest.approx(2 * np.pi * (100 + 200 + 200), rel=0.04 * coarsen)
