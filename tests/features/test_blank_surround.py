"""A blank surround does not hide the noise of a specimen, and gives a drawing none."""

import numpy as np
import pytest
from drawn import detect, distance
from skimage.draw import line_aa

IMAGE = (160, 160)
VOLUME = (36, 36, 36)


def specimen(shape, core, noise):
    """A noisy ball of 120 with a core, on a surround of 0. Also its parts, from 1 outside to 3."""
    radius = distance(shape, shape[0] / 2 - 0.5) / shape[0]
    parts = 1 + (radius < 0.44) + (radius < 0.22)
    values = np.random.default_rng(0).normal(np.where(parts == 3, core, 120), noise)
    return values * (parts > 1), parts


@pytest.mark.collective
@pytest.mark.parametrize("shape", [IMAGE, VOLUME], ids=["image", "volume"])
def test_the_noise_is_that_of_the_specimen(shape):
    values, _ = specimen(shape, core=180, noise=15)
    result = detect(values, feature="edges", value_range=(0, 255))
    assert result.parameters["noise"] == pytest.approx(15, rel=0.1)
    assert result.regions.max() == 3


def test_a_faint_core_is_found():
    values, parts = specimen(IMAGE, core=127, noise=1)
    assert np.mean(detect(values).regions != parts) < 0.01


@pytest.mark.collective
@pytest.mark.parametrize("is_white", [False, True])
def test_a_scan_gets_the_phases_of_its_specimen_and_one_more(is_white):
    values, parts = specimen(VOLUME, core=165, noise=18)
    scan = detect(255 - values if is_white else values)
    assert scan.regions.max() == 3
    assert np.mean(scan.phases != (4 - parts if is_white else parts)) < 0.01


def test_a_surround_as_dark_as_the_pores_is_of_their_phase():
    values, parts = specimen(IMAGE, core=0, noise=10)
    assert np.mean((detect(values, phases="auto").phases == 2) != (parts == 2)) < 0.005


@pytest.mark.parametrize("kind", ["flat", "lines"])
def test_a_drawing_has_no_noise(kind):
    drawing, _ = specimen(IMAGE, core=180, noise=0)
    if kind == "lines":
        drawing = np.zeros(IMAGE)
        for row in range(10, 150, 15):
            rows, columns, coverage = line_aa(row, 5, row + 6, 150)
            drawing[rows, columns] = 255 * coverage
    assert detect(drawing, value_range=(0, 255)).parameters["noise"] < 1e-6
