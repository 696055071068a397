"""The paper's search: every cell midpoint at which |∇u| reaches the threshold."""

import numpy as np

from fem_strips.geometry.strips import (
    EDGE_PIECE,
    SCALED_STRIP,
    best_angle,
    positions,
    records,
    steepness,
)
from fem_strips.method.loop import Candidates, Loop
from fem_strips.method.options import Parameters
from fem_strips.method.selection.greedy import CELL_LEVELS
from fem_strips.method.steepness import tensor_on
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.costs import phase


class SteepCells:
    score_levels = CELL_LEVELS

    def __init__(self, loop: Loop, parameters: Parameters) -> None:
        self._loop, self.parameters = loop, parameters

    @phase("gradients")
    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        strips = np.concatenate([self._among(allowed, part) for part in chunks(len(allowed))])
        return Candidates(strips, strips["gradient"] / self.parameters.threshold, positions(strips))

    def _among(self, allowed: Bools, cells: slice) -> Array:
        loop, threshold = self._loop, self.parameters.threshold
        tensor = tensor_on(loop.smoother.midpoints, [channel.u for channel in loop.channels], cells)
        # The trace is a bound, and cheaper than the steepness.
        near = np.flatnonzero(allowed[cells] & (tensor[0] + tensor[2] >= threshold**2))
        gradient = steepness(tensor[:, near])
        steep, gradient = near[gradient >= threshold], gradient[gradient >= threshold]
        midpoints = loop.cells.midpoints[cells].take(steep, axis=0)
        angle = best_angle(tensor[:, steep])
        return records(SCALED_STRIP, midpoints, angle=angle, gradient=gradient)

    def edge_pieces(self, own: Array, nearby: Array) -> Array:
        """The strips' centre lines."""
        return records(
            EDGE_PIECE,
            positions(own),
            angle=own["angle"],
            half_length=max(self.parameters.epsilon, 0.75 * self.parameters.cell_size),
            strength=own["gradient"],
            covered=True,
        )
