"""`phases=n` finds materials by their grey or colour, and by their outlines."""

import numpy as np
import pytest
import tifffile
from drawn import blobs, detect, distance, imaged, mixture, shared
from fields import field, unit_square
from scipy import ndimage
from skimage.filters import threshold_otsu

import fem_strips

PLANE, SPACE = (160, 160), (40, 40, 40)
Y, X = np.indices(PLANE) / 160


def wrong(result, truth):
    return np.mean(result.phases != truth + 1)


def scan(name):
    return tifffile.imread(shared(f"scans/{name}.tif")[0])


def contact(phases):
    """Of the first phase with the third."""
    return sum((np.abs(np.diff(phases.astype(int), axis=k)) == 2).sum() for k in range(phases.ndim))


@pytest.mark.parametrize("shape", [PLANE, SPACE])
@pytest.mark.parametrize(("blur", "noise"), [(0, 0), (1, 0), (1, 5), (1, 30)])
@pytest.mark.parametrize("share", [0.5, 0.05])
def test_two_phases_are_no_worse_than_otsus(shape, blur, noise, share):
    truth = blobs(shape, 3, share)
    image = imaged(70 + 100 * truth, blur, noise)
    assert wrong(detect(image, phases=2), truth) <= np.mean(
        (image > threshold_otsu(image)) != truth
    )


def test_lines_of_one_pixel_stay():
    truth = np.ones(PLANE, int)
    truth[::20] = truth[:, ::25] = 0
    assert wrong(detect(imaged(50 + 150 * truth, 0, 10), phases=2), truth) == 0


@pytest.mark.parametrize(
    "light",
    [0.4 + X, 1.3 - 2 * ((X - 0.5) ** 2 + (Y - 0.5) ** 2), 1 + 0.4 * np.sin(7 * X) * np.cos(6 * Y)],
)
@pytest.mark.parametrize("multiplies", [True, False])
def test_uneven_light(light, multiplies):
    truth = blobs(PLANE, 5, 0.4)
    image = imaged((90 + 70 * truth) * light if multiplies else 60 * truth + 130 * light, 1, 8)
    assert (
        wrong(detect(image, phases=2), truth)
        < 0.012
        < 0.08
        < np.mean((image > threshold_otsu(image)) != truth)
    )


def test_a_rare_phase_is_found_beside_much_noise():
    truth = blobs(PLANE, 3, 0.004)
    found = detect(imaged(70 + 100 * truth, 0.5, 12), phases=2).phases - 1
    assert np.sum(found != truth) < 0.25 * truth.sum()


@pytest.mark.parametrize(("shape", "size"), [(PLANE, 6), (SPACE, 4)])
def test_a_blurred_step_is_no_film_of_the_middle_phase(shape, size):
    truth = mixture(shape, 3, size)
    result = detect(imaged(np.array([60, 130, 200])[truth], 1, 6), phases=3)
    assert contact(result.phases) == pytest.approx(contact(truth), rel=0.2)
    assert result.phase_properties["fraction"] == pytest.approx(
        np.bincount(truth.ravel()) / truth.size, rel=0.05
    )


def test_a_true_layer_stays():
    truth = 1 * (X > 0.48) + (X > 0.52)
    assert wrong(detect(imaged(np.array([60, 130, 230])[truth], 1), phases=3), truth) == 0


def test_colours_of_one_brightness_and_five_greys():
    truth, colours = mixture(PLANE, 3), np.array([[200, 70, 70], [60, 145, 60], [90, 100, 250]])
    assert wrong(detect(imaged(colours[truth], 1, 12, (0, 1)), phases=3), truth) < 0.015
    truth = mixture(PLANE, 5)
    assert wrong(detect(imaged(np.linspace(40, 220, 5)[truth]), phases=5), truth) < 0.04


def test_outlines_tell_phases_whose_greys_overlap():
    """As in an etched alloy: one phase has a bright rim, and little else differs."""
    truth = blobs((200, 200), 8, 0.5)
    rims = truth * np.exp(-ndimage.distance_transform_edt(truth) / 10)
    stains = 300 * ndimage.gaussian_filter(np.random.default_rng(2).normal(size=truth.shape), 10)
    image = imaged(100 + 5 * truth + 70 * rims + stains, 1, 2)
    assert (
        wrong(detect(image, phases=2), truth)
        < 0.03
        < 0.1
        < np.mean((image > threshold_otsu(image)) != truth)
    )


