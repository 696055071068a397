"""The search of `refined`: strips lie on ridges, and are ranked by how much they stand out.

Ridge, direction and salience come from the uncut field, since a strip's tips bend and inflate the
gradient around them. All strips are laid in one batch, unless `n_max` limits it or it is taken
back. A later batch scales a ridge's salience by how its |∇u| has changed: it rises where an edge
goes on beyond a tip, and falls beside an edge that is cut.
"""

import numpy as np

from fem_strips.features.edges.ranking import ranked_ridges
from fem_strips.features.task import WEAKEST, Task
from fem_strips.geometry.strips import EDGEL, SCALED_STRIP, records
from fem_strips.method.loop import Candidates, exclusion
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import RIDGE_LEVELS
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import sort_into_bins

MOST_GAIN = 1.25  # A tip multiplies salience by no more than this.


class Ridges:
    """Construction is collective, and follows the first solve."""

    score_levels = RIDGE_LEVELS

    def __init__(self, task: Task) -> None:
        self._loop, self._task, self.parameters = task.loop, task, task.parameters
        self._least_salience = task.least_salience
        self._found = ranked_ridges(task, self._least_salience / MOST_GAIN)
        self._bins = sort_into_bins(self._found.points.centre)
        self._uncut = self._gradient(self._found.points.cell)
        self._may_pass = self._found.salience * MOST_GAIN >= self._least_salience

    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        points = self._found.points
        # A point lies off its cell's midpoint, so L alone could leave it open under its own strip.
        is_open = allowed[points.cell] & self._may_pass & ~self._under(nearby)
        cell = points.cell[is_open]
        gradient = self._gradient(cell)
        gain = np.minimum(gradient / self._uncut[is_open], MOST_GAIN)
        score = self._found.salience[is_open] * gain
        scale, angle = self._loop.cells.scale_at(cell), points.heading[is_open]
        threshold = self._task.least_gradient(scale)
        passes = (score >= self._least_salience) & (gradient >= threshold)
        strips = records(
            SCALED_STRIP, points.centre[is_open], angle=angle, gradient=gradient, scale=scale
        )
        return Candidates(strips[passes], score[passes], self._loop.cells.midpoints[cell[passes]])

    def edgels(self, own: Array, nearby: Array) -> Array:
        """The ridge points. They end where the edge ends, though a strip runs on by up to ε."""
        points, salience, half_length = self._found
        edgels = records(
            EDGEL,
            points.centre,
            angle=points.heading,
            half_length=half_length,
            strength=salience,
            scale=self._loop.cells.scale_at(points.cell),
            covered=self._under(nearby) & self._may_pass,
        )
        shown: Array = edgels[salience >= WEAKEST * self._least_salience]
        return shown

    def _under(self, strips: Array) -> Bools:
        return inside(self._bins, strips, exclusion(self.parameters))

    def _gradient(self, cells: Ints | None = None) -> Floats:
        fields = [channel.u for channel in self._loop.channels]
        return gradient_norm_on(self._loop.smoother.midpoints, fields, cells)
