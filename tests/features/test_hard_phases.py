"""`phases=n` with counts, clipped noise, bright spots, thin layers and thin phases."""

import numpy as np
import pytest
import tifffile
from drawn import blobs, detect, distance, imaged, shared
from fields import field, unit_square
from skimage.filters import threshold_multiotsu

import fem_strips

PLANE = (128, 128)
SPACE = (32, 32, 32)


def disc(shape):
    return distance(shape, np.divide(shape, 2) - 0.3) < 0.3 * shape[0]


def assert_is_disc(result, is_bright):
    assert result.regions.max() == 2
    assert np.mean(result.phases == 1 + is_bright) > 0.98


@pytest.mark.parametrize("shape", [PLANE, SPACE])
@pytest.mark.parametrize(("inside", "outside"), [(2, 0.5), (0.5, 2), (1, 0.1)])
def test_a_disc_of_few_counts(shape, inside, outside):
    rates = np.where(disc(shape), inside, outside)
    counts = np.random.default_rng(0).poisson(rates).astype(np.uint8)
    assert_is_disc(detect(counts, phases=2), is_bright=rates == rates.max())


def test_counts_alone_are_one_phase():
    counts = np.random.default_rng(0).poisson(0.5, PLANE).astype(np.uint8)
    with pytest.warns(UserWarning, match="only 1 of the 2 phases"):
        assert detect(counts, phases=2).regions.max() == 1


@pytest.mark.parametrize("shape", [PLANE, SPACE])
@pytest.mark.parametrize(("outside", "inside", "noise"), [(-10, 30, 15), (-15, 25, 10)])
def test_a_background_that_is_clipped_at_0(shape, outside, inside, noise):
    image = imaged(np.where(disc(shape), inside, outside), 0, noise).clip(0)
    assert_is_disc(detect(image, phases=2), is_bright=disc(shape))


@pytest.mark.collective
@pytest.mark.parametrize("shape", [PLANE, SPACE])
@pytest.mark.parametrize("value", [5000, -60000])
def test_a_spot_takes_no_phase_from_two(shape, value):
    truth = blobs(shape, 5, 0.4)
    image = imaged(70 + 60 * truth, 0.7, 6)
    image[(slice(20, 24),) * len(shape)] = value
    result = detect(image, phases=2)
    assert np.mean(result.phases == 1 + truth) > 0.98
    assert np.median(result.smooth[truth == 1]) == pytest.approx(130, abs=6)


def test_a_spot_is_a_phase_if_there_is_room_for_it():
    image = imaged(70 + 60 * blobs(PLANE, 5, 0.4), 0.7, 6)
    image[20:24, 20:24] = 5000
    assert np.array_equal(detect(image, phases=3).phases == 3, image == 5000)


@pytest.mark.parametrize("shape", [(96, 64), (40, 20, 20)])
@pytest.mark.parametrize(("thickness", "noise"), [(5, 0), (5, 8), (8, 3)])
def test_a_dark_layer_between_a_high_and_a_low_step(shape, thickness, noise):
    depth = np.indices(shape)[0] - shape[0] // 2
    greys = np.select([depth < 0, depth < thickness], [210, 20], 70)
    result = detect(imaged(greys, 1, noise), phases=3)
    assert result.regions.max() == 3
    found_thickness = result.phase_properties["fraction"][0] * shape[0]
    assert found_thickness == pytest.approx(thickness, rel=0.05)


@pytest.mark.collective
def test_a_dark_layer_in_a_field():
    def layers(x):
        return 210 - 95 * (1 + np.tanh((x[0] - 0.4) * 50)) + 25 * (1 + np.tanh((x[0] - 0.55) * 50))

    found = fem_strips.detect_function(field(unit_square(60), layers), phases=3)
    assert len(found.region_properties) == 3
    assert found.phase_properties["area"] == pytest.approx([0.15, 0.45, 0.4], rel=0.05)


@pytest.mark.parametrize("greys", [(60, 130, 200), (20, 100, 160)])
def test_the_thin_binder_of_an_electrode(greys):
    labels = tifffile.imread(shared("scans/electrode.tif")[0])
    truth = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    volume = imaged(np.array(greys)[truth], 0.7, 8)
    by_otsu = np.digitize(volume, threshold_multiotsu(volume, 3, nbins=64))
    phases = detect(volume, phases=3).phases
    assert phases.max() == 3
    assert np.mean(phases == 1 + truth) > np.mean(by_otsu == truth) + 0.02
