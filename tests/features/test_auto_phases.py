"""`phases="auto"` finds how many phases there are."""

import numpy as np
import pytest
import tifffile
from drawn import blobs, detect, imaged, mixture, shared
from fields import field, unit_square

import fem_strips
from fem_strips.cli.arguments import UsageError, parse

PLANE = (128, 128)
SPACE = (32, 32, 32)


@pytest.mark.collective
@pytest.mark.parametrize(("shape", "count"), [(PLANE, 2), (PLANE, 3), (PLANE, 5), (SPACE, 4)])
def test_blurred_greys_are_counted(shape, count):
    truth = mixture(shape, count, 5)
    result = detect(imaged(np.linspace(40, 220, count)[truth]), phases="auto")
    assert len(result.phase_properties) == count
    assert np.mean(result.phases == 1 + truth) > 0.95
    assert result.parameters["phases"] == "auto"


def test_thin_parts_and_counts_add_no_phase():
    thin = imaged(100 * blobs(PLANE, 2, 0.2), 1.5, 2)
    counts = np.random.default_rng(0).poisson(0.5 + 1.5 * blobs(PLANE, 10, 0.4))
    assert detect(thin, phases="auto").phases.max() == 2
    assert detect(counts, phases="auto").phases.max() == 2


def test_uneven_light_adds_no_phase():
    scan = tifffile.imread(shared("scans/shaded.tif")[0])
    assert detect(scan, phases="auto").phases.max() == 2


def test_noise_is_one_phase():
    with pytest.warns(UserWarning, match="found only one phase"):
        assert detect(imaged(np.zeros(PLANE)), phases="auto").regions.max() == 1


@pytest.mark.collective
def test_a_table_of_materials_has_its_own_number():
    f = field(unit_square(20), lambda x: 1 + (x[0] > 0.5) + 100.0 * (x[1] > 0.75), ("DG", 0))
    found = fem_strips.detect_function(f, phases="auto")
    assert found.phase_properties["area"] == pytest.approx([0.375, 0.375, 0.125, 0.125])


def test_the_flag_takes_a_number_or_auto():
    assert parse(["detect", "a.png", "--phases", "auto"]).phases == "auto"
    assert parse(["detect", "a.png", "--phases", "3"]).phases == 3
    with pytest.raises(UsageError, match="'many' is neither a whole number nor auto"):
        parse(["detect", "a.png", "--phases", "many"])
