"""The mean of a grid's values over each of some cells, weighted by the exact overlaps.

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
        # At first, each entry is the voxel's overlap less that of the voxel before it along x.
        overlaps = np.zeros((slices, rows, columns + 1))
        for triangle in triangles:
            for k in range(3):
                for axis in range(3):
                    polygons[0, k, axis] = corners[cell, triangle[k], axis]
            _add_triangle(polygons, overlaps)
        greatest = _accumulate_along_rows(overlaps)
        for channel in range(values.shape[3]):
            means[cell, channel] = _mean(values, channel, starts[cell], overlaps, greatest)
    return means


@exact_subroutine
def _add_triangle(polygons: Floats, overlaps: Floats) -> None:
    """Cut the triangle in `polygons[0]` into slices, rows and voxels, and add each piece.

    The other `polygons` are for what is left of a slice and of a row, a piece, and scratch.
    """
    rest = polygons[0]
    in_slice = polygons[1]
    in_row = polygons[2]
    piece = polygons[3]
    scratch = polygons[4]
    slices, rows, row_length = overlaps.shape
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
                _add_piece(piece, count, x, overlaps[z, y])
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
def _add_piece(piece: Floats, count: int, column: int, row: Floats) -> None:
    """Add to the differences in a `row` the signed volume beyond a piece in this `column`."""
    for k in range(1, count - 1):
        first_y = piece[k, 1] - piece[0, 1]
        first_z = piece[k, 2] - piece[0, 2]
        second_y = piece[k + 1, 1] - piece[0, 1]
        second_z = piece[k + 1, 2] - piece[0, 2]
        area = (first_y * second_z - first_z * second_y) / 2  # As seen along x.
        row[column + 1] += area
        if column >= 0:
            mean_x = (piece[0, 0] + piece[k, 0] + piece[k + 1, 0]) / 3
            in_own_voxel = area * (column + 1 - mean_x)
            row[column] += in_own_voxel
            row[column + 1] -= in_own_voxel


@exact_subroutine
def _accumulate_along_rows(overlaps: Floats) -> float:
    """Turn differences into positive overlaps in place, and return the greatest of those."""
    greatest = 0.0
    for z in range(overlaps.shape[0]):
        for y in range(overlaps.shape[1]):
            total = 0.0
            for x in range(overlaps.shape[2] - 1):
                total += overlaps[z, y, x]
                overlaps[z, y, x] = abs(total)
                greatest = max(greatest, abs(total))
    return greatest


@exact_subroutine
def _mean(values: Floats, channel: int, start: Ints, overlaps: Floats, greatest: float) -> float:
    """Average the finite values of the box at `start`. Equal values give exactly that value."""
    mean = np.nan
    total_overlap = 0.0
    for z in range(overlaps.shape[0]):
        for y in range(overlaps.shape[1]):
            for x in range(overlaps.shape[2] - 1):
                overlap = overlaps[z, y, x]
                value = values[start[2] + z, start[1] + y, start[0] + x, channel]
                if overlap <= MIN_OVERLAP * greatest or not np.isfinite(value):
                    continue
                if total_overlap == 0:
                    mean = value
                total_overlap += overlap
                mean += (value - mean) * overlap / total_overlap
    return mean
