"""A drawn scene whose edges are known, and how well a result finds them."""

from io import BytesIO

import numpy as np
from PIL import Image
from scipy.ndimage import distance_transform_edt
from skimage.segmentation import find_boundaries

SHAPE = 128, 152


def _parts(fine):
    y, x = (np.indices(np.multiply(SHAPE, fine)) + 0.5) / fine
    ellipse = np.hypot((x - 45) / 30, (y - 42) / 23) < 1
    wedge = (y < 112) & (x < 135) & (0.8 * x + y > 170)
    return np.array([ellipse, wedge])


ELLIPSE, WEDGE = _parts(4).reshape(2, SHAPE[0], 4, SHAPE[1], 4).mean(axis=(2, 4))
TRUTH = find_boundaries(_parts(1).any(axis=0), mode="inner")
Y, X = np.indices(SHAPE)
LIGHT = 80 + 0.25 * X + 0.15 * Y
CLEAN = LIGHT + 60 * ELLIPSE - 50 * WEDGE
COLOUR = np.dstack([CLEAN, 0.8 * LIGHT + 30 * WEDGE, 190 - 0.3 * Y - 45 * ELLIPSE])
CORNER = X - Y > 115  # It is far from both shapes.


def noisy(picture=CLEAN, deviation=2, seed=0):
    return picture + np.random.default_rng(seed).normal(0, deviation, picture.shape)


def eight_bits(picture):
    return np.rint(picture).clip(0, 255).astype(np.uint8)


def compressed(picture, quality):
    Image.fromarray(eight_bits(picture)).save(file := BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def score(edges, truth=TRUTH):
    """The lesser of recall and precision, within two pixels."""
    if not edges.any():
        return 0.0
    return min(
        (distance_transform_edt(~a)[b] <= 2).mean() for a, b in [(edges, truth), (truth, edges)]
    )
