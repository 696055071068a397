"""How far the loose ends of curves are from the border of the domain."""

import numpy as np

from fem_strips.geometry.strips import SLACK
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel


def distances_to_walls(walls: Floats, tips: Floats, outward: Floats, gaps: Floats) -> Floats:
    """How far ahead of each tip one of the (n, 2, 2) `walls` lies; infinite beyond its gap."""
    longest = float(np.linalg.norm(walls[:, 1] - walls[:, 0], axis=1).max(initial=0))
    return _to_walls(sort_into_bins(walls.mean(axis=1)), walls, longest, tips, outward, gaps)


@kernel
def _to_walls(
    middles: Bins, walls: Floats, longest: float, tips: Floats, outward: Floats, gaps: Floats
) -> Floats:
    distance, found = np.full(len(tips), np.inf), np.empty(len(walls), np.int32)
    for i in range(len(tips)):
        (x, y), (cos, sin) = tips[i], outward[i]
        for j in found[: near(middles, x, y, gaps[i] + longest / 2, found)]:
            dx, dy = walls[j, 0, 0] - x, walls[j, 0, 1] - y
            run, rise = walls[j, 1, 0] - walls[j, 0, 0], walls[j, 1, 1] - walls[j, 0, 1]
            sine = cos * rise - sin * run
            ahead, share = (dx * rise - dy * run) / sine, (dx * sin - dy * cos) / sine
            if -SLACK <= share <= 1 + SLACK and 0 <= ahead <= gaps[i]:
                distance[i] = min(distance[i], ahead)
    return distance
