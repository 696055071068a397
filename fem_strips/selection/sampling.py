"""Values between cell midpoints, on any mesh."""

from collections.abc import Callable

import numpy as np

from fem_strips.arrays import Bools, Floats
from fem_strips.bins import Bins, near, sort_into_bins
from fem_strips.kernels import inline, kernel
from fem_strips.selection.cells import Cells
from fem_strips.selection.halo import Halo

SUPPORT = 1.5  # Half-width of the spline, in cell sizes.


class Sampler:
    """Samples values on the `known` cells, up to `reach` from this rank's. Collective."""

    def __init__(self, cells: Cells, known: Bools, reach: float) -> None:
        self._known = known
        self._halo = Halo(cells.comm, cells.midpoints[known], reach)
        self._bins = sort_into_bins(self._halo.extend(cells.midpoints[known]))

    def of(self, values: Floats) -> Callable[[Floats, Floats], Floats]:
        """For (k, cells) `values`, a function of (n, 2) points and cell sizes that gives (k, n)."""
        table = self._halo.extend(np.ascontiguousarray(values.T[self._known], np.float32))
        return lambda points, size: _sample(self._bins, table, points, size).T


@inline
def _spline(t: float) -> float:
    t = abs(t)
    return 0.75 - t * t if t < 0.5 else 0.5 * max(SUPPORT - t, 0.0) ** 2


@kernel
def _sample(bins: Bins, values: Floats, points: Floats, size: Floats) -> Floats:
    """Means of the (n, k) `values` around `points`; NaN where there is no cell.

    The weights are quadratic B-splines of the local cell `size`. On a pixel grid they blur by
    the same amount wherever the point lies, so they favour no position and no direction.
    """
    means = np.zeros((len(points), values.shape[1]))
    found = np.empty(len(values), np.int32)
    for i in range(len(points)):
        x, y, per_size = points[i, 0], points[i, 1], 1 / size[i]
        total = 0.0
        for k in range(near(bins, x, y, SUPPORT * size[i], found)):
            j = found[k]
            weight = _spline((bins.points[j, 0] - x) * per_size)
            weight *= _spline((bins.points[j, 1] - y) * per_size)
            total += weight
            for column in range(values.shape[1]):
                means[i, column] += weight * values[j, column]
        for column in range(values.shape[1]):
            means[i, column] = means[i, column] / total if total > 1e-3 else np.nan
    return means
