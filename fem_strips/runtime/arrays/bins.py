"""Neighbour search that compiled loops can call, which SciPy's trees do not allow."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, kernel, subroutine


class Bins(NamedTuple):
    """Points sorted into a square grid of about as many bins as there are points."""

    points: Floats
    order: Ints
    start: Ints
    left: float
    bottom: float
    per_length: float
    columns: int
    rows: int
    front: float = 0.0  # Points in the plane have z = 0, and fill one layer.
    layers: int = 1


def sort_into_bins(points: Floats) -> Bins:
    """Index (n, 2) or (n, 3) points, of which there may be none."""
    points, count = np.ascontiguousarray(points, dtype=np.float64), max(len(points), 1)
    low, extent = np.zeros((2, 3))
    for axis, x in enumerate(points.T if len(points) else ()):
        low[axis], extent[axis] = x.min(), x.max() - x.min()
    # The points may all lie on a line, or in a plane.
    sides = (np.sort(extent)[::-1].cumprod() / count) ** (1 / np.arange(1, 4))
    per_length = 1 / (float(sides.max()) or 1.0)
    counts = (extent * per_length).astype(np.int64) + 1
    order, start = _counting_sort(points, low, per_length, counts)
    (left, bottom, front), (columns, rows, layers) = low.tolist(), counts.tolist()
    return Bins(points, order, start, left, bottom, per_length, columns, rows, front, layers)


def grid_bins(rows: slice, columns: slice) -> Bins:
    """Of the midpoints of these unit squares, row after row. Each bin holds one."""
    height, width = rows.stop - rows.start, columns.stop - columns.start
    points = np.empty((height, width, 2))
    points[:, :, 0] = np.arange(columns.start, columns.stop) + 0.5
    points[:, :, 1] = np.arange(rows.start, rows.stop)[:, None] + 0.5
    start = np.arange(height * width + 1, dtype=np.int32)
    corner = float(columns.start), float(rows.start)
    return Bins(points.reshape(-1, 2), start, start, *corner, 1.0, width, height)


@kernel
def _counting_sort(
    points: Floats, low: Floats, per_length: float, counts: Ints
) -> tuple[Ints, Ints]:
    home = np.empty(len(points), np.int32)
    start = np.zeros(counts[0] * counts[1] * counts[2] + 2, np.int32)
    for i in range(len(points)):
        x, y, z = point(points, i)
        row = int((z - low[2]) * per_length) * counts[1] + int((y - low[1]) * per_length)
        home[i] = row * counts[0] + int((x - low[0]) * per_length)
        start[home[i] + 2] += 1
    for k in range(1, len(start)):
        start[k] += start[k - 1]
    order = np.empty(len(points), np.int32)
    for i in range(len(points)):
        order[start[home[i] + 1]] = i
        start[home[i] + 1] += 1
    return order, start


@inline
def point(points: Floats, i: int) -> tuple[float, float, float]:
    return points[i, 0], points[i, 1], points[i, 2] if points.shape[1] == 3 else 0.0


@inline
def near(bins: Bins, x: float, y: float, reach: float, found: Ints) -> int:
    """Put into `found` the points within `reach` of (x, y), and a few more. Returns how many."""
    return near_in_space(bins, x, y, 0.0, reach, found)


@subroutine
def near_in_space(bins: Bins, x: float, y: float, z: float, reach: float, found: Ints) -> int:
    """The same for points of either dimension."""
    first, stop = _reached(x - bins.left, reach, bins.per_length, bins.columns)
    low, high = _reached(y - bins.bottom, reach, bins.per_length, bins.rows)
    front, back = _reached(z - bins.front, reach, bins.per_length, bins.layers)
    count = 0
    for layer in range(front, back * (first < stop)):
        for row in range(low, high):
            base = (layer * bins.rows + row) * bins.columns
            for k in range(bins.start[base + first], bins.start[base + stop]):
                found[count] = bins.order[k]
                count += 1
    return count


@inline
def _reached(at: float, reach: float, per_length: float, count: int) -> tuple[int, int]:
    return max(int((at - reach) * per_length), 0), min(int((at + reach) * per_length) + 1, count)
