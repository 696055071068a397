"""The rule for `feature="grains"`: regions that tile the `Picture` and differ in intensity.

The basins of a watershed of |∇u| merge while one constant fits two of them nearly as well as two
constants do. This is region merging for the piecewise constant Mumford–Shah model.
"""

from functools import partial

import numpy as np

from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.revision import revise_borders
from fem_strips.features.partitions.scale import Smoothed, smooth_to_scale
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR, weighted_quantile
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Floats, Ints

# The width of the smoothing, as a fraction of the picture's feature size.
RELATIVE_WIDTH = 0.33
# The penalty for keeping a border, in variances within the grains.
BORDER_PENALTY = 11.0
# The least penalty, in variances of the whole picture.
MIN_BORDER_PENALTY = 0.01
# The greatest penalty, in variances of the whole picture.
MAX_BORDER_PENALTY = 0.6
# The variance within the grains grows as basins merge, so the penalty is set this many times.
PENALTY_ROUNDS = 4
# An exponent above 1 favours the borders of large grains, whose means are the more certain.
SIZE_EXPONENT = 1.15
# A grain whose volume over its surface is below this, in widths of the smoothing, is a sliver.
MIN_THICKNESS = 0.8
# How often the borders may move by a cell, after solving within the regions.
REVISIONS = 2


def find_grains(picture: Picture) -> InitialSegmentation:
    """Divide the nodes into grains. Collective."""
    field = picture.field
    smoothed = smooth_to_scale(picture, RELATIVE_WIDTH)
    flatness = smoothed.flatness()
    integrands = [flatness, *(flatness * picture.f)]
    labels, penalty = _merge_basins(picture, smoothed, integrands)
    revision = revise_borders(picture, labels, smoothed.u, smoothed.width, REVISIONS)

    # Moving the borders may have cut parts off the grains, or left slivers.
    labels, _ = field.components(revision.labels)
    costs = partial(_merging_costs, feature_size=smoothed.feature_size)
    group_of_label, regions = field.region_graph(labels, integrands).merge_cheapest(costs, penalty)
    min_thickness = MIN_THICKNESS * smoothed.width
    grain_of_group = regions.absorb(
        lambda each: each.sizes < min_thickness * each.perimeters, costs
    )
    return InitialSegmentation(grain_of_group[group_of_label][labels], revision.u, revision.margins)


def _merge_basins(
    picture: Picture, smoothed: Smoothed, integrands: list[Floats]
) -> tuple[Ints, float]:
    """Merge the basins of |∇u|, under a penalty that follows the variance within them. Collective.

    Args:
        picture: The data.
        smoothed: The smoothed data.
        integrands: The flatness, and then its product with each channel of the data.

    Returns:
        The label of each node, and the last penalty.
    """
    sample = picture.sample
    basins = picture.field.watershed(smoothed.slope)
    regions = picture.field.region_graph(basins, integrands)
    costs = partial(_merging_costs, feature_size=smoothed.feature_size)

    sampled_basins = sample.take(basins).astype(int)
    sampled_u = sample.take(smoothed.u)
    weights = sample.weights * sample.take(integrands[0])
    min_penalty = MIN_BORDER_PENALTY * smoothed.deviation**2
    max_penalty = MAX_BORDER_PENALTY * smoothed.deviation**2

    grain_of_basin: Ints = np.arange(len(regions.sums))
    for _ in range(PENALTY_ROUNDS):
        residuals = sampled_u - _flat_means(regions)[grain_of_basin[sampled_basins]].T
        variance = weighted_quantile(np.square(residuals).sum(axis=0), weights)
        penalty = picture.coarseness * np.clip(BORDER_PENALTY * variance, min_penalty, max_penalty)
        merged_into, regions = regions.merge_cheapest(costs, penalty)
        grain_of_basin = merged_into[grain_of_basin]
    return grain_of_basin[basins], penalty


def _merging_costs(regions: RegionGraph, feature_size: float) -> Floats:
    """Estimate how much the squared misfit grows if a border goes, per unit of its area."""
    a, b = regions.sizes[regions.pairs.T]
    thickness = a * b / (a + b) / regions.border_sizes / feature_size
    means = _flat_means(regions)[regions.pairs]
    squared_contrast = np.square(means[:, 0] - means[:, 1]).sum(axis=1)
    costs: Floats = thickness**SIZE_EXPONENT * squared_contrast
    return costs


def _flat_means(regions: RegionGraph) -> Floats:
    """Return the (regions, channels) means of the data over flat places, which blur leaves alone.

    The graph holds the integrals of the flatness, and then of its product with each channel.
    """
    means: Floats = regions.sums[:, 2:] / regions.sums[:, 1:2].clip(MIN_DIVISOR)
    return means
