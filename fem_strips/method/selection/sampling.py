"""Values between cell midpoints, on any mesh."""

from typing import NamedTuple

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.bins import Bins, near, sort_into_bins
from fem_strips.runtime.halo import Halo
from fem_strips.runtime.kernels import inline, kernel

SUPPORT = 1.5  # Half-width of the spline, in cell sizes.


class Table(NamedTuple):
    """k values for each cell. Its means are (k, n), and NaN where they meet no cell.

    Their weights are quadratic B-splines of the local `size`. On a pixel grid those blur by the
    same amount wherever a point lies, so they favour no position and no direction.
    """

    bins: Bins
    values: Floats

    def at(self, points: Floats, size: Floats) -> Floats:
        return self.around(points, size, np.zeros(len(points)), np.zeros((1, 2)))

    def around(self, points: Floats, size: Floats, angle: Floats, taps: Floats) -> Floats:
        """The mean over `taps`: offsets in units of `size`, along `angle` and across it."""
        return _means(self.bins, self.values, points, size, angle, taps).T


class Sampler:
    """Makes tables of the `known` cells, up to `reach` from this rank's. Collective."""

    def __init__(self, cells: Cells, known: Bools, reach: float) -> None:
        self._known = slice(None) if known.all() else known
        self._halo = Halo(cells.comm, cells.midpoints[self._known], reach)
        points = self._halo.extend(cells.midpoints[self._known])
        are_the_cells = known.all() and len(points) == len(known)
        self._bins = cells.bins if are_the_cells else sort_into_bins(points)

    def of(self, values: Floats) -> Table:
        """For (k, cells) `values`."""
        own = np.ascontiguousarray(values.T[self._known])
        return Table(self._bins, self._halo.extend(own))


@inline
def _spline(t: float) -> float:
    t = abs(t)
    return 0.75 - t * t if t < 0.5 else 0.5 * max(SUPPORT - t, 0.0) ** 2


@kernel
def _means(
    bins: Bins, values: Floats, points: Floats, size: Floats, angle: Floats, taps: Floats
) -> Floats:
    means = np.zeros((len(points), values.shape[1]))
    found = np.empty(len(values), np.int32)
    for i in range(len(points)):
        cos, sin, per_size = size[i] * np.cos(angle[i]), size[i] * np.sin(angle[i]), 1 / size[i]
        total = 0.0
        for tap in range(len(taps)):
            x = points[i, 0] + taps[tap, 0] * cos - taps[tap, 1] * sin
            y = points[i, 1] + taps[tap, 0] * sin + taps[tap, 1] * cos
            for k in range(near(bins, x, y, SUPPORT * size[i], found)):
                j = found[k]
                weight = _spline((bins.points[j, 0] - x) * per_size)
                weight *= _spline((bins.points[j, 1] - y) * per_size)
                if weight > 0:
                    total += weight
                    for column in range(values.shape[1]):
                        means[i, column] += weight * values[j, column]
        for column in range(values.shape[1]):
            means[i, column] = means[i, column] / total if total > 1e-3 else np.nan
    return means
