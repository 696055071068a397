"""Neighbour search in a uniform grid of bins, also known as a cell list.

Compiled loops can search these bins, which they cannot do with SciPy's trees. The points may lie in
the plane or in space. Those in the plane count as having z = 0, and fill one layer of bins.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, subroutine


class Bins(NamedTuple):
    """Points sorted into square or cubic bins, of which there are about as many as points.

    The bins are numbered with x running fastest, and z slowest. Bin k holds the points whose
    indices are `order[start[k] : start[k + 1]]`.
    """

    points: Floats  # (n, 2) or (n, 3), in the order in which they were given.
    order: Ints
    start: Ints
    bins_per_length: float  # The inverse of a bin's width.
    left: float  # The least x, y and z of the first bin.
    bottom: float
    front: float
    columns: int  # The number of bins along x, y and z.
    rows: int
    layers: int


def sort_into_bins(points: Floats) -> Bins:
    """Sort (n, 2) or (n, 3) points, of which there may be none, into bins."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    corner = np.zeros(3)
    extent = np.zeros(3)
    if len(points):
        for axis, coordinates in enumerate(points.T):
            corner[axis] = coordinates.min()
            extent[axis] = coordinates.max() - corner[axis]

    bins_per_length = 1 / _bin_width(extent, len(points))
    bin_counts = (extent * bins_per_length).astype(np.int64) + 1
    order = np.empty(len(points), np.int32)
    start = np.zeros(bin_counts.prod() + 2, np.int32)
    bin_of_point = np.empty_like(order)
    _counting_sort(points, corner, bins_per_length, bin_counts, order, start, bin_of_point)
    left, bottom, front = corner.tolist()
    columns, rows, layers = bin_counts.tolist()
    return Bins(points, order, start, bins_per_length, left, bottom, front, columns, rows, layers)


def grid_bins(rows: slice, columns: slice) -> Bins:
    """Make bins for the midpoints of a window of unit squares, which are listed row after row.

    Each square is the bin of its own midpoint, so nothing needs sorting.
    """
    height = rows.stop - rows.start
    width = columns.stop - columns.start
    midpoints = np.empty((height, width, 2))
    midpoints[:, :, 0] = np.arange(columns.start, columns.stop) + 0.5
    midpoints[:, :, 1] = np.arange(rows.start, rows.stop)[:, None] + 0.5
    indices = np.arange(height * width + 1, dtype=np.int32)
    return Bins(
        points=midpoints.reshape(-1, 2),
        order=indices,
        start=indices,
        bins_per_length=1.0,
        left=float(columns.start),
        bottom=float(rows.start),
        front=0.0,
        columns=width,
        rows=height,
        layers=1,
    )


@inline
def point(points: Floats, i: int) -> tuple[float, float, float]:
    """Return x, y and z of point `i`. In the plane, z is 0."""
    z = points[i, 2] if points.shape[1] == 3 else 0.0
    return points[i, 0], points[i, 1], z


@inline
def near(bins: Bins, x: float, y: float, reach: float, found: Ints) -> int:
    """List in `found` the points within `reach` of (x, y) and some more, and return how many.

    This is `near_in_space` for points in the plane.
    """
    return near_in_space(bins, x, y, 0.0, reach, found)


@subroutine
def near_in_space(bins: Bins, x: float, y: float, z: float, reach: float, found: Ints) -> int:
    """List in `found` the points within `reach` of (x, y, z) and some more, and return how many.

    Whole bins are listed, so the caller must check the distances. `found` gets indices into
    `bins.points`. Its length is not checked, and one entry for each point is always enough.
    """
    scale = bins.bins_per_length
    first_column, stop_column = _bins_in_reach(x - bins.left, reach, scale, bins.columns)
    first_row, stop_row = _bins_in_reach(y - bins.bottom, reach, scale, bins.rows)
    first_layer, stop_layer = _bins_in_reach(z - bins.front, reach, scale, bins.layers)
    if first_column >= stop_column:  # These may then lie outside the grid.
        return 0

    count = 0
    for layer in range(first_layer, stop_layer):
        for row in range(first_row, stop_row):
            # The points of neighbouring bins in a row follow each other in `order`.
            row_start = (layer * bins.rows + row) * bins.columns
            first = bins.start[row_start + first_column]
            stop = bins.start[row_start + stop_column]
            for k in range(first, stop):
                found[count] = bins.order[k]
                count += 1
    return count


@subroutine
def near_rectangle(bins: Bins, middle: complex, reach: complex, found: Ints) -> int:
    """Do as `near` does, with a `reach` of its own for each axis. Vectors are given as x + iy."""
    offset = middle - complex(bins.left, bins.bottom)
    scale = bins.bins_per_length
    first_column, stop_column = _bins_in_reach(offset.real, reach.real, scale, bins.columns)
    first_row, stop_row = _bins_in_reach(offset.imag, reach.imag, scale, bins.rows)
    if first_column >= stop_column:
        return 0

    count = 0
    for row in range(first_row, stop_row):
        first = bins.start[row * bins.columns + first_column]
        stop = bins.start[row * bins.columns + stop_column]
        for k in range(first, stop):
            found[count] = bins.order[k]
            count += 1
    return count


@inline
def _bins_in_reach(
    offset: float, reach: float, bins_per_length: float, bin_count: int
) -> tuple[int, int]:
    """Return the range of the bins along one axis that cover `offset` ± `reach`."""
    first = int((offset - reach) * bins_per_length)
    last = int((offset + reach) * bins_per_length)
    return max(first, 0), min(last + 1, bin_count)


def _bin_width(extent: Floats, point_count: int) -> float:
    """Choose the width at which a box with these three sides has about one bin for each point."""
    # The box may be flat or thin. So try to fill its longest side, its largest face and its volume.
    longest_first = np.sort(extent)[::-1]
    measure_per_point = longest_first.cumprod() / max(point_count, 1)
    widths = measure_per_point ** (1 / np.arange(1, 4))
    return float(widths.max()) or 1.0


@bare_kernel
def _counting_sort(
    points: Floats,
    corner: Floats,
    bins_per_length: float,
    bin_counts: Ints,
    order: Ints,
    start: Ints,
    bin_of_point: Ints,
) -> None:
    """Fill in the `order` and the `start` of `Bins`. Within a bin, the points keep their order.

    `start` must hold zeros, and `bin_of_point` is work space.
    """
    for i in range(len(points)):
        x, y, z = point(points, i)
        column = int((x - corner[0]) * bins_per_length)
        row = int((y - corner[1]) * bins_per_length)
        layer = int((z - corner[2]) * bins_per_length)
        bin_of_point[i] = (layer * bin_counts[1] + row) * bin_counts[0] + column
        start[bin_of_point[i] + 2] += 1
    for k in range(1, len(start)):
        start[k] += start[k - 1]

    # start[k + 1] is the next free place of bin k. Once that bin is full, bin k + 1 starts there.
    for i in range(len(points)):
        order[start[bin_of_point[i] + 1]] = i
        start[bin_of_point[i] + 1] += 1
