"""The search for surfaces, and for the features other than edges. Each looks at u once.

All its strips go in at once, since the tips of strips would only disturb that look.
"""

from typing import Protocol

from fem_strips.features.task import WEAKEST, Task
from fem_strips.geometry.strips import positions
from fem_strips.method.loop import Candidates, exclusion
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import RIDGE_LEVELS
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import sort_into_bins


class FeaturePoints(Protocol):
    """The points of a feature that this rank's cells hold."""

    strips: Array  # The one that each point offers.
    cell: Ints
    salience: Floats  # The feature starts at 1.

    def edgels(self, covered: Bools) -> Array:
        """This rank's edgels, if the `covered` points lie under strips. Collective."""
        ...


class OnePassSearch:
    score_levels = RIDGE_LEVELS

    def __init__(self, task: Task, found: FeaturePoints) -> None:
        loop, self.parameters, self._found = task.loop, task.parameters, found
        self._least_salience = task.least_salience
        self._midpoints = loop.cells.midpoints[found.cell]
        self._bins = sort_into_bins(positions(found.strips))
        least_gradient = task.least_gradient(loop.cells.scale_at(found.cell))
        is_steep = found.strips["gradient"] >= least_gradient
        self._passes = is_steep & (found.salience >= self._least_salience)

    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        found = self._found
        is_open = self._passes & ~self._under(nearby)  # That is L, at the points themselves.
        return Candidates(found.strips[is_open], found.salience[is_open], self._midpoints[is_open])

    def edgels(self, own: Array, nearby: Array) -> Array:
        is_salient = self._found.salience >= self._least_salience
        edgels = self._found.edgels(is_salient & self._under(nearby))
        shown: Array = edgels[edgels["strength"] >= WEAKEST * self._least_salience]
        return shown

    def _under(self, strips: Array) -> Bools:
        return inside(self._bins, strips, exclusion(self.parameters))
