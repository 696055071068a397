"""The warning about extreme values is given only if there are edges for them to drown."""

import warnings

import numpy as np
import pytest
from drawn import distance

import fem_strips

RADIUS = distance((128, 128), 40)
NOISE = np.random.default_rng(0).normal(size=RADIUS.shape)


@pytest.mark.parametrize(
    "image",
    [100 + 3 * NOISE + 3000 * (RADIUS < 8), np.tanh((8 - RADIUS) / 2)],
    ids=["bead", "droplet"],
)
def test_a_small_object_on_an_empty_background_gets_no_warning(image):
    with warnings.catch_warnings(action="error"):
        result = fem_strips.detect(image)
    assert result.region_properties["area"][1] == pytest.approx(64 * np.pi, rel=0.1)


@pytest.mark.parametrize(("extreme", "step"), [(65535, 40), (-9999, 0)])
def test_a_drowned_scene_and_a_code_get_one(extreme, step):
    scene = 100 + 10 * NOISE + step * (distance(RADIUS.shape, 90) < 30)
    with pytest.warns(UserWarning, match="may drown the edges"):
        fem_strips.detect(np.where(RADIUS < 8, extreme, scene))
