"""Grains, networks and particles; and what they share with phases."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from drawn import balls, blobs, detect, distance, etched, grains, imaged, overlaps, shaded, shared
from fields import QUAD, TRIANGLE, field, measure, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image
from scipy import ndimage
from skimage.measure import label as pieces

import fem_strips

PLANE, SPACE = (120, 140), (40, 44, 48)
GRAINS, NETWORK, PARTICLES = ({"feature": name} for name in ("grains", "network", "particles"))
OPTIONS = {"phases": {"phases": 2}, "grains": GRAINS, "network": NETWORK, "particles": PARTICLES}
ALONE = {"comm": MPI.COMM_SELF}


def drawing(kind, shape):
    """A picture of this kind, and its regions. Those of the ground are 0."""
    if kind == "phases":
        truth = blobs(shape, 8, 0.4)
        return imaged(70 + 100 * truth), pieces(1 + truth, connectivity=1)
    if kind == "particles":
        truth = balls(shape, 8, 12 if len(shape) == 2 else 8)
        return imaged(60 + 120 * (truth > 0)), truth
    truth = grains(10, shape)
    return imaged((shaded if kind == "grains" else etched)(truth)), truth


def parts(result):
    is_particles = result.parameters["feature"] == "particles"
    return result.regions * (result.phases == 2) if is_particles else result.regions


def assert_finds(found, truth, least=0.85):
    large = np.bincount(truth.ravel())[1:] > truth.size / 200
    assert overlaps(found, truth)[large].min() > least
    assert large.sum() <= len(np.setdiff1d(found, 0)) <= truth.max()


@pytest.mark.parametrize("shape", [PLANE, SPACE])
@pytest.mark.parametrize("kind", OPTIONS)
def test_each_part_is_found_whether_dark_or_bright(kind, shape):
    image, truth = drawing(kind, shape)
    result, inverted = (detect(each, **OPTIONS[kind]) for each in (image, 3e4 - 25 * image))
    assert_finds(parts(result), truth)
    assert overlaps(inverted.regions, result.regions).min() > 0.98
    assert pieces(result.regions, connectivity=1).max() == result.regions.max()
    assert (
        (result.phases is None)
        == (result.phase_properties is None)
        == (kind in ("grains", "network"))
    )
    sizes = result.region_properties["area" if len(shape) == 2 else "volume"]
    assert sizes.sum() == pytest.approx(image.size)
    assert sizes == pytest.approx(np.bincount(result.regions.ravel())[1:], rel=0.05, abs=10)


@pytest.mark.parametrize("kind", OPTIONS)
def test_three_times_the_size_and_uneven_light(kind):
    image, truth = drawing(kind, PLANE)
    image, truth = (
        ndimage.zoom(image, 3, grid_mode=True, mode="nearest"),
        truth.repeat(3, 0).repeat(3, 1),
    )
    light = np.linspace(1, 1.1 if kind == "grains" else 1.6, image.shape[1])
    assert_finds(parts(detect(image * light, **OPTIONS[kind])), truth)


@pytest.mark.parametrize("kind", OPTIONS)
def test_voxels_that_are_twice_as_deep(kind):
    image, truth = (each[::2] for each in drawing(kind, SPACE))
    result = detect(image, spacing=(1, 0.5, 0.5), **OPTIONS[kind])
    assert_finds(parts(result), truth, 0.8)
    assert result.region_properties["volume"].sum() == pytest.approx(image.size / 4)


@pytest.mark.parametrize("kind", OPTIONS)
def test_missing_data_are_left_out(kind):
    image, truth = drawing(kind, PLANE)
    mask = distance(PLANE, (60, 70)) < 65
    result = detect(np.where(mask, image, 255), mask=mask, **OPTIONS[kind])
    assert np.array_equal(result.regions > 0, mask)
    assert_finds(parts(result), pieces(truth * mask, connectivity=1))


def test_grains_that_differ_only_in_colour():
    truth = grains(10, PLANE)
    turns = 2 * np.pi * (truth[..., None] * 0.382 + np.arange(3) / 3)
    assert_finds(detect(imaged(128 + 60 * np.cos(turns), axes=(0, 1)), **GRAINS).regions, truth)


def test_borders_lie_between_the_pixels():
    disc = np.clip(20.8 - distance((64, 64), (31.3, 32.6)), 0, 1)
    for options in GRAINS, {"phases": 2}:
        result = detect(imaged(50 + 150 * disc, 0.5, 1), **options)
        (ring,) = result.polylines
        assert np.abs(np.linalg.norm(ring - (32.6, 31.3), axis=1) - 20.3).max() < 0.2


def test_dim_small_and_hollow_particles_beside_a_bright_one():
    image = 200 * (distance(PLANE, (30, 30)) < 20) + 40 * (distance(PLANE, (30, 100)) < 12)
    image += 150 * (distance(PLANE, (90, 30)) < 4) + 150 * (abs(distance(PLANE, (85, 95)) - 18) < 3)
    result = detect(imaged(20 + image, noise=2), **PARTICLES)
    assert list(result.phase_properties["regions"]) == [1, 4]
    assert np.sort(result.region_properties["area"])[:4] == pytest.approx(
        np.pi * np.array([4, 12, 20, 21]) ** 2, rel=0.15
    )


def test_a_rod_is_one_particle_and_a_gap_between_three_is_ground():
    image = np.any([distance(PLANE, centre) < 17 for centre in ((30, 30), (30, 62), (58, 46))], 0)
    image[90:104, 20:120] = True
    result = detect(imaged(200 - 120 * image), **PARTICLES)
    assert list(result.phase_properties["regions"]) == [2, 4] and result.phases[39, 46] == 1


@pytest.mark.parametrize("kind", OPTIONS)
def test_coarseness(kind):
    from skimage.data import gravel

    image = imaged(100 * blobs(PLANE, 2, 0.4), 1, 25) if kind == "phases" else gravel()[:160, :160]
    counts = [detect(image, coarseness=c, **OPTIONS[kind]).regions.max() for c in (0.5, 1, 2)]
    assert counts[0] > counts[1] > counts[2] > 1


@pytest.mark.parametrize("shape", [(9, 7), (4, 5, 6)])
@pytest.mark.parametrize("kind", OPTIONS)
def test_a_constant_is_one_region(kind, shape):
    with pytest.warns(UserWarning, match="constant|same value"):
        result = detect(np.full(shape, 0.3), **OPTIONS[kind])
    assert np.all(result.regions == 1) and result.smooth == pytest.approx(0.3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=60)
@given(
    st.one_of(
        array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=9), st.just((3, 2, 5))
    ).flatmap(
        lambda shape: arrays(float, shape, elements=st.sampled_from([0, 1, 2, 7.5, -1e9, np.nan]))
    ),
    st.sampled_from([*OPTIONS.values(), {"phases": 4}]),
)
def test_any_data_are_partitioned(data, options):
    if np.isnan(data).all():
        return
    result = detect(data, **options)
    assert np.array_equal(result.regions > 0, np.isfinite(data))
    assert np.array_equal(np.setdiff1d(result.regions, 0), result.region_properties["label"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"phases": 2, "feature": "grains"}, "phases and feature='grains' exclude"),
        ({"phases": 2, "level": 1}, "level and phases exclude"),
        ({"phases": 2, "method": "balls"}, "phases and method='balls' exclude"),
        ({"phases": 2, "threshold": 1}, "phases and threshold exclude each other; coarseness"),
        (NETWORK | {"scale": 0.5}, "feature='network' and scale exclude"),
        (GRAINS | {"coarseness": 0}, "coarseness must be positive"),
        ({"coarseness": 2}, "coarseness needs phases"),
    ],
)
def test_options_that_do_not_go_together(options, words):
    with pytest.raises(ValueError, match=words):
        fem_strips.detect(np.eye(8), **options)


@pytest.mark.parametrize("shape", [PLANE, SPACE])
def test_grains_are_saved_and_meshed(shape, tmp_path):
    result = detect(drawing("grains", shape)[0], **GRAINS)
    result.save(tmp_path / "a.npz")
    back = fem_strips.load(tmp_path / "a.npz")
    assert np.array_equal(back.regions, result.regions) and back.phases is None
    assert np.array_equal(back.region_properties, result.region_properties)
    assert repr(back) == repr(result) and "; 10 regions" in repr(back) and back._repr_png_()
    data = back.to_mesh() if len(shape) == 2 else back.to_dolfinx()
    assert set(data.cell_tags.values) == set(range(1, 11)) and data.phase_tags is None


def test_the_default_names_the_options_where_it_drops_a_network():
    dense = imaged(0.5 * etched(grains(300, (200, 200))), 0.8, 15)
    assert "try phases=n, or feature='grains', 'network'" in repr(detect(dense))
    assert "phases" not in repr(detect(drawing("particles", PLANE)[0]))
    assert "phases" not in repr(detect(dense, method="algorithm2"))


def test_the_noise_round_a_plain_disc_is_not_called_texture():
    y, x = np.mgrid[-100:100, -150:150]
    noise = np.random.default_rng(0).normal(0, 5, x.shape)
    image = np.uint8(60 + 80 * (np.hypot(x, y) < 67) + noise)
    assert "texture" not in repr(detect(image))


def test_the_default_names_the_options_where_many_edges_leave_one_region():
    y, x = np.indices(PLANE)
    steps = 60 * np.sign(y - 60.5) * np.exp(-(((x - 70) / 35) ** 4))  # It fades before the walls.
    result = detect(imaged(128 + steps[30:90] * np.exp(-abs(y[30:90] - 60) / 8), noise=1))
    assert result.regions.max() == 1 and "one region; for regions, try phases" in repr(result)


@pytest.mark.collective
@pytest.mark.parametrize("shape", [PLANE, SPACE])
@pytest.mark.parametrize("kind", OPTIONS)
def test_any_number_of_ranks_agree(kind, shape):
    image = drawing(kind, shape)[0] * np.linspace(1, 1.5, shape[-1])
    image[distance(shape, np.divide(shape, 2)) < 6] = np.nan
    ours, alone = (detect(image, **OPTIONS[kind], **where) for where in ({}, ALONE))
    assert np.array_equal(ours.regions, alone.regions)
    assert ours.region_properties["x"] == pytest.approx(alone.region_properties["x"], abs=1e-3)


def on_mesh(image, domain, element=("Lagrange", 1)):
    scale = np.array(image.shape)[:, None] - 1
    return field(
        domain,
        lambda x: ndimage.map_coordinates(image, x[: image.ndim] * scale, order=1, mode="nearest"),
        element,
    )


@pytest.mark.collective
@pytest.mark.parametrize("kind", OPTIONS)
@pytest.mark.parametrize(
    ("cell", "element"),
    [(TRIANGLE, ("Lagrange", 1)), (QUAD, ("DG", 0)), (TRIANGLE, ("Lagrange", 2))],
)
def test_plane_fields(kind, cell, element):
    image, _ = drawing(kind, (100, 100))
    expected = detect(image, **OPTIONS[kind]).region_properties["area"] / 1e4
    found, alone = (
        fem_strips.detect_function(
            on_mesh(image, unit_square(99, cell, comm), element), **OPTIONS[kind]
        )
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    areas = found.region_properties["area"]
    assert areas == pytest.approx(alone.region_properties["area"], abs=1e-6)
    assert np.sort(areas[areas > 0.005]) == pytest.approx(
        np.sort(expected[expected > 0.005]), abs=0.012
    )
    assert (found.phase_tags is None) == (kind in ("grains", "network"))
    assert measure(found.to_mesh(0.05), "dx") == pytest.approx(1)


@pytest.mark.collective
@pytest.mark.parametrize("kind", OPTIONS)
def test_solid_fields(kind):
    image, truth = drawing(kind, (33, 33, 33))
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 32, 32, 32)
    records = fem_strips.detect_function(on_mesh(image, domain), **OPTIONS[kind]).region_properties
    in_cells = np.bincount(
        truth.ravel(), np.einsum("i,j,k", *[np.r_[0.5, [1] * 31, 0.5]] * 3).ravel()
    )
    volumes, expected = np.sort(records["volume"]), np.sort(in_cells) / 32**3
    assert volumes[-4:] == pytest.approx(expected[-len(volumes) :][-4:], abs=0.025)


@pytest.mark.parametrize(
    ("name", "kind", "least"),
    [
        ("superalloy", "phases", 0.85),
        ("grains", "grains", 0.6),
        ("membranes", "network", 0.8),
        ("nuclei", "particles", 0.75),
        ("particles", "particles", 0.75),
    ],
)
def test_real_micrographs(name, kind, least):
    """A few of each set. The benchmark scores them all."""
    covers = []
    for path in shared(f"micrographs/{name}/*.label.png")[2:5]:
        truth, result = (
            np.asarray(Image.open(path)),
            fem_strips.detect(str(path).replace(".label", ""), **OPTIONS[kind]),
        )
        found, truth = (result.phases, 1 + truth) if kind == "phases" else (parts(result), truth)
        found = found * (truth > 0) if kind in ("grains", "network") else found
        covers.append(np.average(overlaps(found, truth), weights=np.bincount(truth.ravel())[1:]))
    assert np.mean(covers) > least


@pytest.mark.parametrize(("shape", "noise"), [((160, 160), 10), ((160, 160), 20), (SPACE, 20)])
def test_noise_beside_a_lone_particle_is_ground(shape, noise):
    result = detect(imaged(100 + 110 * (distance(shape, 20) < 4), 0, noise), **PARTICLES)
    assert result.regions.max() == 2
