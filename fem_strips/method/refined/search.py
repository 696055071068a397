"""The search of `refined`: strips lie on ridges, and are ranked by how much they stand out.

Ridge, direction and salience come from the uncut field, since a strip's tips bend and inflate the
gradient around them. Each later solve scales a ridge's salience by how its |∇u| has changed: it
rises where an edge goes on beyond a tip, and falls beside an edge that is cut.
"""

from collections.abc import Callable

import numpy as np

from fem_strips.geometry.strips import EDGE_PIECE, SCALED_STRIP, records
from fem_strips.method.loop import Candidates, Loop, exclusion
from fem_strips.method.options import Options, Parameters
from fem_strips.method.refined.survey import survey
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import RIDGE_LEVELS
from fem_strips.method.steepness import steepness_on
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.bins import sort_into_bins
from fem_strips.runtime.parallel import mean

MOST_GAIN = 1.25  # A tip multiplies salience by no more than this.
WEAKEST = 0.4  # `strength` shows ridges down to this share of the least salience of an edge.
# The default threshold: a share of the mean gradient, and at least a share of the span of f over
# the length √α, which is more than the steps of a quantised ramp give.
THRESHOLD_OF_MEAN, THRESHOLD_OF_SPAN = 0.3, 0.003
MOST_SPAN = 5.0  # In contrasts, so that the steps of an image of few levels count, as labels do.


class Ridges:
    """Construction is collective, and follows the first solve."""

    score_levels = RIDGE_LEVELS

    def __init__(
        self,
        loop: Loop,
        parameters: Parameters,
        given: Options,
        span: float,
        is_opponent: bool,
        at_nodes: Callable[[], Floats],
    ) -> None:
        self._loop, smoother, cells = loop, loop.smoother, loop.cells
        contrast = parameters.contrast or span
        usual = self._gradient()
        usual *= cells.scale_at(slice(None))
        usual = usual[smoother.known]
        np.minimum(usual, contrast / cells.typical_size, out=usual)  # No outliers.
        extent = min(span, MOST_SPAN * contrast) / max(cells.typical_size, parameters.alpha**0.5)
        default = max(THRESHOLD_OF_MEAN * mean(cells.comm, usual), THRESHOLD_OF_SPAN * extent)
        del usual
        if "beta" not in given and "threshold" not in given:
            parameters = parameters.with_threshold(default)
        self.parameters = parameters
        # A user who asks for weaker gradients wants less salient edges too.
        self._least_salience = min(parameters.threshold / default, 1.0)
        faintest = self._least_salience * default / 2
        least = faintest, self._least_salience / MOST_GAIN
        self._found = survey(loop, parameters, *least, span, is_opponent, at_nodes)
        self._is_absolute = "threshold" in given  # Otherwise it holds for a typical cell.
        loop.cg_iterations += self._found.cg_iterations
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
        scale, angle = self._loop.cells.scale_at(cell), points.angle[is_open]
        threshold = self.parameters.threshold / (1.0 if self._is_absolute else scale)
        passes = (score >= self._least_salience) & (gradient >= threshold)
        strips = records(
            SCALED_STRIP, points.centre[is_open], angle=angle, gradient=gradient, scale=scale
        )
        return Candidates(strips[passes], score[passes], self._loop.cells.midpoints[cell[passes]])

    def edge_pieces(self, own: Array, nearby: Array) -> Array:
        """The ridge points. They end where the edge ends, though a strip runs on by up to ε."""
        points, salience, half_length, _ = self._found
        pieces = records(
            EDGE_PIECE,
            points.centre,
            angle=points.angle,
            half_length=half_length,
            strength=salience,
            scale=self._loop.cells.scale_at(points.cell),
            covered=self._under(nearby) & self._may_pass,
        )
        shown: Array = pieces[salience >= WEAKEST * self._least_salience]
        return shown

    def _under(self, strips: Array) -> Bools:
        return inside(self._bins, strips, exclusion(self.parameters))

    def _gradient(self, cells: Ints | None = None) -> Floats:
        fields = [channel.u for channel in self._loop.channels]
        return steepness_on(self._loop.smoother.midpoints, fields, cells)
