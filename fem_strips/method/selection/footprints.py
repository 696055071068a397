"""The test of whether points lie in the footprint round a strip, such as the paper's set S.

One code serves both dimensions. A point in the plane has z = 0, so that a strip's rectangle is the
section of a plate's cylinder. Nothing here communicates.
"""

import numpy as np

from fem_strips.geometry.strips import SLACK, Footprint, headings, normals, positions
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near_in_space, point
from fem_strips.runtime.compiling.kernels import bare_kernel, inline

type Vector = tuple[float, float, float]


def inside(bins: Bins, strips: Array, footprint: Footprint) -> Bools:
    """Mark the binned points that lie in the footprint of any strip, enlarged by its scale."""
    centres = positions(strips)
    unit_normals = normals(headings(strips))
    scales = np.array(strips["scale"], float)
    is_inside = np.zeros(len(bins.points), bool)
    found = np.empty(len(is_inside), np.int32)
    _mark_inside(bins, centres, unit_normals, scales, footprint, footprint.radius, is_inside, found)
    return is_inside


@inline
def contains(
    footprint: Footprint, centre: Vector, normal: Vector, scale: float, at: Vector
) -> bool:
    """Tell whether the point `at` lies in one strip's closed footprint, enlarged by `scale`."""
    along = footprint.along * scale * (1 + SLACK)
    across = footprint.across * scale * (1 + SLACK)
    dx = at[0] - centre[0]
    dy = at[1] - centre[1]
    dz = at[2] - centre[2]
    # A disc has no normal, so the whole distance counts as tangential.
    normal_offset = 0.0 if footprint.is_disc else dx * normal[0] + dy * normal[1] + dz * normal[2]
    tangential_squared = dx * dx + dy * dy + dz * dz - normal_offset * normal_offset
    return abs(normal_offset) <= across and tangential_squared <= along * along


@bare_kernel
def _mark_inside(
    bins: Bins,
    centres: Floats,
    unit_normals: Floats,
    scales: Floats,
    footprint: Footprint,
    radius: float,
    is_inside: Bools,
    found: Ints,
) -> None:
    """Set `is_inside` for the points in any footprint. `found` is work space.

    The `radius` is the footprint's, since a kernel cannot read a property.
    """
    for strip in range(len(centres)):
        centre = point(centres, strip)
        normal = point(unit_normals, strip)
        scale = scales[strip]
        count = near_in_space(bins, centre[0], centre[1], centre[2], radius * scale, found)
        for k in range(count):
            j = found[k]
            is_inside[j] |= contains(footprint, centre, normal, scale, point(bins.points, j))
