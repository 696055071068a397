"""Which points lie in the footprints around strips or plates."""

import numpy as np

from fem_strips.geometry.strips import SLACK, Footprint, headings, normals, positions
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.bins import Bins, near_in_space, point
from fem_strips.runtime.compiling.kernels import inline, kernel

type Vector = tuple[float, float, float]


@inline
def contains(
    footprint: Footprint, centre: Vector, normal: Vector, scale: float, at: Vector
) -> bool:
    """Whether the point `at` lies in the closed footprint, enlarged by `scale`."""
    along, across = footprint.along * scale * (1 + SLACK), footprint.across * scale * (1 + SLACK)
    dx, dy, dz = at[0] - centre[0], at[1] - centre[1], at[2] - centre[2]
    off = 0.0 if footprint.is_disc else dx * normal[0] + dy * normal[1] + dz * normal[2]
    return abs(off) <= across and dx * dx + dy * dy + dz * dz - off * off <= along * along


def inside(bins: Bins, strips: Array, footprint: Footprint) -> Bools:
    """Which of the binned points lie in the footprint around any of the strips."""
    normal, scale = normals(headings(strips)), np.array(strips["scale"], float)
    return _inside(bins, positions(strips), normal, scale, footprint, footprint.radius)


@kernel
def _inside(
    bins: Bins, centres: Floats, normals: Floats, scale: Floats, footprint: Footprint, radius: float
) -> Bools:
    hit = np.zeros(len(bins.points), np.bool_)
    found = np.empty(len(hit), np.int32)
    for i in range(len(centres)):
        centre, normal = point(centres, i), point(normals, i)
        for k in range(
            near_in_space(bins, centre[0], centre[1], centre[2], radius * scale[i], found)
        ):
            j = found[k]
            hit[j] |= contains(footprint, centre, normal, scale[i], point(bins.points, j))
    return hit
