"""Edge linking: two points are linked if each is the other's best continuation.

What is linked here has two ends, be it a point with a tangent, a segment or a curve. Item i has the
ends 2i and 2i + 1. So `end // 2` is the item, and `end ^ 1` is its other end. The links are held in
an array `partner`, which gives for each end the end that it is linked to, or FREE.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import bare_kernel

FREE = -1  # The partner of an end that is linked to nothing.
MIN_LINK_COSINE = 0.6  # Between a link and the tangent at either of its points.


class Runs(NamedTuple):
    """Linked items in the order of a walk. Run k is `entries[starts[k]:starts[k + 1]]`."""

    entries: Ints  # The end through which the walk enters each item.
    starts: Ints
    is_closed: Bools  # For each run.

    def only(self, is_kept: Bools) -> "Runs":
        """Return the runs that `is_kept` marks."""
        sizes = np.diff(self.starts)
        entries = self.entries[is_kept.repeat(sizes)]
        starts = np.concatenate([[0], sizes[is_kept].cumsum()])
        return Runs(entries, starts, self.is_closed[is_kept])

    def run_at(self, indices: Ints) -> Ints:
        """Return the run that holds each of these indices into `entries`."""
        return np.searchsorted(self.starts, indices, side="right") - 1


def link(points: Floats, angle: Floats, reach: Floats) -> Ints:
    """Link the points that are each other's best continuation.

    Args:
        points: (n, 2) positions.
        angle: The direction of each point's tangent. End 2i + 1 faces that way, and 2i backwards.
        reach: How far each point looks for a continuation.

    Returns:
        The partner of each of the 2n ends, or FREE.
    """
    bins = sort_into_bins(points)
    choice = np.full(2 * len(angle), FREE)
    least_cost = np.full(len(choice), np.inf)
    nearby = np.empty(len(angle), np.int32)
    _choose_continuations(
        bins, np.cos(angle), np.sin(angle), np.array(reach), choice, least_cost, nearby
    )
    return mutual_choices(choice)


def mutual_choices(choice: Ints) -> Ints:
    """Keep the `choice` of each end that is chosen in return, and give all others FREE."""
    is_mutual = (choice != FREE) & (choice[choice] == np.arange(len(choice)))
    return np.where(is_mutual, choice, FREE)


def walk_links(partner: Ints) -> Runs:
    """Follow the links from item to item. Open runs come first, and then closed ones."""
    item_count = len(partner) // 2
    entries = np.empty(item_count, np.int64)
    starts = np.zeros(item_count + 1, np.int64)
    is_closed = np.zeros(item_count, bool)
    is_visited = np.zeros(item_count, bool)
    run_count = _fill_runs(partner, entries, starts, is_closed, is_visited)
    return Runs(entries, starts[: run_count + 1], is_closed[:run_count])


@bare_kernel
def _fill_runs(
    partner: Ints, entries: Ints, starts: Ints, is_closed: Bools, is_visited: Bools
) -> int:
    """Fill in the arrays of `Runs`, and return the number of runs. `is_visited` starts false."""
    visited_count = 0
    run_count = 0
    # The first pass starts only at free ends. Whatever it does not reach lies on a loop.
    for walks_loops in (False, True):
        for first in range(len(partner)):
            if is_visited[first // 2] or (partner[first] != FREE and not walks_loops):
                continue
            end = first
            while end != FREE and not is_visited[end // 2]:
                is_visited[end // 2] = True
                entries[visited_count] = end
                visited_count += 1
                end = partner[end ^ 1]
            is_closed[run_count] = walks_loops
            run_count += 1
            starts[run_count] = visited_count
    return run_count


@bare_kernel
def _choose_continuations(
    bins: Bins,
    cos: Floats,
    sin: Floats,
    reach: Floats,
    choice: Ints,
    least_cost: Floats,
    nearby: Ints,
) -> None:
    """Set each end's `choice` to the end of another point that is nearest and most in line, if any.

    `least_cost` starts as ∞ for each end, and `nearby` is work space.
    """
    points = bins.points
    for i in range(len(points)):
        for k in range(near(bins, points[i, 0], points[i, 1], reach[i], nearby)):
            j = nearby[k]
            dx = points[j, 0] - points[i, 0]
            dy = points[j, 1] - points[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            if distance == 0 or distance > reach[i]:
                continue
            along_own = dx * cos[i] + dy * sin[i]
            along_other = dx * cos[j] + dy * sin[j]
            cosine = min(abs(along_own), abs(along_other)) / distance
            cost = distance / cosine**2
            end = 2 * i + (along_own > 0)
            if cosine > MIN_LINK_COSINE and cost < least_cost[end]:
                least_cost[end] = cost
                choice[end] = 2 * j + (along_other < 0)
