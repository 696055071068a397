"""The paper's search for candidates, which `algorithm1`, `algorithm2` and `balls` use.

As in its Section 3, every cell midpoint in L at which |∇u| reaches the threshold offers a strip,
with ∇u as its normal. The u is that of the loop's last solve.
"""

import numpy as np

from fem_strips.geometry.strips import EDGEL, positions, records, strips_at
from fem_strips.geometry.surfels import surfels_of_plates
from fem_strips.geometry.tensors import best_heading, steepness, trace
from fem_strips.method.loop import Candidates, Loop
from fem_strips.method.parameters import Parameters
from fem_strips.method.selection.greedy import CELL_LEVELS
from fem_strips.method.steepness import structure_tensor_on
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.costs import timed

# In cell sizes. It lets strips that are shorter than a cell still show among the edges.
MIN_EDGEL_HALF_LENGTH = 0.75


class SteepCells:
    """The `Search` that offers a strip on every steep cell. It does not communicate."""

    score_levels = CELL_LEVELS

    def __init__(self, loop: Loop, parameters: Parameters) -> None:
        self._loop = loop
        self.parameters = parameters

    @timed("gradients")
    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        """Offer a strip on each `allowed` cell that is steep enough, with |∇u| as its score."""
        strips = np.concatenate([self._strips_in(chunk, allowed) for chunk in chunks(len(allowed))])
        score = strips["gradient"] / self.parameters.threshold
        return Candidates(strips, score, midpoints=positions(strips))

    def edgels(self, own: Array, nearby: Array) -> Array:
        """Return the centre lines of this rank's strips, or the middle planes of its plates."""
        epsilon = self.parameters.epsilon
        cell_size = self.parameters.cell_size
        if self._loop.cells.dimension == 3:
            return surfels_of_plates(own, epsilon, cell_size)
        return records(
            EDGEL,
            positions(own),
            angle=own["angle"],
            half_length=max(epsilon, MIN_EDGEL_HALF_LENGTH * cell_size),
            strength=own["gradient"],
            covered=True,
        )

    def _strips_in(self, chunk: slice, allowed: Bools) -> Array:
        """Return the strips that one chunk of this rank's cells offers."""
        loop = self._loop
        threshold = self.parameters.threshold
        fields = [channel.u for channel in loop.channels]
        tensor = structure_tensor_on(loop.smoother.midpoints, fields, chunk)

        # The trace bounds the greatest eigenvalue from above, and is cheaper to compute.
        may_be_steep = np.flatnonzero(allowed[chunk] & (trace(tensor) >= threshold**2))
        gradient = steepness(tensor[:, may_be_steep])
        is_steep = gradient >= threshold
        steep = may_be_steep[is_steep]

        centres = loop.cells.midpoints[chunk].take(steep, axis=0)
        heading = best_heading(tensor[:, steep])
        return strips_at(centres, heading, gradient=gradient[is_steep])
