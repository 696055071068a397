"""The `Search` for straight edges, thin lines, surfaces and sheets.

Each of these features finds its points once, on the field that no strip has cut, and presents them
as `FeaturePoints`. They are not scored again after later solves, since the tips of strips would
only disturb the scores. Edges in the plane have a search of their own, in `edges/search.py`.
"""

from typing import Protocol

from fem_strips.features.task import WEAK_SALIENCE_FRACTION, Task
from fem_strips.geometry.strips import positions
from fem_strips.method.loop import Candidates, exclusion
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import RIDGE_LEVELS
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import sort_into_bins


class FeaturePoints(Protocol):
    """The points of a feature that were found in this rank's cells.

    Attributes:
        strips: The strip or plate that each point offers to the loop.
        cell: The cell in which each point was found.
        salience: How much each point stands out. By default it needs 1 to get a strip.
    """

    strips: Array
    cell: Ints
    salience: Floats

    def edgels(self, covered: Bools) -> Array:
        """Return this rank's edge elements, given which points lie under strips. Collective."""
        ...


class OnePassSearch:
    """A `Search` that offers the strips of those points that are steep and salient enough."""

    score_levels = RIDGE_LEVELS

    def __init__(self, task: Task, points: FeaturePoints) -> None:
        cells = task.loop.cells
        self.parameters = task.parameters
        self._points = points
        self._least_salience = task.least_salience
        self._midpoints = cells.midpoints[points.cell]
        self._bins = sort_into_bins(positions(points.strips))

        least_gradient = task.least_gradient(cells.scale_at(points.cell))
        is_steep = points.strips["gradient"] >= least_gradient
        is_salient = points.salience >= self._least_salience
        self._passes = is_steep & is_salient

    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        """Return the strips of the points that pass, and that no strip of `nearby` covers.

        This tests for the set L at the points themselves, and so needs no `allowed` cells.
        """
        is_offered = self._passes & ~self._covered_by(nearby)
        return Candidates(
            strips=self._points.strips[is_offered],
            score=self._points.salience[is_offered],
            midpoints=self._midpoints[is_offered],
        )

    def edgels(self, own: Array, nearby: Array) -> Array:
        """Return this rank's edge elements, without the very weak ones. Collective."""
        is_salient = self._points.salience >= self._least_salience
        edgels = self._points.edgels(is_salient & self._covered_by(nearby))
        shown: Array = edgels[edgels["strength"] >= WEAK_SALIENCE_FRACTION * self._least_salience]
        return shown

    def _covered_by(self, strips: Array) -> Bools:
        """Mark the points that lie in the footprint of one of `strips`."""
        return inside(self._bins, strips, exclusion(self.parameters))
