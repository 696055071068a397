"""What the steps of a simulated field without noise tell about its ridge points in the plane.

The salience was made for photographs, where a ridge among others is likely to be texture. Such a
field has no texture. Every step of some height counts in it, unless that is a smooth ramp.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.edges.fit import profile_lines, true_positions
from fem_strips.features.ridges.steps import (
    MAX_JUMP_WIDTH,
    MIN_BELL_TAIL,
    SIGNIFICANT_RISE,
    are_ramps,
    measure_steps,
)
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.task import Task
from fem_strips.runtime.arrays import Bools, Floats

# In samples. That is four blurs, which takes in the tails of a step.
REACH = 10


class SimulatedSteps:
    """The steps at this rank's ridge points, averaged along their chains. All is collective."""

    def __init__(
        self, task: Task, points: RidgePoints, chains: Chains, normal_slopes: Floats
    ) -> None:
        self._comm = task.loop.cells.comm
        lines = profile_lines(points, normal_slopes)
        steps = measure_steps(task.profiles_of(task.nodal_values())(lines, REACH))

        width = (steps.stop - steps.start) * np.hypot(lines[:, 2], lines[:, 3])
        true_width: Floats = width
        if task.true_coordinates is not None:
            positions = true_positions(task, task.true_coordinates, lines, REACH)
            true_width = steps.lengths(np.linalg.norm(np.diff(positions), axis=0))

        measures = np.column_stack([true_width, width / points.size, steps.tail, steps.rise])
        means, _ = chains.average(measures)
        self._width, self._width_in_cells, self._tail, rise = means.T
        self._significance = rise / (SIGNIFICANT_RISE * (task.parameters.contrast or np.inf))

    def raised(self, salience: Floats) -> Floats:
        """Raise the `salience` of the high steps that have been taken for texture.

        That happens only beside a ridge which stands out. A field without one stays without fronts.
        """
        if not self._comm.allreduce((salience >= 1).any(), MPI.LOR):
            return salience
        may_be_jump = (self._width_in_cells <= MAX_JUMP_WIDTH) | (self._tail >= MIN_BELL_TAIL)
        return np.where(may_be_jump, np.maximum(salience, self._significance), salience)

    def are_ramps(self, is_front: Bools) -> Bools:
        """Mark the points on ramps, given those that pass all other tests."""
        is_clear_front = is_front & (self._significance >= 1)
        return are_ramps(self._comm, self._width, self._width_in_cells, self._tail, is_clear_front)
