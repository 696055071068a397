"""The sizes of the voxels that are tried for a solid field, and the box that they fill.

The first voxels are a few of the field's cells wide. Each size divides the mesh size, and the last
is the smallest that the memory and the size of the field allow.
"""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.lattice import MAX_SLAB_ASPECT
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Bools, Floats

# The first voxels are at most so many cells wide, and each try shrinks them by about this factor.
MAX_CELLS_PER_VOXEL = 3
REFINEMENT = 2**0.5
# Refinement is given up at the greatest of these numbers of voxels: in all, for each triangle of
# the borders, and for each cube of the mesh size.
VOXEL_ALLOWANCE = 2**24
VOXEL_ALLOWANCE_PER_TRIANGLE = 30
VOXEL_ALLOWANCE_PER_CUBE = 64
# A level is found on up to so many parts of a cell along each edge.
MAX_TRIANGLES_PER_CELL_EDGE = 8
# Borders that lie in cells below the median have at most so many triangles for each median cell
# that the box has room for, since only half of all cells are below it.
MAX_TRIANGLES_PER_MEDIAN_CELL = 0.5
# A region with fewer triangles may be noise round one node, which says nothing of the cells.
MIN_TYPICAL_TRIANGLES = 100
# A voxel's longest side is at most so many times its shortest.
MAX_ASPECT_RATIO = 1.4
# The voxels shrink by this factor at a time, until they are near enough to cubes.
FITTING_FACTOR = 1.05
# The box is grown by so many voxels on a side that a curved boundary would graze.
MARGIN = 2
# A voxel may exceed its size by this fraction, so that rounding does not add a layer of voxels.
SIZE_TOLERANCE = 1e-7


class Bounds(NamedTuple):
    """The (2, 3) corners of the borders' bounding box, and which of its sides have flat facets."""

    corners: Floats
    is_flat: Bools

    def margins(self, size: float) -> Floats:
        """Return what must be added to the corners, for a box of voxels of this size."""
        return np.where(self.is_flat, 0.0, [[-MARGIN * size], [MARGIN * size]])

    def counts(self, size: float) -> list[int]:
        """Return along each axis the number of voxels that are near cubes of at most this size."""
        extent = np.ptp(self.corners + self.margins(size), axis=0)
        while True:
            counts = np.ceil(extent / size * (1 - SIZE_TOLERANCE))
            sides = extent / counts
            if sides.max() <= MAX_ASPECT_RATIO * sides.min():
                return [int(count) for count in counts]
            size /= FITTING_FACTOR


def voxel_sizes_to_try(
    bounds: Bounds, triangle_count: int, cell_width: float, size: float, max_voxels: int
) -> list[float]:
    """List the ever smaller sizes of voxels to try, each of which divides the lattice's cubes."""
    thickness = float(np.ptp(bounds.corners, axis=0).min())
    cube_side = min(size, MAX_SLAB_ASPECT * thickness)

    def voxel_count(parts: int) -> int:
        return math.prod(bounds.counts(cube_side / parts))

    if voxel_count(1) > max_voxels:
        raise ValueError(
            f"a size of {size:g} needs more than {max_voxels:,} voxels for this field: raise the "
            "size, or use region_tags on your own mesh, which needs no new one"
        )
    allowance = max(
        VOXEL_ALLOWANCE,
        VOXEL_ALLOWANCE_PER_TRIANGLE * triangle_count,
        VOXEL_ALLOWANCE_PER_CUBE * voxel_count(1),
    )
    limit = min(allowance, max_voxels)
    # A cube's side is at most twice the box's least side, so more parts than these cannot fit.
    possible_parts = range(1, 2 * math.ceil(math.cbrt(limit)))
    most_parts = bisect_right(possible_parts, limit, key=voxel_count)

    sizes = []
    parts = math.ceil(cube_side / (MAX_CELLS_PER_VOXEL * cell_width) * (1 - SIZE_TOLERANCE))
    while parts < most_parts:
        sizes.append(cube_side / parts)
        parts = max(parts + 1, round(REFINEMENT * parts))
    return [*sizes, cube_side / most_parts]


def estimate_cell_width(borders: Borders, bounds: Bounds, cell_volume: float) -> float:
    """Estimate the width of the field's cells at the borders.

    Triangles are smaller than the median cell if the cells were subdivided to find a level, or if
    the mesh is graded. They are taken to show the cells unless they are too many for the latter.
    """
    triangle_width = _typical_width(borders)
    median_cells = np.ptp(bounds.corners, axis=0).prod() / cell_volume
    if np.count_nonzero(borders.is_inner) <= MAX_TRIANGLES_PER_MEDIAN_CELL * median_cells:
        return triangle_width
    greatest_width = MAX_TRIANGLES_PER_CELL_EDGE * triangle_width
    return max(triangle_width, min(math.cbrt(cell_volume), greatest_width))


def _typical_width(borders: Borders) -> float:
    """Return the median, by area, of the greatest extent along an axis of the inner triangles.

    Those of small regions do not count. If no others are left, all triangles do.
    """
    labels = borders.sides.clip(0)
    is_large = np.bincount(labels.ravel()) >= MIN_TYPICAL_TRIANGLES
    is_counted = borders.is_inner & is_large[labels].all(axis=1)
    triangles = np.flatnonzero(is_counted | ~is_counted.any())
    widths = np.ptp(borders.points[borders.elements[triangles]], axis=1).max(axis=1)
    _, normals = borders.midpoints_and_normals(triangles)
    areas = np.linalg.norm(normals, axis=1)
    order = widths.argsort(kind="stable")
    median = areas[order].cumsum().searchsorted(areas.sum() / 2)
    return float(widths[order[median]])
