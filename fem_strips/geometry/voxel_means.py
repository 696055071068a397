"""The mean of a grid's values over each of some cells, weighted by the exact overlaps.

Within a voxel the data are linear, with the voxel's value as their mean, as in finite volume
methods. So a cell that covers parts of few voxels still gets a ramp right, and a step stays sharp.

The overlaps come from the cell's surface, by the divergence theorem, as in the accumulation buffers
that draw fonts. Each triangle is cut into its pieces in single voxels. A piece adds the volume that
lies beyond it along x, with the sign of its normal, so that only the cell's inside remains.

Positions count in voxels, and voxel (slice, row, column) reaches from (column, row, slice) to one
more along each axis. An image is a volume of one slice, and its cells are prisms.
"""

import numpy as np

from fem_strips.geometry.cell_shapes import SHAPES, fan
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel

# An overlap of less than this fraction of a cell's greatest one is a rounding error.
MIN_OVERLAP = 1e-9
# The six faces of a voxel can each add a corner to a triangle. The rest is for rounding errors.
MAX_CORNERS = 16
# An overlap has its volume, and the integrals of x, y and z, counted from the voxel's centre.
MOMENT_COUNT = 4


def means_over_cells(values: Floats, corners: Floats) -> Floats:
    """Return the (cells, channels) means, with NaN for a cell that covers no finite value.

    Args:
        values: (rows, columns, channels), or (slices, rows, columns, channels).
        corners: The (cells, corners, d) positions of the cells' corners, in Basix's order.
    """
    _, corner_count, dimension = corners.shape
    polygons = SHAPES[dimension, corner_count].facets
    if dimension == 2:
        values = values[None]
        bottom = np.insert(corners, 2, 0, axis=2)
        top = np.insert(corners, 2, 1, axis=2)
        corners = np.concatenate([bottom, top], axis=1)
        polygons = tuple((a, b, b + corner_count, a + corner_count) for a, b in polygons)
    triangles = np.concatenate([fan(polygon, 3) for polygon in polygons])

    grid_size = values.shape[2::-1]
    starts = np.floor(corners.min(axis=1)).clip(0, grid_size).astype(np.int64)
    stops = np.ceil(corners.max(axis=1)).clip(0, grid_size).astype(np.int64)
    in_own_boxes = np.ascontiguousarray(corners - starts[:, None])
    return _means(np.ascontiguousarray(values), in_own_boxes, triangles, starts, stops - starts)


@kernel
def _means(values: Floats, corners: Floats, triangles: Ints, starts: Ints, sizes: Ints) -> Floats:
    """Average over each cell. Its `corners` count from the start of its box of voxels."""
    means = np.full((len(corners), values.shape[3]), np.nan)
    polygons = np.empty((5, MAX_CORNERS, 3))
    for cell in range(len(corners)):
        columns, rows, slices = sizes[cell]
        if columns * rows * slices == 0:
            continue
        # At first, a voxel has the moments of its overlap less those of the voxel before it in x.
        moments = np.zeros((slices, rows, columns + 1, MOMENT_COUNT))
        for triangle in triangles:
            for k in range(3):
                for axis in range(3):
                    polygons[0, k, axis] = corners[cell, triangle[k], axis]
            _add_triangle(polygons, moments)
        least_overlap = MIN_OVERLAP * _accumulate_along_rows(moments)
        for channel in range(values.shape[3]):
            means[cell, channel] = _mean(values[..., channel], starts[cell], moments, least_overlap)
    return means


@exact_subroutine
def _add_triangle(polygons: Floats, moments: Floats) -> None:
    """Cut the triangle in `polygons[0]` into slices, rows and voxels, and add each piece.

    The other `polygons` are for what is left of a slice and of a row, a piece, and scratch.
    """
    rest = polygons[0]
    in_slice = polygons[1]
    in_row = polygons[2]
    piece = polygons[3]
    scratch = polygons[4]
    slices, rows, row_length, _ = moments.shape
    # Each loop begins with what lies before the box. Only along x does that count.
    rest_count = 3
    for z in range(-1, slices):
        slice_count, rest_count = _cut_off(rest, rest_count, 2, z + 1, in_slice, scratch)
        if z < 0 or slice_count == 0:
            continue
        for y in range(-1, rows):
            row_count, slice_count = _cut_off(in_slice, slice_count, 1, y + 1, in_row, scratch)
            if y < 0 or row_count == 0:
                continue
            for x in range(-1, row_length - 1):
                count, row_count = _cut_off(in_row, row_count, 0, x + 1, piece, scratch)
                _add_piece(piece, count, (z, y, x), moments)
                if row_count == 0:
                    break


@exact_subroutine
def _cut_off(
    polygon: Floats, count: int, axis: int, limit: int, before: Floats, scratch: Floats
) -> tuple[int, int]:
    """Move the part of a convex `polygon` below a `limit` into `before`, and keep the rest.

    This is Sutherland and Hodgman's clipping. The polygon has `count` corners.

    Returns:
        The numbers of corners of the part and of the rest.
    """
    before_count = 0
    rest_count = 0
    for k in range(count):
        following = k + 1 if k + 1 < count else 0
        height = polygon[k, axis] - limit
        next_height = polygon[following, axis] - limit
        if height < 0:
            for i in range(3):
                before[before_count, i] = polygon[k, i]
            before_count += 1
        else:
            for i in range(3):
                scratch[rest_count, i] = polygon[k, i]
            rest_count += 1
        if (height < 0) != (next_height < 0):
            fraction = height / (height - next_height)
            for i in range(3):
                crossing = polygon[k, i] + fraction * (polygon[following, i] - polygon[k, i])
                before[before_count, i] = crossing
                scratch[rest_count, i] = crossing
            before_count += 1
            rest_count += 1
    for k in range(rest_count):
        for i in range(3):
            polygon[k, i] = scratch[k, i]
    return before_count, rest_count


