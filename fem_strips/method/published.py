"""The paper's search: every cell midpoint at which |∇u| reaches the threshold."""

import numpy as np

from fem_strips.geometry.strips import EDGEL, positions, records, strips_at
from fem_strips.geometry.surfels import surfels_of_plates
from fem_strips.geometry.tensors import best_heading, steepness, trace
from fem_strips.method.loop import Candidates, Loop
from fem_strips.method.options import Parameters
from fem_strips.method.selection.greedy import CELL_LEVELS
from fem_strips.method.steepness import tensor_on
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.arrays.chunks import chunks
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
        near = np.flatnonzero(allowed[cells] & (trace(tensor) >= threshold**2))
        gradient = steepness(tensor[:, near])
        steep, gradient = near[gradient >= threshold], gradient[gradient >= threshold]
        midpoints = loop.cells.midpoints[cells].take(steep, axis=0)
        return strips_at(midpoints, best_heading(tensor[:, steep]), gradient=gradient)

    def edgels(self, own: Array, nearby: Array) -> Array:
        """The strips' centre lines, or the plates' middle planes."""
        if self._loop.cells.dimension == 3:
            return surfels_of_plates(own, self.parameters.epsilon, self.parameters.cell_size)
        return records(
            EDGEL,
            positions(own),
            angle=own["angle"],
            half_length=max(self.parameters.epsilon, 0.75 * self.parameters.cell_size),
            strength=own["gradient"],
            covered=True,
        )
