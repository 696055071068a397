"""Drawn pictures of materials, with their true regions."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.segmentation import find_boundaries
from support import SHARED

import fem_strips


def detect(data, **options):
    is_image = np.ndim(data) == 2 or (np.shape(data)[2] == 3 and len(data) > 50)
    return (fem_strips.detect if is_image else fem_strips.detect_volume)(data, **options)


def shared(pattern):
    if not (paths := sorted(SHARED.glob(pattern))):
        pytest.skip(f"there is no ../shared/data/{pattern}")
    return paths


def places(shape):
    return np.moveaxis(np.indices(shape), 0, -1)


def distance(shape, centre):
    return np.linalg.norm(places(shape) - centre, axis=-1)


def grains(count, shape, seed=0):
    sites = np.random.default_rng(seed).random((count, len(shape))) * shape
    return 1 + KDTree(sites).query(places(shape))[1]


def blobs(shape, size, share, seed=0):
    """1 on this share of the picture, and 0 elsewhere."""
    waves = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size)
    return 1 * (waves > np.quantile(waves, 1 - share))


def mixture(shape, count, size=6):
    """So many phases, from 0, each of which touches all others."""
    noises = np.random.default_rng(0).normal(size=(count, *shape))
    return np.argmax([ndimage.gaussian_filter(each, size) for each in noises], axis=0)


def balls(shape, count, radius):
    """Each overlaps another a little, on a ground of 0."""
    centres = []
    for centre in radius + np.random.default_rng(1).random((2000, len(shape))) * np.subtract(
        shape, 2 * radius
    ):
        gaps = sorted(np.linalg.norm(centre - other) / radius for other in centres) or [1.8]
        if 1.75 < gaps[0] < 1.95 and min(gaps[1:], default=3) > 2.4 and len(centres) < count:
            centres.append(centre)
    gap, nearest = KDTree(centres).query(places(shape))
    return (1 + nearest) * (gap < radius)


def imaged(values, blur=0.7, noise=4.0, axes=None):
    blurred = ndimage.gaussian_filter(1.0 * values, blur, axes=axes)
    return blurred + np.random.default_rng(0).normal(0, noise, values.shape)


def shaded(labels):
    return np.random.default_rng(0).permutation(np.linspace(30, 225, labels.max() + 1))[labels]


def etched(labels):
    return 200.0 - 120 * find_boundaries(labels)


def overlaps(found, truth):
    """For each true region but 0, its best intersection over union with a found one."""
    counts = np.zeros((truth.max() + 1, found.max() + 1))
    np.add.at(counts, (truth, found), 1)
    unions = counts.sum(axis=1, keepdims=True) + counts.sum(axis=0) - counts
    return (counts / unions.clip(1))[1:, 1:].max(axis=1)
