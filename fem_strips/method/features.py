"""The search for surfaces, and for the features other than edges. Each surveys u once.

All its strips go in at once, since the tips of strips would only disturb such a survey.
"""

from typing import Protocol

from fem_strips.geometry.strips import positions
from fem_strips.method.loop import Candidates, Loop, exclusion
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import RIDGE_LEVELS
from fem_strips.method.threshold import WEAKEST, Threshold
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.bins import sort_into_bins


class Survey(Protocol):
    """The points of a feature that this rank's cells hold."""

    strips: Array  # The one that each point offers.
    cell: Ints
    salience: Floats  # The feature starts at 1.

    def pieces(self, covered: Bools) -> Array:
        """This rank's edge pieces, if the `covered` points lie under strips. Collective."""
        ...


class Surveyed:
    score_levels = RIDGE_LEVELS

    def __init__(self, loop: Loop, threshold: Threshold, found: Survey) -> None:
        self.parameters, self._found = threshold.parameters, found
        self._least_salience = threshold.least_salience
        self._midpoints = loop.cells.midpoints[found.cell]
        self._bins = sort_into_bins(positions(found.strips))
        least_gradient = threshold.least_gradient(loop.cells.scale_at(found.cell))
        is_steep = found.strips["gradient"] >= least_gradient
        self._passes = is_steep & (found.salience >= self._least_salience)

    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        found = self._found
        is_open = self._passes & ~self._under(nearby)  # That is L, at the points themselves.
        return Candidates(found.strips[is_open], found.salience[is_open], self._midpoints[is_open])

    def edge_pieces(self, own: Array, nearby: Array) -> Array:
        is_salient = self._found.salience >= self._least_salience
        pieces = self._found.pieces(is_salient & self._under(nearby))
        shown: Array = pieces[pieces["strength"] >= WEAKEST * self._least_salience]
        return shown

    def _under(self, strips: Array) -> Bools:
        return inside(self._bins, strips, exclusion(self.parameters))
