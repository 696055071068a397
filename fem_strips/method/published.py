"""The paper's search: every cell midpoint at which |∇u| reaches the threshold."""

import numpy as np

from fem_strips.geometry.strips import (
    EDGE_PIECE,
    STRIP,
    best_angle,
    outer_sum,
    positions,
    records,
    steepness,
)
from fem_strips.method.loop import Candidates, Loop
from fem_strips.method.options import Parameters
from fem_strips.method.selection.greedy import CELL_LEVELS
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.costs import phase
from fem_strips.runtime.partition import share


class SteepCells:
    score_levels = CELL_LEVELS

    def __init__(self, loop: Loop, parameters: Parameters) -> None:
        self._loop, self.parameters = loop, parameters

    def candidates(self, allowed: Bools, placed: Array) -> Candidates:
        loop, threshold = self._loop, self.parameters.threshold
        with phase("gradients"):
            tensor = outer_sum(loop.smoother.gradient(c.u, allowed) for c in loop.channels)
        with phase("selection"):
            near = np.flatnonzero(tensor[0] + tensor[2] >= threshold**2)  # The trace is a bound.
            gradient = steepness(tensor[:, near])
            steep, gradient = near[gradient >= threshold], gradient[gradient >= threshold]
            midpoints = loop.cells.midpoints[np.flatnonzero(allowed)[steep]]
            angle = best_angle(tensor[:, steep])
            strips = records(STRIP, midpoints, angle=angle, gradient=gradient)
        return Candidates(strips, gradient / threshold, midpoints)

    def edge_pieces(self, strips: Array) -> Array:
        """The strips' centre lines."""
        comm = self._loop.cells.comm
        own = strips[share(len(strips), comm.rank, comm.size)]
        return records(
            EDGE_PIECE,
            positions(own),
            angle=own["angle"],
            half_length=max(self.parameters.epsilon, 0.75 * self.parameters.cell_size),
            strength=own["gradient"],
            covered=True,
        )
