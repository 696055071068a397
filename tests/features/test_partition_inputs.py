"""What must not change a partition: its orientation, blank areas beside it, and mere noise."""

import numpy as np
import pytest
from drawn import balls, blobs, detect, distance, grains
from scipy import ndimage
from skimage.metrics import contingency_table
from skimage.segmentation import find_boundaries

FEATURES = [{"feature": feature} for feature in ("grains", "network", "particles")]
ALL_OPTIONS = [*FEATURES, {"phases": 2}]


def picture_for(options, shape):
    random = np.random.default_rng(0)
    cells = grains(14, shape)
    clean = {
        "grains": lambda: random.permutation(np.linspace(70, 220, 15))[cells],
        "network": lambda: 180 - 100 * find_boundaries(cells),
        "particles": lambda: 80 + 100 * (balls(shape, 6, 6) > 0),
        None: lambda: 80 + 60 * blobs(shape, 4, 0.4),
    }[options.get("feature")]()
    return np.rint(random.normal(ndimage.gaussian_filter(1.0 * clean, 0.7), 6))


def disagreement(labels, others):
    """The fraction of the pixels that lie outside the best match of their region, either way."""
    counts = contingency_table(labels, others).toarray()
    return 1 - min(counts.max(axis=axis).sum() for axis in (0, 1)) / labels.size


@pytest.mark.collective
@pytest.mark.parametrize("shape", [(72, 72), (24, 26, 28)], ids=["image", "volume"])
@pytest.mark.parametrize("options", ALL_OPTIONS, ids=str)
def test_a_flip_or_a_transposition_changes_no_region(options, shape):
    picture = picture_for(options, shape) + np.random.default_rng(1).normal(0, 12, shape)
    regions = detect(picture, **options).regions
    turned = detect(picture.T[::-1], **options).regions
    assert regions.max() > 1
    assert disagreement(regions, turned[::-1].T) == 0
    assert turned.flat[0] == 1  # The labels still rise as the picture is read.


@pytest.mark.collective
@pytest.mark.parametrize("shape", [(72, 80), (24, 26, 28)], ids=["image", "volume"])
@pytest.mark.parametrize("options", ALL_OPTIONS, ids=str)
def test_a_black_strip_does_not_change_the_rest(options, shape):
    picture = picture_for(options, shape)
    alone = detect(picture, **options)
    beside = detect(np.concatenate([picture, np.zeros(shape), np.zeros(shape)]), **options)
    assert beside.regions.all()
    if alone.phases is None:
        assert disagreement(alone.regions, beside.regions[: len(picture)]) < 0.02
        assert beside.regions.max() == pytest.approx(alone.regions.max() + 1, abs=1)
    else:
        assert np.mean(alone.phases != beside.phases[: len(picture)]) < 0.005
        assert (beside.phases[len(picture) :] == 1).all()


def test_grains_in_a_specimen_on_a_blank_background():
    picture = picture_for({"feature": "grains"}, (90, 90))
    is_inside = blobs(picture.shape, 12, 0.45) > 0
    masked = detect(picture, mask=is_inside, feature="grains").regions
    blank = detect(picture * is_inside, feature="grains").regions
    assert disagreement(masked[is_inside], blank[is_inside]) < 0.01


@pytest.mark.parametrize("options", [{"phases": 2}, {"feature": "particles"}], ids=str)
def test_a_blank_background_is_a_phase_if_nothing_else_is(options):
    is_inside = distance((60, 60), 29.5) < 20
    picture = np.random.default_rng(0).normal(100, 5, is_inside.shape) * is_inside
    assert np.mean((detect(picture, **options).phases == 2) != is_inside) < 0.01


@pytest.mark.collective
@pytest.mark.parametrize(("shape", "factor"), [((48, 48), 4), ((48, 48), 2.5), ((18, 18, 18), 3)])
@pytest.mark.parametrize("options", [{"phases": 2}, {"feature": "particles"}], ids=str)
def test_repeated_pixels_do_not_hide_the_noise(options, shape, factor):
    is_inside = distance(shape, shape[0] / 2) < shape[0] / 3
    small = np.random.default_rng(0).normal(100 + 40 * is_inside, 10)
    picture, truth = (ndimage.zoom(each, factor, order=0) for each in (small, is_inside))
    result = detect(picture, **options)
    assert result.regions.max() == 2
    assert np.mean((result.phases == 2) != truth) < 0.03


NOISES = {
    "normal": lambda random: random.normal(100, 10, (90, 100)),
    "colour": lambda random: random.normal(100, 10, (64, 64, 3)),
    "blurred": lambda random: ndimage.gaussian_filter(random.normal(100, 10, (128, 128)), 1),
    "enlarged": lambda random: random.normal(100, 10, (64, 64)).repeat(2, 0).repeat(2, 1),
    "counts": lambda random: 1.0 * random.poisson(3, (24, 24, 24)),
    "on a ramp": lambda random: 30 * random.random((80, 80)) + np.arange(80),
}


@pytest.mark.collective
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("options", FEATURES, ids=str)
def test_nothing_is_found_in_noise(options, noise):
    with pytest.warns(UserWarning, match="found no borders: the data are noise"):
        result = detect(NOISES[noise](np.random.default_rng(0)), **options)
    assert (result.regions == 1).all()


@pytest.mark.collective
def test_the_ranks_may_have_unequal_numbers_of_edges():
    picture = np.random.default_rng(0).normal(100, 10, (520, 980))
    with pytest.warns(UserWarning, match="found no borders"):
        detect(picture, mask=np.indices((520, 980)).min(axis=0) < 100, feature="grains")


def test_one_small_particle_in_much_noise_is_not_taken_for_noise():
    is_inside = distance((200, 200), 70) < 4
    result = detect(np.random.default_rng(0).normal(100 + 30 * is_inside, 10), feature="particles")
    assert result.phases[70, 70] == 2
