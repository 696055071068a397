"""The kernels of `sampling`: means of the cells' values, weighted by quadratic B-splines."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near_in_space, point
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, kernel, subroutine
from fem_strips.runtime.compiling.simd import LANES, add_rows

SUPPORT = 1.5  # Half-width of the spline, in cell sizes.
LEAST_WEIGHT = 1e-3
# Half a cell inside a wall the spline has this much weight, and its centre is so many cells off.
WHOLE, OFF_CENTRE = 0.85, 0.2


class Scattered(NamedTuple):
    """Cells of any shape and size."""

    bins: Bins
    size: Floats
    largest: float


class Lattice(NamedTuple):
    """For a grid of equal cells, the table's row for each, or -1. It needs no search."""

    rows: Ints  # An image has one layer.
    is_plain: Bools  # Whether the 3 × 3 cells from here on are all known and this rank's.
    stride: int  # From the row of such a cell to that of the one below.
    first: tuple[float, ...]  # The midpoint of the first, counted in cells.
    lengths: tuple[float, ...]  # Of a cell. As a tuple, it tells the compiler the dimension.


class Probes(NamedTuple):
    """All points have the same `taps`: offsets in their size, along their tangent and across."""

    points: Floats
    size: Floats
    tangent: Floats
    taps: Floats
    only_inside: bool  # Whether a mean that a wall makes one-sided is NaN.


@kernel
def scattered_means(cells: Scattered, values: Floats, probes: Probes, means: Floats) -> None:
    points, size, _, taps, only_inside = probes
    bins, found, is_solid = cells.bins, np.empty(len(values), np.int32), points.shape[1] == 3
    for i in range(len(points)):
        total, moment, dz = 0.0, 0j, 0.0
        for tap in range(len(taps)):
            x, y, z = _tap(probes, i, tap)
            own, width = total, size[i]
            # Among cells far larger than the point's own, the spline widens until it meets one.
            widest = min(cells.largest, size[i] * (2 + np.hypot(taps[tap, 0], taps[tap, 1])))
            while total == own and (width == size[i] or width <= 1.5 * widest):
                per_width = 1 / width
                for n in range(near_in_space(bins, x, y, z, SUPPORT * width, found)):
                    j = found[n]
                    a, b, c = point(bins.points, j)
                    weight = _spline((a - x) * per_width) * _spline((b - y) * per_width)
                    if weight > 0:
                        share = min(cells.size[j] * per_width, 2.0)
                        weight *= share**2
                        weight *= share * _spline((c - z) * per_width) if is_solid else 1.0
                        total += weight
                        moment += weight * complex(a - x, b - y)
                        dz += weight * (c - z)
                        for k in range(values.shape[1] * (weight > 0)):
                            means[i, k] += weight * values[j, k]
                width *= 2
        if only_inside and np.hypot(abs(moment), dz) > OFF_CENTRE * size[i] * total:
            total = 0.0
        for k in range(values.shape[1]):
            means[i, k] = means[i, k] / total if total > LEAST_WEIGHT else np.nan


@bare_kernel
def lattice_means(
    lattice: Lattice, values: Floats, probes: Probes, means: Floats, sums: Floats
) -> None:
    """In a volume, the spline always has the size of a voxel. `sums` is 0, with LANES to spare."""
    (rows, is_plain, stride, first, lengths), (points, size, _, taps, only_inside) = lattice, probes
    (depth, height, width), is_solid, count = rows.shape, len(lengths) == 3, values.shape[1]
    for i in range(len(points)):
        total, wide = 0.0, 1.0 if is_solid else size[i]
        for tap in range(len(taps)):
            x, y, z = _tap(probes, i, tap)
            front, back = 0, 1
            if is_solid:
                x, y, z = x / lengths[0], y / lengths[1], z / lengths[-1] - first[-1]
                front, back = _reached(z, 1.0, depth)
            x, y = x - first[0], y - first[1]
            for layer in range(front, back):
                deep = _spline(layer - z) if is_solid else 1.0
                left, top = int(x - 0.5), int(y - 0.5)
                at = np.uint64(layer), np.uint64(top), np.uint64(left)
                if not (wide == 1 and 1 < x < width and 1 < y < height and is_plain[at]):
                    total += _add_layer(rows[layer], values, x, y, wide, deep, sums)
                    continue
                starts = rows[at], rows[at] + stride, rows[at] + 2 * stride
                (a, b, c), along, k = _weights(y - top - 1), _weights(x - left - 1), 0
                while k < count:
                    add_rows(sums, values, starts, (deep * a, deep * b, deep * c), along, k)
                    k += LANES
                total += deep
        share = 1 / total if total > (WHOLE if only_inside else LEAST_WEIGHT) else np.nan
        for k in range(count):
            means[i, k], sums[k] = share * sums[k], 0


@subroutine
def _add_layer(
    rows: Ints, values: Floats, x: float, y: float, wide: float, deep: float, sums: Floats
) -> float:
    """Cell by cell, as near a wall, a hole or another rank. Returns the weight that was added."""
    total = 0.0
    for row in range(*_reached(y, wide, rows.shape[0])):
        for column in range(*_reached(x, wide, rows.shape[1])):
            j = rows[row, column]
            if j >= 0:
                weight = deep * _spline((column - x) / wide) * _spline((row - y) / wide)
                total += weight
                for k in range(values.shape[1]):
                    sums[k] += weight * values[j, k]
    return total


@inline
def _tap(probes: Probes, i: int, tap: int) -> tuple[float, float, float]:
    x, y, z = point(probes.points, i)
    along, across = probes.taps[tap, 0] * probes.size[i], probes.taps[tap, 1] * probes.size[i]
    cos, sin = probes.tangent[i, 0], probes.tangent[i, 1]
    return x + along * cos - across * sin, y + along * sin + across * cos, z


@inline
def _spline(t: float) -> float:
    return 0.5 * max(SUPPORT - abs(t), 0.0) ** 2 - 1.5 * max(0.5 - abs(t), 0.0) ** 2


@inline
def _weights(offset: float) -> tuple[float, float, float]:
    """The spline at the nearest whole number and at its two neighbours."""
    return 0.5 * (0.5 - offset) ** 2, 0.75 - offset**2, 0.5 * (0.5 + offset) ** 2


@inline
def _reached(at: float, wide: float, length: int) -> tuple[int, int]:
    """The range of cells along one axis that the spline reaches."""
    return max(int(at - SUPPORT * wide + 1), 0), min(int(at + SUPPORT * wide) + 1, length)
