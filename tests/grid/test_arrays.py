"""Arrays as people have them."""

import gc
import weakref

import numpy as np
import pytest
from support import agreement, centres, photograph, square

import fem_strips

METHODS = pytest.mark.parametrize("method", ["algorithm2", "refined"])
GREY = photograph(64, 80)


@pytest.fixture(scope="module")
def detect():
    with fem_strips.Detector(GREY.shape) as detector:
        yield detector


@METHODS
@pytest.mark.parametrize(
    ("image", "white"),
    [
        (GREY.astype(np.uint16) * 257, 65535),
        (GREY.astype(np.int64), 255),
        (GREY / 255, 1),
        ((GREY / 255).astype(np.float32), 1),
        (GREY.astype(np.float32), 255),
        (GREY.astype(">u2"), 255),
        (np.dstack([GREY] * 3), 255),
        (np.dstack([GREY] * 3 + [np.full_like(GREY, 255)]), 255),
        (GREY[..., None], 255),
        (np.asfortranarray(GREY), 255),
        (GREY[::-1].copy()[::-1], 255),
        (GREY.repeat(2, axis=1)[:, ::2], 255),
    ],
)
def test_one_picture_gives_the_same_strips_however_it_is_stored(detect, method, image, white):
    image.flags.writeable = False
    found, expected = detect(image, method=method), detect(GREY, method=method)
    assert agreement(found.strips, expected.strips, 1e-3) == 1
    assert found.value_range == (0, white) and found.smooth.shape == image.shape
    assert np.atleast_3d(found.smooth)[..., 0] * 255 / white == pytest.approx(
        expected.smooth, abs=0.01
    )


@METHODS
@pytest.mark.parametrize(
    "image",
    [
        square(0, 255) / 255 + np.random.default_rng(0).normal(0, 0.02, (40, 50)),
        square().astype(np.uint16) * 16,
        square().astype(np.uint16) * 4,
        square().astype(np.int16) * 10 - 1500,
        (square() - 128).view(np.int8),
        square() > 100,
        square(1, 3) * 1e-6,
        square() * 1e30,
        square() / 1000 + 1e6,
        (square() / 255).astype(np.float16),
    ],
)
def test_unusual_ranges_still_show_the_square(method, image):
    result = fem_strips.detect(image, method=method, alpha=8)  # So that labels are searched.
    assert len(result.segments) == 4
    assert np.abs(result.smooth - image).mean() < 0.05 * np.ptp(image.astype(float))


def test_a_faint_image_is_not_silently_empty():
    with pytest.warns(UserWarning, match="value_range"):
        assert len(fem_strips.detect(square(100, 103), method="algorithm2").strips) == 0
    result = fem_strips.detect(square(100, 103), method="algorithm2", value_range=(100, 103))
    assert len(result.segments) == 4 and result.value_range == (100, 103)


def holed(kind):
    image, keep = np.pad(square(), ((0, 0), (0, 60)), mode="edge"), np.ones((40, 110), bool)
    keep[8:25, 80:100] = False
    image[~keep] = 0
    return {
        "nan": (np.where(keep, image, np.nan), None),
        "infinity": (np.where(keep, image, -np.inf), None),
        "alpha": (np.dstack([image, 255 * keep]), None),
        "masked array": (np.ma.array(image, mask=~keep), None),
        "mask": (image, keep),
    }[kind]


@METHODS
@pytest.mark.parametrize("kind", ["nan", "infinity", "alpha", "masked array", "mask"])
def test_missing_data_has_no_rim_and_no_effect(method, kind):
    image, mask = holed(kind)
    found = fem_strips.detect(image, mask=mask, method=method, repair=False)
    whole = fem_strips.detect(
        np.pad(square(), ((0, 0), (0, 60)), mode="edge"), method=method, repair=False
    )
    assert np.array_equal(found.edges, whole.edges)
    smooth = np.atleast_3d(found.smooth)[..., 0]
    assert np.isnan(smooth).sum() == 17 * 20
    assert np.nanmax(np.abs(smooth[:, 45:] - whole.smooth[:, 45:])) < 0.1


