"""Long strips along the straight ridges of a lightly smoothed field.

Each is a row of ordinary strips, which it offers to the loop.
"""

from functools import partial

import numpy as np

from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.straight.centring import centred, offsets
from fem_strips.features.straight.growth import NONE, WIDEST_GAP, Points, components_in_line, grow
from fem_strips.features.straight.long_strips import LongStrips, fitted
from fem_strips.features.straight.points import ridge_points
from fem_strips.features.task import Task
from fem_strips.fem.cells import Cells
from fem_strips.fem.profiles import profiles
from fem_strips.geometry.strips import EDGEL, SCALED_STRIP, normals, records
from fem_strips.method.parameters import Parameters
from fem_strips.method.selection.greedy import CELL_LEVELS, priority
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import sort_into_bins
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.groups import Groups
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

ASIDE = 1.2  # A point may lie this many tolerances from a line that is still growing.


class StraightEdges:
    """`FeaturePoints`. Construction and `edgels` are collective."""

    def __init__(self, task: Task) -> None:
        loop, p = task.loop, task.parameters
        cells, smoother, self._cell_size = loop.cells, loop.smoother, p.cell_size
        ridges, points, noise = ridge_points(task)
        with timed("growth"):
            self._groups, seed = _grown(cells, ridges, points, p)
            self._is_member = seed != NONE
            self._strip = strip = np.unique(seed[self._is_member], return_inverse=True)[1]
            centre = self._of_members(ridges.centre)
            long = fitted(strip, centre, Points._make(map(self._of_members, points)), noise)

            on_lines = self._of_points(_on_lines(long, strip, centre))
            f = task.nodal_values()
            along = partial(profiles, cells, smoother.midpoints.corners, smoother.has_data, f)
            measured = offsets(along, on_lines[:, :2], on_lines[:, 2], points)
            self._long = long = centred(long, strip, centre, self._of_members(measured))
            long.salience[2 * long.half_length < p.segment_min_length * self._scale] = 0
            on_lines = self._of_points(_on_lines(long, strip, centre))

        self._is_offered = on_lines[:, 3] > 0
        on_lines, self.cell = on_lines[self._is_offered], ridges.cell[self._is_offered]
        fields = [channel.u for channel in loop.channels]
        self.salience: Floats = on_lines[:, 3]
        self.strips = records(
            SCALED_STRIP,
            on_lines[:, :2],
            angle=on_lines[:, 2] % np.pi,
            gradient=gradient_norm_on(smoother.midpoints, fields, self.cell),
            scale=cells.scale_at(self.cell),
        )

    def edgels(self, covered: Bools) -> Array:
        """The long strips, whole. Each counts as covered if most of its points are."""
        marks, long = self._is_offered.copy(), self._long
        marks[marks] = covered
        marks = self._of_members(marks)
        return records(
            EDGEL,
            long.centre,
            angle=long.angle,
            half_length=long.half_length,
            strength=long.salience,
            scale=self._scale,
            covered=np.bincount(self._strip, marks - 0.5) > 0,
        )

    @property
    def _scale(self) -> Floats:
        return self._long.unit / self._cell_size

    def _of_members(self, values: Array) -> Array:
        """From a row for each own point to one for each point of this rank's long strips."""
        chosen: Array = self._groups.collect(values)[self._is_member]
        return chosen

    def _of_points(self, values: Floats) -> Floats:
        """The inverse, with zeros for the points that are in no strip."""
        padded = np.zeros((len(self._is_member), values.shape[1]))
        padded[self._is_member] = values
        return self._groups.hand_back(padded)


def _grown(cells: Cells, ridges: RidgePoints, points: Points, p: Parameters) -> tuple[Groups, Ints]:
    """Points that a strip could join go to one rank, so that ranks do not change what grows."""
    halo = Halo(cells.comm, ridges.centre, WIDEST_GAP * extremes(cells.comm, points.unit)[1])
    nearby = sort_into_bins(halo.extend(ridges.centre))
    groups = Groups(
        cells.comm, halo, components_in_line(nearby, Points._make(map(halo.extend, points)))
    )
    keys = priority(points.gradient, cells.midpoints[ridges.cell], p.cell_size, CELL_LEVELS)
    tolerance = ASIDE * p.segment_tolerance / p.cell_size * np.sqrt(points.unit * ridges.size)
    bins = sort_into_bins(groups.collect(ridges.centre))
    turns = argsort_rows(groups.collect(keys)), groups.collect(tolerance)
    return groups, grow(bins, Points._make(map(groups.collect, points)), groups.numbers, *turns)


def _on_lines(long: LongStrips, strip: Ints, centre: Floats) -> Floats:
    """Each `centre` moved onto the line of its `strip`, with that one's angle and salience."""
    normal = normals(long.angle)[strip]
    aside = ((centre - long.centre[strip]) * normal).sum(axis=1, keepdims=True)
    return np.column_stack([centre - aside * normal, long.angle[strip], long.salience[strip]])
