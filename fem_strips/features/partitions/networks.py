"""The rule for `feature="network"`: cells with dark or bright lines between them.

The intensity of the `Picture` is taken as a height whose ridges are the lines. The basins of its
watershed merge across those ridges that are faint beside the contrast and the noise.
"""

from functools import partial

import numpy as np

from fem_strips.features.partitions.initial_segmentation import (
    InitialSegmentation,
    margins_to_ridge,
)
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.scale import Smoothed, smooth_to_scale
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Floats

# The width of the smoothing, as a fraction of the picture's feature size.
RELATIVE_WIDTH = 0.52
# Fine detail is what a further smoothing removes that is this many times as wide.
DETAIL_WIDTH = 3
# A line stays if it rises this many standard deviations of the picture above the level halfway
# between the picture's mean and that of the higher of its two cells.
MIN_LINE_HEIGHT = 0.87
# It also stays if it rises this many times the noise above that cell.
MIN_SIGNAL_TO_NOISE = 6.0
# The least size of a cell, in squares or cubes of the feature size.
MIN_CELL_SIZE = 8.0


def find_network(picture: Picture) -> InitialSegmentation:
    """Divide the nodes into the cells of a network of lines. Collective."""
    field = picture.field
    smoothed = smooth_to_scale(picture, RELATIVE_WIDTH)
    height, noise = _line_height(picture, smoothed)
    basins = field.watershed(height)
    regions = field.region_graph(basins, [height], lambda edges: [height[edges].max(axis=1)])

    costs = partial(_prominences, noise=noise)
    group_of_basin, regions = regions.merge_cheapest(costs, picture.coarseness**0.5)
    min_size = MIN_CELL_SIZE * picture.coarseness * smoothed.feature_size**field.dimension
    cell_of_group = regions.absorb(lambda each: each.sizes < min_size, costs)
    labels = cell_of_group[group_of_basin][basins]
    return InitialSegmentation(labels, smoothed.u, partial(margins_to_ridge, field, height))


def _line_height(picture: Picture, smoothed: Smoothed) -> tuple[Floats, float]:
    """Turn the intensity into a height whose ridges are the lines, dark or bright. Collective.

    Returns:
        The height, with the mean 0 and the standard deviation 1, and the size of its noise.
    """
    sample = picture.sample
    height = sample.detrend_field(picture.intensity(smoothed.u))
    # Lines are narrower than cells, so they are the long tail of the fine detail.
    detail = sample.take(height - picture.field.smooth(height, DETAIL_WIDTH * smoothed.width))
    skew = sample.mean(detail**3)
    deviation = sample.mean(sample.take(height) ** 2) ** 0.5 or 1.0
    height *= np.float32(np.copysign(1 / deviation, skew))
    return height, smoothed.noise_slope * smoothed.width / deviation


def _prominences(regions: RegionGraph, noise: float) -> Floats:
    """Rate how far the line on each border stands out, where 1 is just enough for it to stay."""
    line = regions.border_means[:, 0]
    higher_cell = regions.means[regions.pairs, 0].max(axis=1)
    against_contrast = (line - higher_cell / 2) / MIN_LINE_HEIGHT
    against_noise = (line - higher_cell) / (MIN_SIGNAL_TO_NOISE * noise)
    return np.asarray(np.maximum(against_contrast, against_noise))
