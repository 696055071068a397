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
    start = np.zeros(counts.prod() + 2, np.int32)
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
    return _in_layer(bins, 0, x, y, reach, found, 0)


@inline
def near_in_space(bins: Bins, x: float, y: float, z: float, reach: float, found: Ints) -> int:
    """The same for points of either dimension."""
    count, first = 0, max(int((z - reach - bins.front) * bins.per_length), 0)
    for layer in range(
        first, min(int((z + reach - bins.front) * bins.per_length) + 1, bins.layers)
    ):
        count = _in_layer(bins, layer, x, y, reach, found, count)
    return count


@inline
def _in_layer(
    bins: Bins, layer: int, x: float, y: float, reach: float, found: Ints, before: int
) -> int:
    first = max(int((x - reach - bins.left) * bins.per_length), 0)
    last = min(int((x + reach - bins.left) * bins.per_length), bins.columns - 1)
    low = max(int((y - reach - bins.bottom) * bins.per_length), 0)
    high = min(int((y + reach - bins.bottom) * bins.per_length), bins.rows - 1)
    count = before
    if first <= last:
        for row in range(low, high + 1):
            base = (layer * bins.rows + row) * bins.columns
            for k in range(bins.start[base + first], bins.start[base + last + 1]):
                found[count] = bins.order[k]
                count += 1
    return count
