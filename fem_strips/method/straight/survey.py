"""Long strips along the straight ridges of a lightly smoothed field.

Each is a row of ordinary strips, which it offers to the loop.
"""

from functools import partial

import numpy as np

from fem_strips.geometry.strips import (
    EDGE_PIECE,
    SCALED_STRIP,
    normals,
    records,
    steepness,
    tangents,
)
from fem_strips.method.loop import Loop
from fem_strips.method.options import GREY_LEVELS, Parameters
from fem_strips.method.refined.calibration import LEAST_ALPHA
from fem_strips.method.refined.fronts import do_not_fade
from fem_strips.method.refined.ridges import RidgePoints, Widths, find_ridges
from fem_strips.method.selection.greedy import CELL_LEVELS, priority
from fem_strips.method.selection.sampling import Sampler
from fem_strips.method.steepness import steepness_on, tensor_on
from fem_strips.method.straight.growth import NONE, WIDEST_GAP, Points, connected_parts, grow
from fem_strips.method.straight.long_strips import fitted
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.bins import sort_into_bins
from fem_strips.runtime.costs import phase
from fem_strips.runtime.groups import Groups
from fem_strips.runtime.halo import Halo
from fem_strips.runtime.order import argsort_rows
from fem_strips.runtime.parallel import extremes

DIFFUSIVITY = 1 / 24  # For the survey. With the least α, each solve is then a mean of 3 × 3 pixels.
LEAST_GRADIENT, ABOVE_NOISE = 1.3, 2.5  # In the grey levels of `Points`, and in deviations.
BEYOND = np.array([(-2.0, 0.0), (2.0, 0.0)])  # Where a point looks for an edge that crosses.


class StraightEdges:
    """A `Survey`. It needs the loop's first solve, and leaves that as it is. Collective."""

    def __init__(self, loop: Loop, p: Parameters, least_salience: float, span: float) -> None:
        cells, comm = loop.cells, loop.cells.comm
        ridges, points = _ridge_points(loop, p, least_salience, span)
        with phase("growth"):
            halo = Halo(comm, ridges.centre, WIDEST_GAP * extremes(comm, points.unit)[1])
            nearby = sort_into_bins(halo.extend(ridges.centre))
            parts = connected_parts(nearby, Points._make(map(halo.extend, points)))
            self._groups = groups = Groups(comm, halo, parts)
            keys = priority(points.gradient, cells.midpoints[ridges.cell], p.cell_size, CELL_LEVELS)
            tolerance = p.segment_tolerance / p.cell_size * np.sqrt(points.unit * ridges.size)

            centre, points = (
                groups.collect(ridges.centre),
                Points._make(map(groups.collect, points)),
            )
            turns = argsort_rows(groups.collect(keys)), groups.collect(tolerance)
            seed = grow(sort_into_bins(centre), points, groups.labels, *turns)
            self._is_member = is_member = seed != NONE
            self._strip = strip = np.unique(seed[is_member], return_inverse=True)[1]
            members = Points._make(values[is_member] for values in points)
            self._long = long = fitted(strip, centre[is_member], members)
            self._cell_size = p.cell_size
            long.salience[2 * long.half_length < p.segment_min_length * self._scale] = 0

            on_lines, normal = np.zeros((len(centre), 4)), normals(long.angle)[strip]
            aside = ((centre[is_member] - long.centre[strip]) * normal).sum(axis=1, keepdims=True)
            on_lines[is_member] = np.column_stack(
                [centre[is_member] - aside * normal, long.angle[strip], long.salience[strip]]
            )
            on_lines = groups.hand_back(on_lines)

        self._is_offered = on_lines[:, 3] > 0
        on_lines, self.cell = on_lines[self._is_offered], ridges.cell[self._is_offered]
        fields = [channel.u for channel in loop.channels]
        self.salience: Floats = on_lines[:, 3]
        self.strips = records(
            SCALED_STRIP,
            on_lines[:, :2],
            angle=on_lines[:, 2].clip(0),
            gradient=steepness_on(loop.smoother.midpoints, fields, self.cell),
            scale=cells.scale_at(self.cell),
        )

    def pieces(self, covered: Bools) -> Array:
        """The long strips, whole. Each counts as covered if most of its points are."""
        marks, long = self._is_offered.copy(), self._long
        marks[marks] = covered
        marks = self._groups.collect(marks)[self._is_member]
        return records(
            EDGE_PIECE,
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


def _ridge_points(
    loop: Loop, p: Parameters, least_salience: float, span: float
) -> tuple[RidgePoints, Points]:
    smoother, cells, midpoints = loop.smoother, loop.cells, loop.smoother.midpoints
    smoother.operator.set_diffusivity(DIFFUSIVITY)
    channels = [smoother.unsolved(channel) for channel in loop.channels]
    loop.cg_iterations += smoother.solve(channels)
    twice, iterations = zip(*(smoother.smooth_again(each.u) for each in channels), strict=True)
    loop.cg_iterations += sum(iterations)
    smoother.operator.set_diffusivity(1.0)
    del channels

    with phase("ridges"):
        stiffness, noise = p.alpha / p.cell_size**2, p.noise or 0
        stretch = max(stiffness / LEAST_ALPHA, 1.0) ** 0.5  # A point's unit, over its cell's size.
        level = (max(p.contrast or 0, 2 * noise) or span) / GREY_LEVELS
        of_noise = noise / (3 + 12 * DIFFUSIVITY * stiffness)  # Of one component of the gradient.
        least = max(LEAST_GRADIENT * level / stretch, ABOVE_NOISE * of_noise) * least_salience

        largest = extremes(cells.comm, cells.size)[1]
        sampler = Sampler(cells, smoother.known, 8 * stretch * largest)
        tensor = sampler.of(partial(tensor_on, midpoints, twice))
        wanted = loop.L & (steepness(tensor.values[: len(cells)].T) * cells.size > least)
        widths = Widths((DIFFUSIVITY * p.alpha) ** 0.5, 0.0, p.cell_size)
        ridges = find_ridges(cells, sampler, tensor, wanted, widths)
        ridges = ridges.only(do_not_fade(ridges))

        unit, tangent = stretch * ridges.size, tangents(ridges.angle)
        cos, sin = tangent.T
        slopes = (sampler.of(partial(midpoints.gradient, values)) for values in twice)
        rising = [
            (each.at(ridges.centre, ridges.size) * [-sin, cos]).sum(axis=0) for each in slopes
        ]
        rising = np.column_stack(rising) * (unit / level)[:, None]
        beyond = tensor.around(ridges.centre, ridges.size, tangent, stretch * BEYOND)
        square = np.nan_to_num((beyond * [cos**2, 2 * cos * sin, sin**2]).sum(axis=0))
        gradient, crossing = np.linalg.norm(rising, axis=1) + 1e-9, square.clip(0) ** 0.5
        return ridges, Points(tangent, rising, gradient, crossing * unit / level, unit)
