"""The search of `refined`: strips lie on ridges, and are ranked by how much they stand out.

Ridge, direction and salience come from the first, uncut solve, since a strip's tips bend and
inflate the gradient around them. Each later solve scales a ridge's salience by how its |∇u| has
changed: it rises where an edge goes on beyond a tip, and falls beside an edge that is cut.
"""

import numpy as np

from fem_strips.arrays import Array, Bools, Floats
from fem_strips.bins import sort_into_bins
from fem_strips.costs import phase
from fem_strips.methods.chains import Chains
from fem_strips.methods.loop import Candidates, Loop, exclusion
from fem_strips.methods.ridges import RidgePoints, find_ridges
from fem_strips.methods.salience import CHAIN_REACH, SIDE_REACH, salience
from fem_strips.model.options import Options, Parameters
from fem_strips.model.strips import EDGE_PIECE, STRIP, outer_sum, records, steepness
from fem_strips.parallel import mean
from fem_strips.selection.regions import inside
from fem_strips.selection.sampling import Sampler

MOST_GAIN = 1.5  # A tip multiplies salience by no more than this.
WEAKEST = 0.25  # The least salience that `strength` shows.
# The least gradient that counts as an edge: a share of the mean gradient, and a share of the span
# of f for each edge width, which is more than the steps of a quantised ramp give.
LEAST_OF_MEAN, LEAST_OF_SPAN = 0.5, 0.002


class Ridges:
    """Construction is collective, and follows the first solve for the channels' `data`."""

    def __init__(
        self,
        loop: Loop,
        data: list[Floats],
        parameters: Parameters,
        given: Options,
        span: float,
        is_opponent: bool,
    ) -> None:
        self._loop, smoother, cells = loop, loop.smoother, loop.cells
        # Smoothing u once more rounds the cusp of its gradient at an edge into a peak.
        twice = []
        for channel in loop.channels:
            w, iterations = smoother.smooth_again(channel.u)
            twice.append(w)
            loop.cg_iterations += iterations
        tensor = outer_sum(smoother.gradient(w) for w in twice)
        gradient = steepness(outer_sum(smoother.gradient(c.u) for c in loop.channels))

        with phase("ridges"):
            blur = parameters.alpha**0.5 / 2
            width = np.maximum(cells.size, blur, dtype=np.float64)
            least = LEAST_OF_SPAN * span / max(cells.typical_size, 2 * blur)
            widest = max(cells.comm.allgather(width.max(initial=0)))
            sampler = Sampler(cells, smoother.known, SIDE_REACH * widest)
            self._scale = max(
                LEAST_OF_MEAN * mean(cells.comm, gradient[smoother.known]), 1e-9 * least
            )
            wanted = smoother.known & cells.beyond_margin(parameters.delta)
            wanted &= gradient > min(least, given.get("threshold") or least) / 2
            self._points: RidgePoints = find_ridges(cells, sampler, tensor, wanted, width)
            del tensor
            chains = Chains(cells.comm, self._points, CHAIN_REACH)
            self._half_length = (
                np.maximum(chains.longest_link, self._points.size) / 2 + 0.15 * self._points.size
            )
            self._salience = salience(loop, data, twice, is_opponent, self._points, sampler, chains)
            self._uncut = gradient[self._points.cell]

        if "beta" not in given and "threshold" not in given:
            parameters = parameters.with_threshold(max(self._scale, least))
        self.parameters = parameters

    def candidates(self, allowed: Bools) -> Candidates:
        loop, points = self._loop, self._points
        is_open = allowed[points.cell] & (self._salience * MOST_GAIN >= self._least_salience)
        cell, wanted = points.cell[is_open], np.zeros_like(allowed)
        wanted[cell] = True
        gradient = steepness(outer_sum(loop.smoother.gradient(c.u, wanted) for c in loop.channels))
        score = self._salience[is_open] * np.minimum(gradient / self._uncut[is_open], MOST_GAIN)
        passes = (score >= self._least_salience) & (gradient >= self.parameters.threshold)
        strips = records(
            STRIP, points.centre[is_open], angle=points.angle[is_open], gradient=gradient
        )
        return Candidates(strips[passes], score[passes], loop.cells.midpoints[cell[passes]])

    @property
    def _least_salience(self) -> float:
        return 1.0

    def edge_pieces(self, strips: Array) -> Array:
        """The ridge points. They end where the edge ends, though a strip runs on by up to ε."""
        points = self._points
        covered = inside(sort_into_bins(points.centre), strips, exclusion(self.parameters))
        pieces = records(
            EDGE_PIECE,
            points.centre,
            angle=points.angle,
            half_length=self._half_length,
            strength=self._salience,
            covered=covered & (self._salience * MOST_GAIN >= self._least_salience),
        )
        return pieces[pieces["covered"] | (self._salience >= WEAKEST)]
