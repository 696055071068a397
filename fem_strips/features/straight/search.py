"""Long strips along the straight ridges of a lightly smoothed field.

`points` finds the ridge points, `growth` joins them into strips, `long_strips` fits and judges
those, and `centring` moves them onto the steps of f. Each long strip is offered to the loop as a
row of ordinary strips, one for each of its points.
"""

import numpy as np

from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.straight.centring import centre_strips, measure_offsets
from fem_strips.features.straight.growth import NO_POINT, WIDEST_GAP, components_in_line, grow
from fem_strips.features.straight.long_strips import LongStrips, fit_strips
from fem_strips.features.straight.points import LinePoints, find_line_points
from fem_strips.features.task import Task
from fem_strips.geometry.strips import EDGEL, SCALED_STRIP, records
from fem_strips.method.selection.greedy import CELL_LEVELS, priority
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import sort_into_bins
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.groups import Groups
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes


class _Members:
    """The points of this rank's long strips, which may have been found on any rank.

    Attributes:
        strip: The strip of each member, numbered from 0.
    """

    def __init__(self, groups: Groups, seed_of: Ints) -> None:
        self._groups = groups
        self._is_member = seed_of != NO_POINT
        _, self.strip = np.unique(seed_of[self._is_member], return_inverse=True)

    def collect(self, values: Array) -> Array:
        """Take a row for each own point, and return one for each member. Collective."""
        collected: Array = self._groups.collect(values)[self._is_member]
        return collected

    def hand_back(self, values: Floats) -> Floats:
        """Undo `collect`, with zeros for the points that are in no strip. Collective."""
        padded = np.zeros((len(self._is_member), *values.shape[1:]))
        padded[self._is_member] = values
        return self._groups.hand_back(padded)


class StraightEdges:
    """The `FeaturePoints` of straight edges. Making them is collective."""

    def __init__(self, task: Task) -> None:
        loop = task.loop
        ridges, points, noise = find_line_points(task)
        with timed("growth"):
            members = _grow_strips(task, ridges, points)
            positions = members.collect(ridges.centre)
            member_points = LinePoints._make(map(members.collect, points))
            long_strips = fit_strips(members.strip, positions, member_points, noise)

            on_lines, angle = _places_on_lines(long_strips, members, positions)
            profiles = task.profiles_of(task.nodal_values())
            offset, weight = map(
                members.collect, measure_offsets(profiles, on_lines, angle, points)
            )
            long_strips = centre_strips(long_strips, members.strip, positions, offset, weight)
            on_lines, angle = _places_on_lines(long_strips, members, positions)

            self._scale = long_strips.unit / task.parameters.cell_size
            min_length = task.parameters.segment_min_length * self._scale
            long_strips.salience[2 * long_strips.half_length < min_length] = 0
            salience = members.hand_back(long_strips.salience[members.strip])

        self._members = members
        self._long_strips = long_strips
        self._is_offered = salience > 0
        self.cell = ridges.cell[self._is_offered]
        self.salience: Floats = salience[self._is_offered]
        fields = [channel.u for channel in loop.channels]
        self.strips = records(
            SCALED_STRIP,
            on_lines[self._is_offered],
            angle=angle[self._is_offered] % np.pi,
            gradient=gradient_norm_on(loop.smoother.midpoints, fields, self.cell),
            scale=loop.cells.scale_at(self.cell),
        )

    def edgels(self, covered: Bools) -> Array:
        """Return the long strips whole. Each is covered if most of its points are. Collective."""
        is_covered = np.zeros_like(self._is_offered)
        is_covered[self._is_offered] = covered
        votes = np.where(self._members.collect(is_covered), 1, -1)
        return records(
            EDGEL,
            self._long_strips.centre,
            angle=self._long_strips.angle,
            half_length=self._long_strips.half_length,
            strength=self._long_strips.salience,
            scale=self._scale,
            covered=np.bincount(self._members.strip, votes) > 0,
        )


def _grow_strips(task: Task, ridges: RidgePoints, points: LinePoints) -> _Members:
    """Join the points into strips. Collective.

    The points that a strip could join first go to one rank, so the ranks do not change what grows.
    """
    cells = task.loop.cells
    cell_size = task.parameters.cell_size
    _, largest_unit = extremes(cells.comm, points.unit)
    halo = Halo(cells.comm, ridges.centre, WIDEST_GAP * largest_unit)
    components = components_in_line(
        sort_into_bins(halo.extend(ridges.centre)), LinePoints._make(map(halo.extend, points))
    )
    groups = Groups(cells.comm, halo, components)

    keys = priority(points.gradient, cells.midpoints[ridges.cell], cell_size, CELL_LEVELS)
    tolerance_in_cells = task.parameters.segment_tolerance / cell_size
    tolerance = tolerance_in_cells * np.sqrt(points.unit * ridges.size)
    seed_of = grow(
        bins=sort_into_bins(groups.collect(ridges.centre)),
        points=LinePoints._make(map(groups.collect, points)),
        component=groups.numbers,
        order=argsort_rows(groups.collect(keys)),
        tolerance=groups.collect(tolerance),
    )
    return _Members(groups, seed_of)


def _places_on_lines(
    strips: LongStrips, members: _Members, positions: Floats
) -> tuple[Floats, Floats]:
    """Return each own point's place on its strip's line, and that line's angle. Collective."""
    on_lines = strips.nearest_on_lines(members.strip, positions)
    return members.hand_back(on_lines), members.hand_back(strips.angle[members.strip])
