"""Which points lie in the footprints around strips."""

import numpy as np

from fem_strips.geometry.strips import SLACK, Footprint, positions
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.bins import Bins, near
from fem_strips.runtime.kernels import inline, kernel


@inline
def contains(footprint: Footprint, cos: float, sin: float, dx: float, dy: float) -> bool:
    """Whether the offset (dx, dy) from a centre lies in the closed footprint."""
    along, across = footprint.along * (1 + SLACK), footprint.across * (1 + SLACK)
    if footprint.is_disc:
        return dx * dx + dy * dy <= along * along
    return abs(dx * cos + dy * sin) <= along and abs(dy * cos - dx * sin) <= across


def inside(bins: Bins, strips: Array, footprint: Footprint) -> Bools:
    """Which of the binned points lie in the footprint around any of the strips."""
    angle, scale = np.array(strips["angle"]), np.array(strips["scale"], float)
    return _inside(bins, positions(strips), angle, scale, footprint, footprint.radius)


@kernel
def _inside(
    bins: Bins, centres: Floats, angle: Floats, scale: Floats, footprint: Footprint, radius: float
) -> Bools:
    hit = np.zeros(len(bins.points), np.bool_)
    found = np.empty(len(hit), np.int32)
    for i in range(len(centres)):
        x, y, cos, sin = centres[i, 0], centres[i, 1], np.cos(angle[i]), np.sin(angle[i])
        for k in range(near(bins, x, y, radius * scale[i], found)):
            j = found[k]
            dx, dy = (bins.points[j, 0] - x) / scale[i], (bins.points[j, 1] - y) / scale[i]
            hit[j] |= contains(footprint, cos, sin, dx, dy)
    return hit
