"""Join each edge point to the one that continues it on either side."""

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel

FREE = -1


def link(points: Floats, angle: Floats, reach: Floats) -> Ints:
    """Pair up the ends of points that are each other's best continuation within `reach`.

    Point i has end 2i behind it and end 2i + 1 ahead, along its tangent. The result holds each
    end's partner, or FREE. So from end e a curve goes on at `partner[e] ^ 1`.
    """
    return mutual(_best_ends(sort_into_bins(points), np.cos(angle), np.sin(angle), np.array(reach)))


def mutual(best: Ints) -> Ints:
    """The choices that are returned, and FREE for the others."""
    return np.where((best != FREE) & (best[best] == np.arange(len(best))), best, FREE)


@kernel
def _best_ends(bins: Bins, cos: Floats, sin: Floats, reach: Floats) -> Ints:
    points = bins.points
    best, lowest = np.empty(2 * len(points), np.int64), np.empty(2 * len(points))
    best[:], lowest[:] = FREE, np.inf
    found = np.empty(len(points), np.int32)
    for i in range(len(points)):
        for k in range(near(bins, points[i, 0], points[i, 1], reach[i], found)):
            j = found[k]
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            if distance == 0 or distance > reach[i]:
                continue
            ahead, beyond = dx * cos[i] + dy * sin[i], dx * cos[j] + dy * sin[j]
            straightness = min(abs(ahead), abs(beyond)) / distance
            cost = distance / straightness**2
            end = 2 * i + (ahead > 0)
            if straightness > 0.6 and cost < lowest[end]:
                lowest[end], best[end] = cost, 2 * j + (beyond < 0)
    return best


@kernel
def walk(partner: Ints) -> tuple[Ints, Ints, Bools]:
    """The runs of linked points: the ends that are entered, the starts, and which runs close."""
    count = len(partner) // 2
    entries, starts = np.empty(count, np.int64), np.zeros(count + 1, np.int64)
    is_closed, seen = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    done = runs = 0
    for closed in (False, True):  # What no loose end leads to is a loop.
        for first in range(len(partner)):
            if seen[first // 2] or (partner[first] != FREE and not closed):
                continue
            end = first
            while end != FREE and not seen[end // 2]:
                seen[end // 2], entries[done] = True, end
                end, done = partner[end ^ 1], done + 1
            is_closed[runs], starts[runs + 1] = closed, done
            runs += 1
    return entries, starts[: runs + 1], is_closed[:runs]
