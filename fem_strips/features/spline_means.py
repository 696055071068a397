"""The kernels of `sampling`: means of the cells' values, weighted by quadratic B-splines."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.bins import Bins, near_in_space, point
from fem_strips.runtime.kernels import bare_kernel, inline, kernel, subroutine
from fem_strips.runtime.simd import LANES, add_rows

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
    """In a volume, the spline always has the size of a voxel. `sums` has LANES to spare."""
    (rows, first, lengths), (points, size, _, taps, only_inside) = lattice, probes
    (depth, height, width), is_solid, count = rows.shape, len(lengths) == 3, values.shape[1]
    for i in range(len(points)):
        total, wide, sums[:] = 0.0, 1.0 if is_solid else size[i], 0
        for tap in range(len(taps)):
            x, y, z = _tap(probes, i, tap)
            front, back = 0, 1
            if is_solid:
                x, y, z = x / lengths[0], y / lengths[1], z / lengths[-1] - first[-1]
                front, back = _reached(z, 1.0, depth)
            x, y = x - first[0], y - first[1]
            for layer in range(front, back):
                deep = _spline(layer - z) if is_solid else 1.0
                if wide == 1 and 1 < x < width - 2 and 1 < y < height - 2:
                    left, top = int(x - 0.5), int(y - 0.5)
                    p, q = _run(rows, layer, top, left), _run(rows, layer, top + 1, left)
                    r = _run(rows, layer, top + 2, left)
                    # Nearly always. The lanes read on into the next rows, but not past the last.
                    if min(p, q, r) >= 0 and max(p, q, r) + 2 + LANES < len(values):
                        (a, b, c), (d, e, f) = _weights(x - left - 1), _weights(y - top - 1)
                        a, b, c = deep * a, deep * b, deep * c
                        nine = p, p + 1, p + 2, q, q + 1, q + 2, r, r + 1, r + 2
                        weights = d * a, d * b, d * c, e * a, e * b, e * c, f * a, f * b, f * c
                        for k in range(0, count, LANES):
                            add_rows(sums, values, nine, weights, k)
                        total += deep
                        continue
                (top, bottom), (left, right) = _reached(y, wide, height), _reached(x, wide, width)
                for row in range(top, bottom):
                    for column in range(left, right):
                        j = rows[layer, row, column]
                        if j >= 0:
                            weight = deep * _spline((column - x) / wide) * _spline((row - y) / wide)
                            total += weight
                            for k in range(count):
                                sums[k] += weight * values[j, k]
        least = WHOLE if only_inside else LEAST_WEIGHT
        for k in range(count):
            means[i, k] = sums[k] / total if total > least else np.nan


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


@subroutine
def _run(rows: Ints, layer: int, row: int, column: int) -> int:
    """The table's row for a cell, if those for the next two follow it, and otherwise -1."""
    k, i, j = np.uint64(layer), np.uint64(row), np.uint64(column)
    first, second, third = rows[k, i, j], rows[k, i, j + np.uint64(1)], rows[k, i, j + np.uint64(2)]
    return first if second == first + 1 and third == first + 2 else -1
