"""The `Search` for edges in the plane: strips lie on ridges of |∇u|, the most salient first.

The ridge points, their directions and their salience come from `ranked_ridges`. That looks at the
field before any strip has cut it, since a strip's tips bend and inflate the gradient round them.

All strips are laid in one batch, unless `n_max` limits it or it is taken back. For a later batch, a
point's salience is multiplied by the factor by which its |∇u| has changed. That gain is above 1
where an edge goes on beyond a strip's tip, and below 1 beside an edge that has been cut.
"""

import numpy as np

from fem_strips.features.edges.ranking import ranked_ridges
from fem_strips.features.task import Task
from fem_strips.geometry.strips import EDGEL, SCALED_STRIP, records
from fem_strips.method.loop import Candidates, exclusion
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import RIDGE_LEVELS
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import sort_into_bins

MAX_GAIN = 1.25  # A strip's tip multiplies the salience of a point by no more than this.


class EdgeSearch:
    """A `Search` that offers a strip at each salient ridge point. Making it is collective."""

    score_levels = RIDGE_LEVELS

    def __init__(self, task: Task) -> None:
        self.parameters = task.parameters
        self._task = task
        self._loop = task.loop
        self._least_salience = task.least_salience

        self._ridges = ranked_ridges(task, min_fitted_salience=self._least_salience / MAX_GAIN)
        self._bins = sort_into_bins(self._ridges.points.centre)
        self._uncut_gradient = self._gradient_norm(self._ridges.points.cell)
        # Whether each point would be salient enough for a strip with the greatest gain.
        self._can_pass = self._ridges.salience * MAX_GAIN >= self._least_salience

    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        """Offer a strip at each ridge point that is salient and steep enough in the current u.

        Args:
            allowed: Whether each of this rank's cells may still get a strip.
            nearby: The strips placed so far. The points that they cover get no other.
        """
        cells = self._loop.cells
        points = self._ridges.points
        # A point lies off its cell's midpoint, so L alone could leave it free under its own strip.
        is_free = allowed[points.cell] & self._can_pass & ~self._covered_by(nearby)
        cell = points.cell[is_free]
        scale = cells.scale_at(cell)

        gradient = self._gradient_norm(cell)
        gain = np.minimum(gradient / self._uncut_gradient[is_free], MAX_GAIN)
        score = self._ridges.salience[is_free] * gain
        passes = (score >= self._least_salience) & (gradient >= self._task.least_gradient(scale))

        strips = records(
            SCALED_STRIP,
            points.centre[is_free],
            angle=points.heading[is_free],
            gradient=gradient,
            scale=scale,
        )
        return Candidates(strips[passes], score[passes], cells.midpoints[cell[passes]])

    def edgels(self, own: Array, nearby: Array) -> Array:
        """Return an edge element for each of this rank's ridge points.

        These end where the edge ends, whereas a strip runs on by up to ε. Those under one of the
        placed strips in `nearby` are marked as covered. This search does not need `own`.
        """
        points = self._ridges.points
        return records(
            EDGEL,
            points.centre,
            angle=points.heading,
            half_length=self._ridges.half_length,
            strength=self._ridges.salience,
            scale=self._loop.cells.scale_at(points.cell),
            covered=self._covered_by(nearby) & self._can_pass,
        )

    def _covered_by(self, strips: Array) -> Bools:
        """Mark the ridge points that lie in the footprint of one of `strips`."""
        return inside(self._bins, strips, exclusion(self.parameters))

    def _gradient_norm(self, cells: Ints) -> Floats:
        """Return |∇u| of the loop's current u on these cells."""
        fields = [channel.u for channel in self._loop.channels]
        return gradient_norm_on(self._loop.smoother.midpoints, fields, cells)
