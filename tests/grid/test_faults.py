"""The faults of cameras and of compression, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from PIL import Image
from scenes import (
    CLEAN,
    COLOUR,
    ELLIPSE,
    LIGHT,
    SHAPE,
    WEDGE,
    X,
    Y,
    compressed,
    eight_bits,
    noisy,
    score,
)
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree
from skimage.segmentation import find_boundaries
from support import agreement, photograph

import fem_strips

FROM_LAMP = np.hypot(X - 24, Y - 104)


def salted(picture, share):
    image, luck = eight_bits(noisy(picture)), np.random.default_rng(1).random(picture.shape)
    return np.where(luck < share, np.uint8(255) * (luck < share / 2), image)


def hot(count):
    image = np.uint16(3 * noisy() + 200)
    image.flat[np.random.default_rng(1).choice(image.size, count)] = 65535
    return image


def labels(count, size, seed=0):
    sites = np.random.default_rng(seed).random((count, 2)) * size
    return KDTree(sites).query(np.indices((size, size)).T)[1]


@pytest.mark.parametrize("quality", [35, 50, 75, 90])
@pytest.mark.parametrize("picture", [CLEAN, COLOUR, LIGHT + 25 * (ELLIPSE - WEDGE)])
def test_the_blocks_of_a_jpeg_are_no_edges(picture, quality):
    assert score(fem_strips.detect(compressed(picture, quality)).edges) >= 0.95


def test_squares_of_eight_pixels_are_no_jpeg():
    board = eight_bits(noisy(100 + 12 * ((X // 8 + Y // 8) % 2), 0.3))
    assert "jpeg_step" not in fem_strips.detect(board).reading


@pytest.mark.parametrize("share", [0.005, 0.05, 0.2])
@pytest.mark.parametrize("picture", [CLEAN, COLOUR])
def test_salt_and_pepper(picture, share):
    result = fem_strips.detect(salted(picture, share))
    assert score(result.edges) >= 0.95
    assert result.reading["repaired"] == pytest.approx(share * picture.size, rel=0.15)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.poisson(0.3 * CLEAN).astype(np.uint16),
        lambda rng: CLEAN * rng.gamma(8, 1 / 8, SHAPE),
    ],
    ids=["photons", "speckle"],
)
def test_noise_that_grows_with_the_light(draw):
    assert score(fem_strips.detect(draw(np.random.default_rng(0))).edges) >= 0.95


@pytest.mark.parametrize("count", [1, 15, 100])
def test_hot_pixels(count):
    result = fem_strips.detect(hot(count))
    assert score(result.edges) >= 0.95 and result.smooth.max() < result.value_range[1] < 1000


@pytest.mark.parametrize("options", [{"method": "algorithm2"}, {"repair": False}])
def test_hot_pixels_can_stay_and_still_do_not_set_the_range(options):
    result = fem_strips.detect(hot(3), **options)
    assert "repaired" not in result.reading and result.value_range[1] < 1000
    assert result.smooth.mean() == pytest.approx(hot(3).mean(), rel=0.005)


def test_a_line_one_pixel_wide_is_no_impulse():
    image = salted(CLEAN, 0.01)
    image[20, :], image[X == Y + 20] = 255, 0
    repaired = fem_strips.detect(image, alpha=0.01).smooth
    assert repaired[20].mean() > 240 and repaired[X == Y + 20].mean() < 15


@pytest.mark.parametrize("height", [3e3, 6e4])
@pytest.mark.parametrize(
    "lamp", [np.exp(-(FROM_LAMP**2) / 18), np.exp(-(FROM_LAMP**2) / 72), FROM_LAMP < 10]
)
def test_a_lamp_does_not_set_the_range(lamp, height):
    result = fem_strips.detect(noisy() + height * lamp)
    assert score(result.edges & (FROM_LAMP > 30)) >= 0.95
    assert result.value_range == (0, 255) and result.reading["extreme"] > 0


def test_a_given_range_wins_over_a_lamp():
    result = fem_strips.detect(noisy() + 6e4 * (FROM_LAMP < 10), value_range=(0, 65535))
    assert result.value_range == (0, 65535) and result.reading == {}
    assert result.edges.any() and not result.edges[FROM_LAMP > 15].any()


def test_a_code_for_missing_data_is_pointed_out():
    with pytest.warns(UserWarning, match="mask them"):
        result = fem_strips.detect(np.where(FROM_LAMP < 10, -9999, noisy()))
    assert score(result.edges & (FROM_LAMP > 15)) >= 0.95


@pytest.mark.parametrize(("count", "size"), [(7, 96), (12, 96), (40, 200), (300, 400)])
@pytest.mark.parametrize("number", [lambda k: k, lambda k: k + 60000 * (k % 5 == 0)])
def test_every_border_between_labels_is_found(count, size, number):
    image = number(labels(count, size))
    result = fem_strips.detect(image)
    assert distance_transform_edt(~result.edges)[find_boundaries(image)].max() <= 4
    assert score(result.edges, find_boundaries(image)) >= 0.99
    assert result.reading["labels"] == count == pytest.approx(result.regions.max(), rel=0.02)
    assert np.array_equal(result.smooth, image)


@pytest.mark.parametrize(
    "image", [np.rint(LIGHT / 3), photograph(), photograph().repeat(3, 0).repeat(3, 1)]
)
def test_shading_is_not_taken_for_labels(image):
    assert "labels" not in fem_strips.detect(image).reading


@pytest.mark.parametrize("shading", [X / 12 * (ELLIPSE > 0.5), np.hypot(X - 70, Y - 60) / 40])
def test_a_few_levels_of_shading_beside_true_edges_are_no_labels(shading):
    result = fem_strips.detect(eight_bits(60 + 100 * (ELLIPSE + WEDGE > 0.5) + shading))
    assert "labels" not in result.reading and score(result.edges) >= 0.95


@pytest.mark.parametrize(
    ("old_pixels", "factor"),
    [
        (60 * np.random.default_rng(0).integers(0, 4, (50, 50)), 2),
        (np.random.default_rng(0).integers(90, 140, (24, 24)), 8),
        (photograph(30, 30, colour=True), 8),
    ],
)
def test_enlarged_pixels_are_no_labels(old_pixels, factor):
    enlarged = old_pixels.repeat(factor, 0).repeat(factor, 1)
    assert "labels" not in fem_strips.detect(enlarged).reading


@pytest.mark.parametrize(
    "image", [2 * (4 - np.hypot(X - 76, Y - 64) // 15).clip(0, 4), 100 + labels(40, 200)]
)
def test_labels_need_not_count_up_from_1(image):
    assert fem_strips.detect(image).reading["labels"] == len(np.unique(image))


def test_nested_labels_beside_a_far_one():
    image = (4 - np.hypot(X - 76, Y - 64) // 15).clip(0, 3)
    image[:10, :10] = 255
    assert score(fem_strips.detect(image).edges, find_boundaries(image.astype(int))) >= 0.99


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_salt_and_pepper_on_two_levels(share):
    flips = np.random.default_rng(0).random(SHAPE) < share
    assert score(fem_strips.detect(255 * ((ELLIPSE + WEDGE > 0.5) ^ flips)).edges) >= 0.95


def test_a_halftone_keeps_its_dots():
    assert fem_strips.detect(Image.fromarray(photograph()).convert("1")).reading == {}


def test_a_few_white_pixels_in_eight_bits():
    image = eight_bits(noisy())
    image.flat[np.random.default_rng(1).choice(image.size, 20)] = 255
    assert fem_strips.detect(image).reading == {"repaired": 20}


@pytest.mark.collective
@pytest.mark.parametrize(
    "image",
    [
        salted(COLOUR, 0.1),
        hot(15),
        compressed(COLOUR, 50),
        noisy() + 6e4 * (FROM_LAMP < 10),
        labels(30, 120),
        np.dstack([0 * X, 255 * ELLIPSE]),
        np.ma.array(noisy(COLOUR), mask=(X > 60)[..., None] * [0, 1, 0]),
    ],
    ids=["salt", "hot", "jpeg", "lamp", "labels", "logo", "gap"],
)
def test_the_ranks_read_alike(image):
    alone, together = (fem_strips.detect(image, comm=comm) for comm in (MPI.COMM_SELF, None))
    assert alone.reading == together.reading != {} and alone.value_range == together.value_range
    assert agreement(alone.strips, together.strips) >= 0.99
