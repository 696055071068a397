"""Neighbour search that compiled loops can call, which SciPy's trees do not allow."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.kernels import inline, kernel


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


def sort_into_bins(points: Floats) -> Bins:
    """Index (n, 2) points, of which there may be none."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    count = max(len(points), 1)
    x, y = points.T if len(points) else np.zeros((2, 1))
    left, bottom = float(x.min()), float(y.min())
    width, height = float(x.max()) - left, float(y.max()) - bottom
    per_length = 1 / (max((width * height / count) ** 0.5, max(width, height) / count) or 1.0)
    columns, rows = int(width * per_length) + 1, int(height * per_length) + 1
    order, start = _counting_sort(points, left, bottom, per_length, columns, rows)
    return Bins(points, order, start, left, bottom, per_length, columns, rows)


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
    points: Floats, left: float, bottom: float, per_length: float, columns: int, rows: int
) -> tuple[Ints, Ints]:
    home = np.empty(len(points), np.int32)
    start = np.zeros(columns * rows + 2, np.int32)
    for i in range(len(points)):
        row = int((points[i, 1] - bottom) * per_length)
        home[i] = row * columns + int((points[i, 0] - left) * per_length)
        start[home[i] + 2] += 1
    for k in range(1, len(start)):
        start[k] += start[k - 1]
    order = np.empty(len(points), np.int32)
    for i in range(len(points)):
        order[start[home[i] + 1]] = i
        start[home[i] + 1] += 1
    return order, start


@inline
def near(bins: Bins, x: float, y: float, reach: float, found: Ints) -> int:
    """Put into `found` the points within `reach` of (x, y), and a few more. Returns how many."""
    first = max(int((x - reach - bins.left) * bins.per_length), 0)
    last = min(int((x + reach - bins.left) * bins.per_length), bins.columns - 1)
    low = max(int((y - reach - bins.bottom) * bins.per_length), 0)
    high = min(int((y + reach - bins.bottom) * bins.per_length), bins.rows - 1)
    count = 0
    if first <= last:
        for row in range(low, high + 1):
            base = row * bins.columns
            for k in range(bins.start[base + first], bins.start[base + last + 1]):
                found[count] = bins.order[k]
                count += 1
    return count
