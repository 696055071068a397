"""The rule for `feature="network"`: cells with dark or bright lines between them.

The intensity of the `Picture` is taken as a height whose ridges are the lines. The basins of its
watershed merge across each ridge that does not rise above them all along its length. That tells a
line from the ridges of a texture, which run from one grain of it to the next.
"""

from functools import partial

import numpy as np

from fem_strips.features.partitions.initial_segmentation import (
    InitialSegmentation,
    margins_to_ridge,
)
from fem_strips.features.partitions.morphology import watershed
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.scale import Smoothed, smooth_to_scale
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The width of the smoothing, in feature sizes. Fitted by benchmarks/tune.py.
RELATIVE_WIDTH = 0.52
# Fine detail is what a smoothing removes that is this many times as wide, and so spans a line.
DETAIL_WIDTH = 3
# The low stretches of a ridge lie this many of its standard deviations below its mean height.
# Fitted by benchmarks/tune.py.
LOW_STRETCH_DEVIATIONS = 1.5
# The least prominence of a line, in standard deviations of the picture.
# Fitted by benchmarks/tune.py.
MIN_PROMINENCE = 0.23
# The least size of a cell, in squares or cubes of the feature size. Fitted by benchmarks/tune.py.
MIN_CELL_SIZE = 8.0
# The line between a tiny cell and a large one needs this fraction of the mean prominence of their
# outlines. The gaps in a drawn texture stay below it, and true cells above.
MIN_RELATIVE_PROMINENCE = 0.7
# That fraction falls by a factor of e as the ratio of the two cells' sizes grows by this much. With
# less, a drawn texture cuts the corners off its cell.
SMALL_SIZE_RATIO = 0.3


def find_network(picture: Picture) -> InitialSegmentation:
    """Divide the nodes into the cells of a network of lines. Collective."""
    field = picture.field
    smoothed = smooth_to_scale(picture, RELATIVE_WIDTH)
    height = _line_height(picture, smoothed)

    def ridge_moments(edges: Ints) -> list[Floats]:
        ridge = height[edges].max(axis=1).astype(float)
        return [ridge, ridge**2]

    basins = watershed(field, height)
    regions = field.region_graph(basins, [height], ridge_moments)
    min_prominence = MIN_PROMINENCE * picture.coarseness**0.5
    min_size = MIN_CELL_SIZE * picture.coarseness * smoothed.feature_size**field.dimension
    labels = regions.at(_merge_basins(regions, min_prominence, min_size), basins)
    return InitialSegmentation(labels, smoothed.u, partial(margins_to_ridge, field, height))


def _line_height(picture: Picture, smoothed: Smoothed) -> Floats:
    """Turn the intensity into a height whose ridges are the lines, dark or bright. Collective.

    The height has the mean 0 and the standard deviation 1.
    """
    sample = picture.sample
    intensity = picture.intensity(smoothed.u)
    intensity = intensity - sample.polynomial_at_nodes(sample.fit_trend(intensity))
    deviation = sample.mean(sample.take(intensity) ** 2) ** 0.5 or 1.0
    sign = 1 if _are_lines_bright(picture, intensity, smoothed.width) else -1
    return intensity * np.float32(sign / deviation)


def _are_lines_bright(picture: Picture, intensity: Floats, width: float) -> bool:
    """Tell whether the lines are brighter than the cells, by two signs of a network. Collective.

    Lines are narrower than cells, so they are the long tail of the fine detail. That decides where
    they are thin. A gamma can reverse the skewness of broad lines, but not the second sign: the
    lines hang together, and cut the other half of the picture apart.
    """
    field = picture.field
    sample = picture.sample
    detail = sample.take(intensity - field.smooth(intensity, DETAIL_WIDTH * width))
    skewness = sample.mean(detail**3) / max(sample.mean(detail**2) ** 1.5, MIN_DIVISOR)
    is_bright = intensity > sample.quantile(sample.take(intensity))
    dark_connectivity, bright_connectivity = _connectivities(field, is_bright)
    return skewness + bright_connectivity - dark_connectivity > 0


def _connectivities(field: NodalField, is_marked: Bools) -> tuple[float, float]:
    """Return the chance that two unmarked nodes are connected, and two marked ones. Collective."""
    labels = field.component_labels(is_marked + np.int32(1))
    rows, sums = field.spread_sums(labels, [~is_marked, is_marked])
    _, unmarked_sizes, marked_sizes = sums.T

    def connectivity(sizes: Floats) -> float:
        return rows.total(sizes**2) / max(rows.total(sizes) ** 2, MIN_DIVISOR)

    return connectivity(unmarked_sizes), connectivity(marked_sizes)


def _merge_basins(basins: RegionGraph, min_prominence: float, min_size: float) -> Ints:
    """Merge across faint ridges, and then take in small cells and gaps in a texture. Collective.

    Returns:
        For each basin, the label of the cell that it is part of.
    """
    cell_of_basin, cells = basins.merge_cheapest(_prominences, min_prominence)
    absorbed_by = cells.absorb(lambda each: each.sizes < min_size, _prominences)
    cell_of_basin = cells.at(absorbed_by, cell_of_basin)
    cells = cells.contracted(absorbed_by)
    merged_into, _ = cells.merge_cheapest(_relative_prominences, MIN_RELATIVE_PROMINENCE)
    return cells.at(merged_into, cell_of_basin)


def _prominences(regions: RegionGraph) -> Floats:
    """Measure how far the low stretches of each border's ridge rise above its two regions."""
    mean, mean_square = regions.border_means.T
    deviation = np.sqrt((mean_square - mean**2).clip(0))
    floor = regions.means[regions.pairs, 0].mean(axis=1)
    prominences: Floats = mean - LOW_STRETCH_DEVIATIONS * deviation - floor
    return prominences


def _relative_prominences(regions: RegionGraph) -> Floats:
    """Compare each border's prominence with that of the whole outlines of its two regions.

    A coarse texture encloses gaps, which are far smaller than their cell and have fainter outlines.
    The result is raised for regions of like size, since a faint line between those is still a line.
    """
    pairs = regions.pairs
    prominences = _prominences(regions)
    integrals = prominences.clip(0) * regions.border_sizes
    outline_integrals = regions.sum_round_regions(integrals[:, None])
    of_outlines = outline_integrals[pairs].sum(axis=1) / regions.perimeters[pairs].sum(axis=1)

    sizes = regions.sizes[pairs]
    size_ratios = sizes.min(axis=1) / sizes.max(axis=1)
    expected = of_outlines * np.exp(-size_ratios / SMALL_SIZE_RATIO)
    relative: Floats = prominences / expected.clip(MIN_DIVISOR)
    return relative
