"""With no option, a scan of a few classes gets phases, and any other a search for surfaces."""

import numpy as np
import pytest
import tifffile
from drawn import distance, grains, imaged, shaded, shared

import fem_strips
from fem_strips import detect_volume

IS_BALL = distance((24, 24, 24), 11.7) < 7
BALL = imaged(60 + 100 * IS_BALL)


@pytest.mark.collective
def test_two_classes_become_phases_and_the_result_says_so():
    result = detect_volume(BALL)
    assert np.mean(result.phases == 1 + IS_BALL) > 0.995
    assert result.reading["phases"] == 2
    assert result.parameters["phases"] == "auto"
    assert "2 phases recognised" in repr(result)


@pytest.mark.parametrize(
    "options",
    [
        {"feature": "edges"},
        {"method": "refined"},
        {"alpha": 2},
        {"epsilon": 2},
        {"value_range": (0, 255)},
        {"repair": False},
        {"petsc_options": {"ksp_rtol": 1e-6}},
    ],
)
def test_an_option_for_the_search_gives_the_search(options):
    result = detect_volume(BALL, **options)
    assert result.phases is None
    assert "phases" not in result.reading
    assert result.regions.max() == 2


@pytest.mark.collective
def test_many_shades_are_searched_as_if_that_were_asked_for():
    volume = imaged(shaded(grains(7, (28, 28, 28))))
    result = detect_volume(volume)
    assert result.phases is None
    assert "phases" not in result.reading
    assert np.array_equal(result.regions, detect_volume(volume, feature="edges").regions)


def test_an_image_is_still_searched():
    assert fem_strips.detect(BALL[12]).phases is None


def test_the_overshoot_of_the_smoothing_is_no_phase():
    volume = np.full((24, 24, 24), 50.0)
    volume[4:9, 4:9, 4:9] = 200
    volume[12:, 12:, 12:] = 200
    assert np.array_equal(detect_volume(imaged(volume, 0, 2)).phases, 1 + (volume > 50))


def test_the_white_matter_of_a_brain_needs_no_option():
    phases = detect_volume(shared("scans/brain.tif")[0]).phases
    found = phases == phases.max()
    truth = tifffile.imread(shared("scans/brain.label.tif")[0]) > 0
    assert 2 * np.sum(found & truth) / (found.sum() + truth.sum()) > 0.95
