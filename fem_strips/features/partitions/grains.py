"""The rule for `feature="grains"`: regions that tile the `Picture` and differ in intensity.

The basins of a watershed of |∇u| merge while one constant fits two of them nearly as well as two
constants do. This is region merging for the piecewise constant Mumford–Shah model. If the borders
are etched, they come out as thin regions, which are then divided among the grains.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.etching import assign_to_nearest_grains, find_etched_lines
from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.morphology import watershed
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.revision import revise_borders
from fem_strips.features.partitions.scale import Smoothed, smooth_to_scale
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR, weighted_quantile
from fem_strips.regions.merging import BorderCosts, RegionGraph
from fem_strips.runtime.arrays import Floats, Ints

# The width of the smoothing, in feature sizes. Fitted by benchmarks/tune.py.
RELATIVE_WIDTH = 0.33
# The penalty for keeping a border, in variances within the grains. Fitted by benchmarks/tune.py.
BORDER_PENALTY = 10.0
# The least penalty, in variances of the whole picture. Without noise, it sets the faintest border.
MIN_BORDER_PENALTY = 0.01
# The greatest penalty, in variances of the whole picture. Fitted by benchmarks/tune.py.
MAX_BORDER_PENALTY = 0.46
# In an etched picture, a border without a line has this many times the penalty. It is more likely
# to come from uneven illumination, or from the blur beside a line.
UNETCHED_PENALTY_FACTOR = 10
# The intensity drifts within large grains, so the cost of merging them is discounted by this power
# of their thickness. Fitted by benchmarks/tune.py.
DRIFT_EXPONENT = 0.4
# That cost grows with this power of the border's length, since a long border is the more certain.
# Fitted by benchmarks/tune.py.
LENGTH_EXPONENT = 0.11
# A region whose volume over its surface is below this, in widths of the smoothing, is a sliver.
# Fitted by benchmarks/tune.py.
MIN_THICKNESS = 1.0
# How often the borders may move by a cell, after solving within the regions.
REVISIONS = 2


class _MergedBasins(NamedTuple):
    """The label of each node, the graph of those labels, and the penalty that they merged under."""

    labels: Ints
    regions: RegionGraph
    penalty: float


def find_grains(picture: Picture) -> InitialSegmentation:
    """Divide the nodes into grains. Collective."""
    field = picture.field
    smoothed = smooth_to_scale(picture, RELATIVE_WIDTH)
    flatness = smoothed.flatness()
    integrands = [flatness, *(flatness * picture.f)]
    costs = partial(_merging_costs, feature_size=smoothed.feature_size, dimension=field.dimension)
    labels, regions, penalty = _merge_basins(picture, smoothed, integrands, costs)

    own_intensities = field.spread_sums(labels, [picture.intensity(picture.f)]).means[:, 0]
    is_line = find_etched_lines(regions, regions.rows.with_ghosts(own_intensities), field.dimension)
    if regions.rows.total(is_line):
        # A line parts even grains of the same intensity, so no grains merge across one.
        unetched = regions.with_borders(~is_line[regions.pairs].any(axis=1))
        merged_into, _ = unetched.merge_cheapest(costs, UNETCHED_PENALTY_FACTOR * penalty)
        is_on_line = regions.at(is_line, labels)
        labels = assign_to_nearest_grains(field, regions.at(merged_into, labels), is_on_line)
        regions = field.region_graph(labels, integrands)
        grain_of_label = _absorb_slivers(regions, smoothed, costs)
        return InitialSegmentation(regions.at(grain_of_label, labels), smoothed.u, margins=None)

    revision = revise_borders(picture, labels, smoothed.u, smoothed.width, REVISIONS)
    # Moving the borders may have cut parts off the grains, or left slivers.
    labels = field.component_labels(revision.labels)
    regions = field.region_graph(labels, integrands)
    group_of_label, groups = regions.merge_cheapest(costs, penalty)
    grain_of_label = groups.at(_absorb_slivers(groups, smoothed, costs), group_of_label)
    return InitialSegmentation(regions.at(grain_of_label, labels), revision.u, revision.margins)


def _merge_basins(
    picture: Picture, smoothed: Smoothed, integrands: list[Floats], costs: BorderCosts
) -> _MergedBasins:
    """Merge the basins of |∇u|, under a penalty that follows the variance within them. Collective.

    That variance grows as the basins merge, so the penalty is set anew until no more do.

    Args:
        picture: The data.
        smoothed: The smoothed data.
        integrands: The flatness, and then its product with each channel of the data.
        costs: The cost of removing each border.
    """
    sample = picture.sample
    basins = watershed(picture.field, smoothed.slope)
    regions = picture.field.region_graph(basins, integrands)

    sampled_basins = sample.take(basins).astype(int)
    sampled_u = sample.take(smoothed.u)
    flatness = integrands[0]
    weights = sample.weights * sample.take(flatness)
    min_penalty = MIN_BORDER_PENALTY * smoothed.deviation**2
    max_penalty = MAX_BORDER_PENALTY * smoothed.deviation**2

    basin_rows = regions.rows
    grain_of_basin = basin_rows.numbers
    while True:
        sampled_grains = basin_rows.at(grain_of_basin, sampled_basins)
        residuals = sampled_u - regions.at(_flat_means(regions), sampled_grains).T
        variance = weighted_quantile(np.square(residuals).sum(axis=0), weights)
        penalty = picture.coarseness * np.clip(BORDER_PENALTY * variance, min_penalty, max_penalty)
        merged_into, merged = regions.merge_cheapest(costs, penalty)
        if merged.rows.count == regions.rows.count:
            return _MergedBasins(basin_rows.at(grain_of_basin, basins), regions, penalty)
        grain_of_basin = regions.at(merged_into, grain_of_basin)
        regions = merged


def _absorb_slivers(regions: RegionGraph, smoothed: Smoothed, costs: BorderCosts) -> Ints:
    """Merge the regions that are too thin to resolve, and return the grain of each region."""
    min_thickness = MIN_THICKNESS * smoothed.width
    return regions.absorb(lambda each: each.sizes < min_thickness * each.perimeters, costs)


def _merging_costs(regions: RegionGraph, feature_size: float, dimension: int) -> Floats:
    """Estimate how much the squared misfit grows if a border goes, per unit of its area."""
    first_size, second_size = regions.sizes[regions.pairs.T]
    # By Ward's formula, the misfit grows by this size times the squared contrast.
    reduced_size = first_size * second_size / (first_size + second_size)
    thickness = reduced_size / regions.border_sizes / feature_size
    length = regions.border_sizes ** (1 / (dimension - 1)) / feature_size
    means = _flat_means(regions)[regions.pairs]
    squared_contrast = np.square(means[:, 0] - means[:, 1]).sum(axis=1)
    certainty = length**LENGTH_EXPONENT / (1 + thickness) ** DRIFT_EXPONENT
    costs: Floats = squared_contrast * thickness * certainty
    return costs


def _flat_means(regions: RegionGraph) -> Floats:
    """Return the (regions, channels) means of the data over flat places, which blur leaves alone.

    The graph holds the integrals of the flatness, and then of its product with each channel.
    """
    means: Floats = regions.sums[:, 2:] / regions.sums[:, 1:2].clip(MIN_DIVISOR)
    return means
