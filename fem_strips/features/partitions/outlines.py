"""A minimum graph cut that tells bright from dark by the steps between them.

It serves where the two have overlapping intensities, so that no threshold would do. The nodes of
the cut are the basins of a watershed of |∇u|, which `phases` and `foreground` supply.
"""

import numpy as np

from fem_strips.features.partitions.bins import LocalMeans
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.scale import Smoothed
from fem_strips.regions.minimum_cut import minimum_cut
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The cost of a unit area of outline that follows no step in the data, at a coarseness of 1.
# Fitted by benchmarks/tune.py.
GAP_COST = 2.0
# The weight of the gain from a basin that is brighter than its surroundings.
# Fitted by benchmarks/tune.py.
INTENSITY_WEIGHT = 0.1
# The radius of those surroundings, in widths of the smoothing. Fitted by benchmarks/tune.py.
SURROUNDINGS_RADIUS = 20.0


def bright_basins(
    picture: Picture, smoothed: Smoothed, basins: Ints, intensity: Floats, outline_slope: float
) -> Bools:
    """Choose the set of basins whose outline follows steps up into it. Collective.

    A gap in a step costs only its length, so the set does not leak through it.

    Args:
        picture: The data.
        smoothed: The smoothed data.
        basins: The basin of each node.
        intensity: The smoothed data as one channel.
        outline_slope: The slope from which a step counts as an outline.

    Returns:
        For each node, whether its basin is on the bright side. One without data is not.
    """
    field = picture.field

    def cost_and_rise(edges: Ints) -> list[Floats]:
        """Give the cost of an outline across each edge, and the intensity's rise along it."""
        first, second = edges.T
        rise = (intensity[second] - intensity[first]) / field.edge_lengths(edges) / outline_slope
        slope = np.maximum(smoothed.slope[first], smoothed.slope[second])
        relative_slope = (slope / outline_slope).clip(1e-3)
        on_step = 1 / (1 + relative_slope**-4)  # A soft threshold, from 0 to 1.
        cost = picture.coarseness * GAP_COST * (1 - on_step)
        return [cost, on_step * rise / np.sqrt(relative_slope)]

    regions = field.region_graph(basins, [intensity, *field.coordinates()], cost_and_rise)
    _areas, costs, rises = regions.border_sums.T

    # The rise into a set is the sum of the rises into its basins, since inner borders cancel.
    gains = regions.sum_round_regions(np.outer(rises, [-1, 1]))

    local_means = LocalMeans(field, SURROUNDINGS_RADIUS * smoothed.width)
    rows = regions.rows
    own_centroids = regions.means[rows.own, 1:].T
    surroundings = rows.with_ghosts(local_means.of(intensity, field.graph.present, own_centroids))
    contrasts = regions.means[:, 0] - surroundings
    gains += INTENSITY_WEIGHT / (smoothed.width * smoothed.deviation) * contrasts * regions.sizes
    return regions.at(minimum_cut(rows, regions.pairs, costs, gains), basins)
