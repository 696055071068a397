"""The mean normal of each border in a window, and whether the borders there are flat."""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.staircase.surfels import Surfels
from fem_strips.meshing.solid.vectors import ZERO, plus, row, set_row, square, times
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine

# The border between two regions is flat if the mean of its unit normals is at least this long.
MIN_BORDER_FLATNESS = 0.8
# The same for all borders of one region. A wedge of 90° passes this test, and a thin layer fails.
MIN_REGION_FLATNESS = 0.6
# A border grazes a side of the box if the cosine between their normals is greater than this.
MAX_SIDE_COSINE = 0.8
# So many borders meet at a point between four regions.
MAX_BORDERS = 6


class BorderSums(NamedTuple):
    """A buffer with a row for each border. Only as many are in use as `sum_by_border` says.

    Attributes:
        sides: The labels behind and ahead of the border.
        normals: The sum of its surfels' normals, times their areas.
        areas: The sum of their areas.
    """

    sides: Ints
    normals: Floats
    areas: Floats

    @classmethod
    def empty(cls) -> "BorderSums":
        rows = MAX_BORDERS + 1
        return cls(np.empty((rows, 2), np.int32), np.empty((rows, 3)), np.empty(rows))


@exact_subroutine
def sum_by_border(surfels: Surfels, found: Ints, sums: BorderSums) -> int:
    """Add up some surfels, and return the number of their borders. It stops at one too many."""
    count = 0
    for surfel in found:
        border = _border_of(surfels, surfel, sums, count)
        if border == count:
            count += 1
            sums.sides[border, 0] = surfels.sides[surfel, 0]
            sums.sides[border, 1] = surfels.sides[surfel, 1]
            set_row(sums.normals, border, ZERO)
            sums.areas[border] = 0
        normal = times(surfels.areas[surfel], row(surfels.normals, surfel))
        set_row(sums.normals, border, plus(row(sums.normals, border), normal))
        sums.areas[border] += surfels.areas[surfel]
        if count > MAX_BORDERS:
            break
    return count


@exact_subroutine
def _border_of(surfels: Surfels, surfel: int, sums: BorderSums, count: int) -> int:
    """Return the row of a surfel's border among the first `count`, or `count` if it has none."""
    behind = surfels.sides[surfel, 0]
    ahead = surfels.sides[surfel, 1]
    for border in range(count):
        if sums.sides[border, 0] == behind and sums.sides[border, 1] == ahead:
            return border
    return count


@exact_subroutine
def are_flat(sums: BorderSums, count: int) -> bool:
    """Tell whether there is one flat border, or several that meet at wide angles."""
    for border in range(count):
        if square(row(sums.normals, border)) < (MIN_BORDER_FLATNESS * sums.areas[border]) ** 2:
            return False
        for label in sums.sides[border]:
            if not _is_thick(label, sums, count):
                return False
    return 0 < count <= MAX_BORDERS


@exact_subroutine
def grazes_side(sums: BorderSums, count: int, axis: int) -> bool:
    """Tell whether a border is nearly parallel to the sides of the box across an axis."""
    for border in range(count):
        if sums.normals[border, axis] ** 2 > MAX_SIDE_COSINE**2 * square(row(sums.normals, border)):
            return True
    return False


@exact_subroutine
def _is_thick(label: int, sums: BorderSums, count: int) -> bool:
    """Tell whether the borders of a region face much the same direction, unlike a thin layer's."""
    outward = ZERO
    area = 0.0
    for border in range(count):
        sign = 1.0 * (sums.sides[border, 0] == label) - 1.0 * (sums.sides[border, 1] == label)
        outward = plus(outward, times(sign, row(sums.normals, border)))
        area += abs(sign) * sums.areas[border]
    return square(outward) >= (MIN_REGION_FLATNESS * area) ** 2