@exact_subroutine
def _add_piece(piece: Floats, count: int, voxel: tuple[int, int, int], moments: Floats) -> None:
    """Add to the differences of `moments` those of the volume beyond a piece in this `voxel`."""
    slice_, row, column = voxel
    for k in range(1, count - 1):
        first_y = piece[k, 1] - piece[0, 1]
        first_z = piece[k, 2] - piece[0, 2]
        second_y = piece[k + 1, 1] - piece[0, 1]
        second_z = piece[k + 1, 2] - piece[0, 2]
        area = (first_y * second_z - first_z * second_y) / 2  # As seen along x.
        # The midpoints of a triangle's sides integrate quadratic functions exactly.
        weight = area / 3
        for start, end in (0, k), (k, k + 1), (k + 1, 0):
            x = (piece[start, 0] + piece[end, 0]) / 2 - (column + 0.5)
            y = (piece[start, 1] + piece[end, 1]) / 2 - (row + 0.5)
            z = (piece[start, 2] + piece[end, 2]) / 2 - (slice_ + 0.5)
            whole = (1.0, 0.0, y, z)  # Of a line along x through a whole voxel.
            length = 0.5 - x
            partial = (length, (0.25 - x * x) / 2, length * y, length * z)
            for i in range(MOMENT_COUNT):
                moments[slice_, row, column + 1, i] += weight * whole[i]
                if column >= 0:
                    moments[slice_, row, column, i] += weight * partial[i]
                    moments[slice_, row, column + 1, i] -= weight * partial[i]


@exact_subroutine
def _accumulate_along_rows(moments: Floats) -> float:
    """Turn the differences of `moments` into those in place, and return the greatest overlap."""
    greatest = 0.0
    for z in range(moments.shape[0]):
        for y in range(moments.shape[1]):
            for x in range(moments.shape[2] - 1):
                greatest = max(greatest, abs(moments[z, y, x, 0]))
                for i in range(MOMENT_COUNT):
                    moments[z, y, x + 1, i] += moments[z, y, x, i]
    return greatest


@exact_subroutine
def _mean(values: Floats, start: Ints, moments: Floats, least_overlap: float) -> float:
    """Average the finite values of the box at `start`. Equal values give exactly that value."""
    mean = np.nan
    total_overlap = 0.0
    for z in range(moments.shape[0]):
        for y in range(moments.shape[1]):
            for x in range(moments.shape[2] - 1):
                volume = moments[z, y, x, 0]  # It is negative in a mirrored cell.
                voxel = (start[2] + z, start[1] + y, start[0] + x)
                value = values[voxel]
                if abs(volume) <= least_overlap or not np.isfinite(value):
                    continue
                slopes = _limited_slopes(values, voxel)
                for axis in range(3):
                    value += slopes[axis] * moments[z, y, x, 1 + axis] / volume
                if total_overlap == 0:
                    mean = value
                total_overlap += abs(volume)
                mean += (value - mean) * abs(volume) / total_overlap
    return mean


@exact_subroutine
def _limited_slopes(values: Floats, voxel: tuple[int, int, int]) -> tuple[float, float, float]:
    """Return the slopes along x, y and z in a voxel. Beside a missing value they are 0.

    They are central differences, which are scaled down until the voxel's highest and lowest corners
    stay between it and the neighbours across those. This is like Barth and Jespersen's limiter.
    """
    along_x = (_beside(values, voxel, 1, 0, 0) - _beside(values, voxel, -1, 0, 0)) / 2
    along_y = (_beside(values, voxel, 0, 1, 0) - _beside(values, voxel, 0, -1, 0)) / 2
    along_z = (_beside(values, voxel, 0, 0, 1) - _beside(values, voxel, 0, 0, -1)) / 2
    rise_to_corner = (abs(along_x) + abs(along_y) + abs(along_z)) / 2
    if not rise_to_corner > 0:
        return 0.0, 0.0, 0.0
    up_x = int(np.sign(along_x))
    up_y = int(np.sign(along_y))
    up_z = int(np.sign(along_z))
    room_above = _beside(values, voxel, up_x, up_y, up_z) - values[voxel]
    room_below = values[voxel] - _beside(values, voxel, -up_x, -up_y, -up_z)
    if not (room_above > 0 and room_below > 0):
        return 0.0, 0.0, 0.0
    factor = min(room_above, room_below, rise_to_corner) / rise_to_corner
    return factor * along_x, factor * along_y, factor * along_z


@exact_subroutine
def _beside(values: Floats, voxel: tuple[int, int, int], x: int, y: int, z: int) -> float:
    """Return the value so many steps from a voxel. The outer voxels go on beyond the grid."""
    slice_ = min(max(voxel[0] + z, 0), values.shape[0] - 1)
    row = min(max(voxel[1] + y, 0), values.shape[1] - 1)
    column = min(max(voxel[2] + x, 0), values.shape[2] - 1)
    value: float = values[slice_, row, column]
    return value
