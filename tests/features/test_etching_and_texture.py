"""Grains with etched borders, and networks whose cells have a texture."""

from mpi4py import MPI

import numpy as np
import pytest
from drawn import balls, detect, distance, grains, imaged, overlaps, shaded, shared
from fields import TRIANGLE, field, unit_square
from PIL import Image
from scipy import ndimage
from skimage.segmentation import find_boundaries

import fem_strips


def cover(found, truth):
    return np.average(overlaps(found, truth), weights=np.bincount(truth.ravel())[1:])


def lines_between(truth, width=2):
    return ndimage.distance_transform_edt(~find_boundaries(truth)) <= (width - 2) / 2


def shaded_and_etched(truth, line=20, width=2):
    return imaged(np.where(lines_between(truth, width), line, 60 + 0.7 * shaded(truth)))


def waves(shape, size):
    """Smoothed noise with the standard deviation 1."""
    smoothed = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=shape), size)
    return smoothed / smoothed.std()


@pytest.mark.parametrize(
    ("count", "shape", "line", "width"),
    [
        (150, (300, 300), 20, 2),
        (150, (300, 300), 255, 2),
        (40, (300, 300), 20, 6),
        (25, (52, 52, 52), 20, 2),
    ],
)
def test_etched_lines_are_borders_and_not_grains(count, shape, line, width):
    truth = grains(count, shape)
    found = detect(shaded_and_etched(truth, line, width), feature="grains").regions
    assert found.max() == pytest.approx(count, rel=0.08)
    assert cover(found, truth) > 0.9


def test_etched_grains_in_colour_and_uneven_light():
    truth = grains(40, (200, 200))
    colours = np.random.default_rng(0).uniform(80, 200, (41, 3))[truth]
    darkening = (1 - 0.7 * lines_between(truth)) * np.linspace(1, 1.3, 200)
    found = detect(imaged(colours * darkening[..., None], axes=(0, 1)), feature="grains").regions
    assert found.max() == pytest.approx(40, rel=0.08)
    assert cover(found, truth) > 0.9


def test_thin_layers_and_inclusions_are_not_etched_lines():
    rows = np.indices((160, 160))[0]
    layers = 1 + 2 * (rows // 50) + (rows % 50 >= 44)
    found = detect(imaged(100 + 100 * (layers % 2), noise=2), feature="grains").regions
    assert overlaps(found, layers).min() > 0.85

    is_inclusion = balls((160, 160), 8, 5) > 0
    found = detect(imaged(200 - 100 * is_inclusion), feature="grains").regions
    assert overlaps(found, 1 + ndimage.label(is_inclusion)[0]).min() > 0.85


@pytest.mark.collective
@pytest.mark.parametrize(("count", "shape"), [(30, (150, 160)), (10, (40, 44, 48))])
def test_etched_grains_on_any_number_of_ranks(count, shape):
    truth = grains(count, shape)
    image = shaded_and_etched(truth)
    image[10:16, 20:40] = np.nan
    found = detect(image, feature="grains").regions
    assert np.array_equal(found, detect(image, feature="grains", comm=MPI.COMM_SELF).regions)
    assert np.array_equal(found > 0, np.isfinite(image))
    assert cover(found, truth * np.isfinite(image)) > 0.9


@pytest.mark.collective
def test_etched_grains_in_a_field():
    image = shaded_and_etched(grains(12, (100, 100)))
    function = field(
        unit_square(99, TRIANGLE, MPI.COMM_WORLD),
        lambda x: ndimage.map_coordinates(image, 99 * x[:2], order=1, mode="nearest"),
        ("Lagrange", 1),
    )
    assert len(fem_strips.detect_function(function, feature="grains").region_properties) == 12


TEXTURES = {
    "mottled": lambda shape: 20 * waves(shape, 1.5),
    "dark": lambda shape: 25 * waves(shape, 1.2) - 60,
    "granules": lambda shape: -120 * (waves(shape, 1.2) > 1),
}


@pytest.mark.parametrize("shape", [(160, 160), (44, 44, 44)])
@pytest.mark.parametrize("texture", TEXTURES)
def test_a_textured_cell_is_one_region(texture, shape):
    truth = grains(8, shape)
    is_textured = truth == np.bincount(truth.ravel()).argmax()
    image = imaged(np.where(lines_between(truth), 80, 200 + is_textured * TEXTURES[texture](shape)))
    found = detect(image, feature="network").regions
    assert found.max() == 8
    assert cover(found, truth) > 0.95


def test_faint_lines_stay_beside_strong_ones():
    truth = grains(10, (160, 160))
    image = imaged(200 - lines_between(truth) * np.linspace(20, 160, 160), noise=3)
    assert cover(detect(image, feature="network").regions, truth) > 0.98


def test_separate_rings_are_lines_although_they_do_not_hang_together():
    is_disc = np.any([distance((100, 150), (50, x)) < 18 for x in (25, 75, 125)], axis=0)
    truth = 1 + ndimage.label(is_disc)[0]
    found = detect(imaged(200 - 100 * lines_between(truth)), feature="network").regions
    assert overlaps(found, truth).min() > 0.9


@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_gamma_does_not_swap_membranes_and_cells(is_inverted):
    path = shared("micrographs/membranes/07.label.png")[0]
    truth = np.asarray(Image.open(path))
    image = (np.asarray(Image.open(path.with_name("07.png"))) / 255) ** 1.6
    found = detect(1 - image if is_inverted else image, feature="network").regions
    assert cover(found * (truth > 0), truth) > 0.8
