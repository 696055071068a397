"""The rule by which the basins of a watershed merge into regions, in the plane and in space.

A border goes if it is weak on average, and then each small region joins a neighbour. Both steps are
costs for the merging of a `RegionGraph`.
"""

from collections.abc import Callable

import numpy as np

from fem_strips.regions.closing.planar_graph import FULL_STRENGTH
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A border stays if it has this strength. All strengths are scaled to suit.
MIN_BORDER_STRENGTH = 1.0
# The mean along a short border is unsure, so longer ones go first. For a border of this size, in
# cells, half of the strength that it lacks counts. Fitted by benchmarks/tune.py.
HALF_TRUSTED_BORDER_SIZE = 3.0
# A region of fewer cells joins a neighbour, though never across a closed curve.
MIN_REGION_SIZE = 20.0
# Of its borders whose strengths differ by less than about this, it takes the longest.
TIE_BREAK = 1e-3
# A region need not wait for its turn to join a neighbour if it has at most this fraction of that
# one's size. A greater fraction saves rounds, but lets the regions of soft scans leak.
SIZE_RATIO = 0.3


def merge_basins(graph: RegionGraph, strengths: Callable[[RegionGraph], Floats]) -> Ints:
    """Merge basins across their weak borders, and then absorb the small regions. Collective.

    Args:
        graph: The basins, with sizes in cells. The one integral over each border is its strength.
        strengths: A function that gives the strength by which each border is judged. That is its
            `mean_strengths`, changed by whatever else is known of its two regions.

    Returns:
        The label of each basin's region. These are numbered in the order of their first basins.
    """

    def costs(graph: RegionGraph) -> Floats:
        excess = _trust(graph) * (strengths(graph) - MIN_BORDER_STRENGTH)
        return graph.jittered(excess)

    merged_into, merged = graph.merge_cheapest(costs, limit=0, size_ratio=SIZE_RATIO)
    absorbed_by = merged.absorb(_are_small, _weakest_first, SIZE_RATIO)
    return merged.at(absorbed_by, merged_into)


def mean_strengths(graph: RegionGraph) -> Floats:
    """Return the mean strength along each border."""
    return graph.border_means[:, 0]


def _are_small(graph: RegionGraph) -> Bools:
    return graph.sizes < MIN_REGION_SIZE


def _weakest_first(graph: RegionGraph) -> Floats:
    """Let the weakest border cost least, and keep any that only a closed curve makes so strong."""
    strength = mean_strengths(graph)
    has_closed_curve = strength >= 2 * FULL_STRENGTH
    return np.where(has_closed_curve, np.inf, strength - TIE_BREAK * _trust(graph))


def _trust(graph: RegionGraph) -> Floats:
    """Return how sure each border's mean strength is, which rises from 0 to 1 with its size."""
    return graph.border_sizes / (graph.border_sizes + HALF_TRUSTED_BORDER_SIZE)
