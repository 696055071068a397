"""Long strips along the straight ridges of a lightly smoothed field.

`points` finds the ridge points, `growth` joins them into strips, `long_strips` fits and judges
those, and `centring` moves them onto the steps of f. Each long strip is offered to the loop as a
row of ordinary strips, one for each of its points.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.straight.centring import centre_strips, measure_offsets
from fem_strips.features.straight.growth import NO_STRIP, WIDEST_GAP, components_in_line, grow
from fem_strips.features.straight.long_strips import LongStrips, fit_strips
from fem_strips.features.straight.peaks import Peaks
from fem_strips.features.straight.points import LinePoints, find_line_points
from fem_strips.features.task import WEAK_SALIENCE_FRACTION, Task
from fem_strips.geometry.strips import EDGEL, SCALED_STRIP, records
from fem_strips.method.selection.greedy import CELL_LEVELS, priority
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.groups import Groups
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes


class _Members(NamedTuple):
    """The points of this rank's long strips, which may have been found on any rank."""

    groups: Groups  # Brings them here.
    strip: Ints  # The strip of each, numbered from 0 with none left out.

    def of_strips(self, is_kept: Bools) -> "_Members":
        """Return the members of the strips that `is_kept` marks, numbered anew. Collective."""
        is_member = is_kept[self.strip]
        new_number = is_kept.cumsum() - 1
        return _Members(self.groups.only(is_member), new_number[self.strip[is_member]])


class StraightEdges:
    """The `FeaturePoints` of straight edges. Making them is collective."""

    def __init__(self, task: Task) -> None:
        loop = task.loop
        peaks, points, noise = find_line_points(task)
        with timed("growth"):
            members = _grow_strips(task, peaks, points)
            member_points = LinePoints._make(map(members.groups.collect, points))
            positions = members.groups.collect(peaks.centre)
            long_strips = fit_strips(members.strip, positions, member_points, noise)

            is_shown = _are_shown(task, long_strips)
            long_strips = LongStrips._make(values[is_shown] for values in long_strips)
            members = members.of_strips(is_shown)
            positions = members.groups.collect(peaks.centre)

            long_strips = _centred(task, long_strips, members, positions, points)
            on_lines, angle = _places_on_lines(long_strips, members, positions)

        self._members = members
        self._long_strips = long_strips
        self._cell_size = task.parameters.cell_size
        self.cell = peaks.cell[members.groups.sent]
        self.salience: Floats = members.groups.hand_back(long_strips.salience[members.strip])
        fields = [channel.u for channel in loop.channels]
        self.strips = records(
            SCALED_STRIP,
            on_lines,
            angle=angle % np.pi,
            gradient=gradient_norm_on(loop.smoother.midpoints, fields, self.cell),
            scale=loop.cells.scale_at(self.cell),
        )

    def edgels(self, covered: Bools) -> Array:
        """Return the long strips whole. Each is covered if most of its points are. Collective."""
        votes = np.where(self._members.groups.send(covered), 1, -1)
        return records(
            EDGEL,
            self._long_strips.centre,
            angle=self._long_strips.angle,
            half_length=self._long_strips.half_length,
            strength=self._long_strips.salience,
            scale=self._long_strips.unit / self._cell_size,
            covered=np.bincount(self._members.strip, votes) > 0,
        )


def _grow_strips(task: Task, peaks: Peaks, points: LinePoints) -> _Members:
    """Join the points into strips. Collective.

    The points that a strip could join first go to one rank, so the ranks do not change what grows.
    """
    cells = task.loop.cells
    cell_size = task.parameters.cell_size
    _, largest_unit = extremes(cells.comm, points.unit)
    halo = Halo(cells.comm, peaks.centre, WIDEST_GAP * largest_unit)
    points_with_halo = LinePoints._make(map(halo.extend, points))
    components = components_in_line(halo.extend(peaks.centre), points_with_halo)
    groups = Groups.of(cells.comm, halo, components)

    midpoints = cells.midpoints.take(peaks.cell, axis=0)
    keys = priority(points.gradient, midpoints, cell_size, CELL_LEVELS)
    tolerance_in_cells = task.parameters.segment_tolerance / cell_size
    tolerance = tolerance_in_cells * np.sqrt(points.unit * peaks.size)
    strip = grow(
        positions=groups.collect(peaks.centre),
        points=LinePoints._make(map(groups.collect, points)),
        component=groups.numbers,
        order=argsort_rows(groups.collect(keys)),
        tolerance=groups.collect(tolerance),
    )
    is_member = strip != NO_STRIP
    return _Members(groups.only(is_member), strip[is_member])


def _are_shown(task: Task, strips: LongStrips) -> Bools:
    """Mark the strips that are long and salient enough to count at least as weak edges."""
    scale = strips.unit / task.parameters.cell_size
    is_long = 2 * strips.half_length >= task.parameters.segment_min_length * scale
    is_salient = strips.salience >= WEAK_SALIENCE_FRACTION * task.least_salience
    return is_long & is_salient


def _centred(
    task: Task, strips: LongStrips, members: _Members, positions: Floats, points: LinePoints
) -> LongStrips:
    """Fit the `strips` to f, given the members' `positions` and all own `points`. Collective.

    Each rank measures f at the points that it has found, since it holds the cells there.
    """
    groups = members.groups
    on_lines, angle = _places_on_lines(strips, members, positions)
    sent_points = LinePoints._make(values.take(groups.sent, axis=0) for values in points)
    profiles = task.profiles_of(task.nodal_values())
    offset, weight = measure_offsets(profiles, on_lines, angle, sent_points)
    return centre_strips(strips, members.strip, positions, groups.send(offset), groups.send(weight))


def _places_on_lines(
    strips: LongStrips, members: _Members, positions: Floats
) -> tuple[Floats, Floats]:
    """Return each sent point's place on its strip's line, and that line's angle. Collective."""
    on_lines = strips.nearest_on_lines(members.strip, positions)
    angle = strips.angle[members.strip]
    return members.groups.hand_back(on_lines), members.groups.hand_back(angle)
