"""Values between cell midpoints, on any mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.method.selection.sampling_in_space import (
    LEAST_WEIGHT,
    SUPPORT,
    Voxels,
    scattered_means,
    spline,
    three_weights,
    voxel_means,
)
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.bins import Bins, near, sort_into_bins
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.halo import Halo
from fem_strips.runtime.kernels import kernel, vector_kernel
from fem_strips.runtime.parallel import extremes


class _Lattice(NamedTuple):
    """For a grid of unit squares, the table's row for each cell, or -1. It needs no search."""

    rows: Ints
    left: float  # The midpoint of the first.
    bottom: float


class _Scattered(NamedTuple):
    """Cells of any shape and size."""

    bins: Bins
    size: Floats
    largest: float


class Table(NamedTuple):
    """k values for each cell. Its means are (k, n), and NaN where they meet no cell.

    Their weights are quadratic B-splines of the local `size`. On a pixel grid those blur by the
    same amount wherever a point lies, so they favour no position and no direction.
    """

    cells: _Scattered | _Lattice | Voxels
    values: Floats  # (cells, k): this rank's, and then those of the halo.

    def at(self, points: Floats, size: Floats) -> Floats:
        if points.shape[1] == 3:
            return self.in_space(points, size)
        return self.around(points, size, _ALONG_X.repeat(len(points), axis=0), np.zeros((1, 2)))

    def in_space(self, points: Floats, size: Floats, only_inside: bool = False) -> Floats:
        """With `only_inside`, a mean that a wall makes one-sided is NaN."""
        means = np.zeros((len(points), self.values.shape[1]))
        average: Any = voxel_means if isinstance(self.cells, Voxels) else scattered_means
        average(self.cells, self.values, points, size, only_inside, means)
        return means.T

    def around(self, points: Floats, size: Floats, tangent: Floats, taps: Floats) -> Floats:
        """The mean over `taps`: offsets in units of `size`, along `tangent` and across it."""
        means = np.zeros((len(points), self.values.shape[1]))
        average: Any = _binned_means if isinstance(self.cells, _Scattered) else _lattice_means
        average(self.cells, self.values, points, size, tangent, taps, means)
        return means.T


_ALONG_X = np.array([[1.0, 0.0]])


class Sampler:
    """Makes tables of the `known` cells, up to `reach` from this rank's. Collective."""

    def __init__(self, cells: Cells, known: Bools, reach: float) -> None:
        self._owned, self._halo = len(cells), Halo(cells.comm, cells.midpoints, reach, cells.box)
        others, known = self._halo.fetch(cells.midpoints), self._halo.extend(known)
        self._cells: _Scattered | _Lattice | Voxels
        if cells.voxel is not None:
            self._cells = Voxels.of(cells.midpoints, others, known, cells.voxel)
            return
        if cells.is_grid:
            self._cells = _lattice(cells.bins, others, known)
            return
        bins = cells.bins
        if len(others) or not known.all():
            points = np.concatenate([cells.midpoints, others])
            bins, rows = sort_into_bins(points[known]), np.flatnonzero(known).astype(np.int32)
            bins = bins._replace(points=points, order=rows[bins.order])
        largest = extremes(cells.comm, cells.size)[1]
        self._cells = _Scattered(bins, self._halo.extend(cells.size), largest)

    def of(self, values_on: Callable[[slice], Any], dtype: Any = np.float64) -> Table:
        """`values_on` gives k arrays, for a run of this rank's cells."""
        values = None
        for part in chunks(self._owned):
            columns = values_on(part)
            if values is None:
                values = np.empty((self._owned + self._halo.size, len(columns)), dtype)
            for k, column in enumerate(columns):
                values[part, k] = column
        assert values is not None
        values[self._owned :] = self._halo.fetch(values[: self._owned])
        return Table(self._cells, values)


def _lattice(own: Bins, others: Floats, known: Bools) -> _Lattice:
    corner, count = np.array([own.left, own.bottom]), own.rows * own.columns
    places = (others - corner - 0.5).astype(np.int64)
    low = places.min(axis=0, initial=0)
    high = np.maximum(places.max(axis=0, initial=-1) + 1, (own.columns, own.rows))
    numbers = np.arange(len(known), dtype=np.int32)
    numbers[~known] = -1
    rows = np.full((high - low)[::-1], -1, np.int32)
    rows[-low[1] :, -low[0] :][: own.rows, : own.columns] = numbers[:count].reshape(
        own.rows, own.columns
    )
    rows[*(places - low).T[::-1]] = numbers[count:]
    return _Lattice(rows, *(corner + low + 0.5).tolist())