@pytest.mark.parametrize(("noise", "area_error"), [(0, 0.015), (15, 0.03)])
def test_a_ball_has_its_size(noise, area_error):
    inside = distance((128,) * 3, 63.5) < 48
    volume = inside.reshape(32, 4, 32, 4, 32, 4).mean(axis=(1, 3, 5))
    volume = imaged(100 + 60 * (volume if noise else volume.round()), 0, noise)
    _, ball = detect(volume, phases=2).region_properties
    assert ball["volume"] == pytest.approx(4 / 3 * np.pi * 12**3, rel=0.01)
    assert ball["area"] == pytest.approx(4 * np.pi * 12**2, rel=area_error)


@pytest.mark.parametrize(("blur", "noise"), [(0, 0), (1, 0), (1, 5), (1, 25)])
@pytest.mark.parametrize("asked", [3, 6])
def test_more_phases_than_there_are(blur, noise, asked):
    truth = blobs(PLANE, 5, 0.4)
    with pytest.warns(UserWarning, match=f"only 2 of the {asked} phases"):
        result = detect(imaged(70 + 100 * truth, blur, noise), phases=asked)
    assert len(result.phase_properties) == 2 and wrong(result, truth) < 0.02


@pytest.mark.parametrize(
    "image", [imaged(np.zeros(PLANE)), imaged(np.zeros(SPACE)), imaged(200 * X)]
)
def test_noise_and_a_ramp_are_one_phase(image):
    with pytest.warns(UserWarning, match="only 1 of the 2 phases.*level"):
        assert detect(image, phases=2).regions.max() == 1


def test_one_phase_can_be_asked_for():
    assert np.all(detect(imaged(100 * blobs(PLANE, 5, 0.4)), phases=1).phases == 1)


def test_a_hot_voxel_is_no_phase():
    truth = blobs(SPACE, 3, 0.4)
    volume = imaged(70 + 100 * truth)
    volume[9, 9, 9] = 1e7
    assert wrong(detect(volume, phases=2), truth) < 0.02


@pytest.mark.parametrize("bad", [0, -1, 2.5, 2.0, 13, True, "2"])
def test_a_bad_number_is_refused(bad):
    with pytest.raises(ValueError, match="phases must be a whole number from 1 to 12"):
        fem_strips.detect(X, phases=bad)


def test_the_white_matter_of_a_brain():
    brain, truth = scan("brain"), scan("brain.label") > 0
    phases = detect(brain, phases=3, mask=brain > 0).phases
    assert np.array_equal(phases == 0, brain == 0)
    assert 2 * np.sum((phases == 3) & truth) / (np.sum(phases == 3) + truth.sum()) >= 0.95


def test_a_shaded_scan():
    assert wrong(detect(scan("shaded"), phases=2), scan("shaded.label")) <= 0.04


def test_three_greys():
    result, truth = detect(scan("three_greys"), phases=3), scan("three_greys.label")
    assert wrong(result, truth - 1) <= 0.04 and contact(result.phases) == pytest.approx(
        contact(truth), rel=0.2
    )
    assert np.bincount(result.phases.ravel()) == pytest.approx(np.bincount(truth.ravel()), rel=0.08)


@pytest.mark.parametrize("name", ["bone", "fibres"])
def test_no_strut_or_fibre_is_lost(name):
    from skimage.morphology import skeletonize

    volume = scan(name)[:64, :64, :64]
    smooth = ndimage.gaussian_filter(1.0 * volume, 1)
    centre_lines = skeletonize(smooth > threshold_otsu(smooth))
    assert np.mean(detect(volume, phases=2).phases[centre_lines] == 2) > 0.98


@pytest.mark.parametrize("ramp", [20, 40, 50, 80, 120])
def test_a_ground_between_two_phases_under_a_ramp(ramp):
    truth = (
        1 + (np.hypot(X - 0.3, Y - 0.3) < 0.17) - ((abs(X - 0.65) < 0.19) & (abs(Y - 0.65) < 0.15))
    )
    assert wrong(detect(imaged(40 + 60 * truth + ramp * X, 0, 3), phases=3), truth) == 0


@pytest.mark.collective
def test_a_table_of_materials_keeps_its_cells():
    f = field(
        unit_square(20),
        lambda x: np.where(x[0] < 0.05, 10, np.where(x[1] < 0.5, 1, 1000)),
        ("DG", 0),
    )
    with pytest.warns(UserWarning, match="only 3 of the 4 phases"):
        found = fem_strips.detect_function(f, phases=4)
    assert found.phase_properties["area"] == pytest.approx([0.475, 0.05, 0.475])
