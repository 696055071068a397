"""Which points lie in the regions around strips."""

import numpy as np

from fem_strips.arrays import Array, Bools, Floats
from fem_strips.bins import Bins, near
from fem_strips.kernels import inline, kernel
from fem_strips.model.strips import SLACK, Region, positions


@inline
def contains(region: Region, cos: float, sin: float, dx: float, dy: float) -> bool:
    """Whether the offset (dx, dy) from a centre lies in the closed region."""
    along, across = region.along * (1 + SLACK), region.across * (1 + SLACK)
    if region.is_disc:
        return dx * dx + dy * dy <= along * along
    return abs(dx * cos + dy * sin) <= along and abs(dy * cos - dx * sin) <= across


def inside(bins: Bins, strips: Array, region: Region) -> Bools:
    """Which of the binned points lie in the region around any of the strips."""
    return _inside(bins, positions(strips), np.array(strips["angle"]), region, region.radius)


@kernel
def _inside(bins: Bins, centres: Floats, angle: Floats, region: Region, radius: float) -> Bools:
    hit = np.zeros(len(bins.points), np.bool_)
    found = np.empty(len(hit), np.int32)
    for i in range(len(centres)):
        x, y, cos, sin = centres[i, 0], centres[i, 1], np.cos(angle[i]), np.sin(angle[i])
        for k in range(near(bins, x, y, radius, found)):
            j = found[k]
            hit[j] |= contains(region, cos, sin, bins.points[j, 0] - x, bins.points[j, 1] - y)
    return hit