@kernel
def _binned_means(
    cells: _Scattered,
    values: Floats,
    points: Floats,
    size: Floats,
    tangent: Floats,
    taps: Floats,
    means: Floats,
) -> None:
    bins, found = cells.bins, np.empty(len(values), np.int32)
    for i in range(len(points)):
        cos, sin, total = size[i] * tangent[i, 0], size[i] * tangent[i, 1], 0.0
        for tap in range(len(taps)):
            x = points[i, 0] + taps[tap, 0] * cos - taps[tap, 1] * sin
            y = points[i, 1] + taps[tap, 0] * sin + taps[tap, 1] * cos
            own, width = total, size[i]
            # Among cells far larger than the point's own, the spline widens until it meets one.
            widest = min(cells.largest, size[i] * (2 + np.hypot(taps[tap, 0], taps[tap, 1])))
            while total == own and (width == size[i] or width <= 1.5 * widest):
                per_width = 1 / width
                for k in range(near(bins, x, y, SUPPORT * width, found)):
                    j = found[k]
                    weight = spline((bins.points[j, 0] - x) * per_width)
                    weight *= spline((bins.points[j, 1] - y) * per_width)
                    if weight > 0:
                        weight *= min(cells.size[j] * per_width, 2.0) ** 2
                        total += weight
                        for column in range(values.shape[1]):
                            means[i, column] += weight * values[j, column]
                width *= 2
        for column in range(values.shape[1]):
            means[i, column] = means[i, column] / total if total > LEAST_WEIGHT else np.nan


@vector_kernel
def _lattice_means(
    lattice: _Lattice,
    values: Floats,
    points: Floats,
    size: Floats,
    tangent: Floats,
    taps: Floats,
    means: Floats,
) -> None:
    rows, (height, width), count = lattice.rows, lattice.rows.shape, values.shape[1]
    for i in range(len(points)):
        cos, sin, total = size[i] * tangent[i, 0], size[i] * tangent[i, 1], 0.0
        for tap in range(len(taps)):
            x = points[i, 0] - lattice.left + taps[tap, 0] * cos - taps[tap, 1] * sin
            y = points[i, 1] - lattice.bottom + taps[tap, 0] * sin + taps[tap, 1] * cos
            if size[i] == 1 and 1 < x < width - 2 and 1 < y < height - 2:
                left, top = int(x - 0.5), int(y - 0.5)
                p, q, r = (
                    _run(rows, top, left),
                    _run(rows, top + 1, left),
                    _run(rows, top + 2, left),
                )
                if min(p, q, r) >= 0:  # Nearly always, and then the loops below can be spelt out.
                    along, down = three_weights(x - left - 1), three_weights(y - top - 1)
                    for k in range(count):
                        sums = (
                            _dot(along, values, p, k),
                            _dot(along, values, q, k),
                            _dot(along, values, r, k),
                        )
                        means[i, k] += down[0] * sums[0] + down[1] * sums[1] + down[2] * sums[2]
                    total += 1
                    continue
            reach = SUPPORT * size[i]
            for row in range(max(int(y - reach + 1), 0), min(int(y + reach) + 1, height)):
                for column in range(max(int(x - reach + 1), 0), min(int(x + reach) + 1, width)):
                    if rows[row, column] >= 0:
                        weight = spline((column - x) / size[i]) * spline((row - y) / size[i])
                        total += weight
                        for k in range(count):
                            means[i, k] += weight * values[rows[row, column], k]
        for k in range(count):
            means[i, k] = means[i, k] / total if total > LEAST_WEIGHT else np.nan


@vector_kernel
def _run(rows: Ints, row: int, column: int) -> int:
    """The table's row for a cell, if those for the next two follow it, and otherwise -1."""
    i, j = np.uint64(row), np.uint64(column)
    first, second, third = rows[i, j], rows[i, j + np.uint64(1)], rows[i, j + np.uint64(2)]
    return first if second == first + 1 and third == first + 2 else -1


@vector_kernel
def _dot(weights: tuple[float, float, float], values: Floats, row: int, column: int) -> float:
    a, b, c = weights
    first, second, third = np.uint64(row), np.uint64(row + 1), np.uint64(row + 2)
    total: float = (
        a * values[first, column] + b * values[second, column] + c * values[third, column]
    )
    return total