@METHODS
def test_what_lies_under_a_mask_does_not_matter(detect, method):
    keep = np.random.default_rng(0).random(GREY.shape) > 0.01
    keep[:20, :30] = False
    a, b = (detect(np.where(keep, GREY, x), mask=keep, method=method) for x in (0.0, 1e9))
    assert agreement(a.strips, b.strips, 1e-6) == 1 and not a.edges[:18, :28].any()
    everything = detect(GREY, mask=np.ones_like(keep), method=method)
    assert np.array_equal(everything.strips, detect(GREY, method=method).strips)


@METHODS
def test_an_image_that_is_all_missing_says_so(method):
    with pytest.warns(UserWarning, match="missing"):
        result = fem_strips.detect(np.full((12, 12), np.nan), method=method)
    assert len(result.strips) == 0 and np.isnan(result.smooth).all()


def test_channels_first_must_be_said():
    image = photograph(40, 50, colour=True)
    with pytest.raises(ValueError, match="channel_axis"):
        fem_strips.detect(np.moveaxis(image, 2, 0))
    first = fem_strips.detect(np.moveaxis(image, 2, 0), channel_axis=0)
    assert np.array_equal(np.moveaxis(first.smooth, 0, 2), fem_strips.detect(image).smooth)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (np.zeros((0, 0)), {}, "too small"),
        (np.zeros((1, 1)), {}, "too small"),
        (np.zeros((1, 100)), {}, "too small"),
        (np.zeros(9), {}, "2 axes"),
        (np.zeros((9, 9), complex), {}, "complex"),
        (np.broadcast_to(0, (10**6, 10**6)), {}, "more ranks.*scale.*ignore_memory_limit"),
        (GREY, {"mask": GREY.T}, "mask"),
        (GREY, {"value_range": (3, 3)}, "value_range"),
        (GREY, {"scale": 2}, "scale"),
        (GREY, {"channel_axis": 0}, "channel_axis"),
        (GREY, {"callback": 3}, "callback"),
        (GREY, {"comm": "world"}, "comm"),
    ],
)
def test_bad_input_is_named(image, options, words):
    with pytest.raises(ValueError, match=words):
        fem_strips.detect(image, **options)


def test_scale_gives_results_in_the_originals_coordinates():
    result = fem_strips.detect(square().repeat(4, axis=0).repeat(4, axis=1), scale=0.25)
    assert result.edges.shape == result.smooth.shape == (160, 200) and result.cut.shape == (
        159,
        199,
    )
    assert centres(result.strips).min(axis=0) == pytest.approx([47.5, 39.5], abs=0.1)
    assert result.segments.max(axis=(0, 1)) == pytest.approx([139.5, 119.5], abs=0.1)
    assert np.flatnonzero(result.edges[80]).tolist() == [48, 140] and result.cut[80, 47]


def test_a_detector_remembers_nothing_of_earlier_images(detect):
    detect(GREY[::-1], method="balls", alpha=30)
    detect(GREY[::-1])
    assert agreement(detect(GREY).strips, fem_strips.detect(GREY).strips, 1e-6) == 1
    with pytest.raises(ValueError, match="shape"):
        detect(GREY.T)


def test_a_detector_that_is_dropped_frees_its_arrays():
    detector = fem_strips.Detector(GREY.shape)
    detector(GREY)
    operator = weakref.ref(detector._workspace.smoother.operator)
    del detector
    gc.collect()
    assert operator() is None


def test_a_label_image_keeps_every_boundary():
    edges = fem_strips.detect(np.arange(16).reshape(4, 4).repeat(20, 0).repeat(20, 1)).edges
    assert edges[10::20].sum() == edges[:, 10::20].sum() == 12


@pytest.mark.parametrize(
    ("image", "outlier"), [(square() / 255, 90), (square().astype(np.uint16) + 300, 65535)]
)
def test_a_hot_pixel_is_reported_and_hides_nothing(image, outlier):
    image = np.pad(image, (0, 60), mode="edge")
    image[80, 80] = outlier
    result = fem_strips.detect(image)
    assert result.reading == {"repaired": 1} and result.image[80, 80] == outlier
    assert result.edges[:40, :50].sum() == result.edges.sum() > 70
