"""Thin sheets in space, such as cracks and membranes.

They are valleys, as lines are. A line earns its salience along a path, and a sheet over a patch.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.ridges.patches import greatest_near, patch_means
from fem_strips.features.sampling import CellTable
from fem_strips.features.task import WEAK_SALIENCE_FRACTION, Task
from fem_strips.features.thin.scales import survey_valleys
from fem_strips.features.thin.strips import strips_over
from fem_strips.features.thin.valleys import Valleys
from fem_strips.features.thin.widths import (
    MIDDLE,
    SAMPLES_PER_BLUR,
    USUAL_WIDTH,
    limit_by_depth,
    measure_flanks,
)
from fem_strips.geometry.strips import SHEET_SURFEL, positions, records
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import timed

# A point's patch is the part of its sheet within so many cell sizes, and one blur more.
# Fitted by benchmarks/tune.py.
PATCH_RADIUS = 4.0
# The mean clarity of a patch that has the salience 1. Fitted by benchmarks/tune.py.
UNIT_CLARITY = 4.5
# The points of a sheet's patch have at least this standard deviation in any direction along it, as
# a fraction of its radius. Fitted by benchmarks/tune.py.
MIN_SPREAD = 0.18

# Smoothing draws a sheet out past its perimeter. It is cut back to this fraction of the greatest
# depth nearby. Fitted by benchmarks/tune.py.
PERIMETER_DEPTH_FRACTION = 0.88
# This fraction will do inside the sheet, where a junction may be deeper still.
# Fitted by benchmarks/tune.py.
INNER_DEPTH_FRACTION = 0.6
# At the perimeter, the centroid of a patch lies at least this fraction of its radius aside.
# Fitted by benchmarks/tune.py.
MIN_PERIMETER_OFFSET = 0.07
# A point's floor is averaged over its next neighbours, which lie within so many cell sizes.
NEIGHBOUR_RADIUS = 1.5

# What sampling adds to a squared width at half depth, in squared cell sizes. It is 8 ln 2 times the
# spline's variance of 1/4.
SAMPLING_SQUARED_WIDTH = 1.4
# Surface elements are shifted by so many cell sizes. Cracks often lie on a plane of nodes, and the
# side that each of those is on would otherwise be left to chance.
OFF_THE_NODES = np.array([0.08, 0.09, 0.1])


class _CrossSections(NamedTuple):
    """The shape of f across n points of sheets."""

    width: Floats
    depth: Floats
    floor: Floats  # The value of f at the point.


class ThinSheets:
    """The `FeaturePoints` of dark or bright sheets. Making them is collective."""

    def __init__(self, task: Task) -> None:
        midpoints = task.loop.smoother.midpoints
        f, sampler, valleys = survey_valleys(task)
        with timed("fit"):
            table = sampler.tabulate(lambda chunk: [midpoints.value(f, chunk)])
            width, depth, floor = _measure_cross_sections(table, valleys)
            measures = np.column_stack([width, depth, np.log(valleys.clarity)])
            width, depth, log_clarity = _means(task, valleys, _patch_radii(valleys), measures).T
            salience = limit_by_depth(task, np.exp(log_clarity) / UNIT_CLARITY, depth)

            is_kept = salience >= WEAK_SALIENCE_FRACTION * task.least_salience
            is_kept &= _are_within_perimeters(task, table, valleys, depth, floor)
            is_kept[is_kept] = _are_spread_out(task, valleys.only(is_kept))
            valleys = valleys.only(is_kept)

            self.cell = valleys.cell
            self.salience = salience[is_kept]
            self._size = valleys.size
            self._width = width[is_kept]
            self.strips = strips_over(task, sampler, valleys, self._width)

    def edgels(self, covered: Bools) -> Array:
        """Return a surface element for each point."""
        return records(
            SHEET_SURFEL,
            positions(self.strips) + OFF_THE_NODES * self._size[:, None],
            normal=self.strips["normal"],
            size=self._size,
            width=self._width,
            strength=self.salience,
            covered=covered,
        )


def _patch_radii(valleys: Valleys) -> Floats:
    """Return the radius of each point's patch."""
    return PATCH_RADIUS * valleys.size + valleys.blur


def _means(task: Task, valleys: Valleys, radii: Floats, values: Floats) -> Floats:
    """Average the (n, k) `values` over each point's own sheet, within `radii`. Collective."""
    comm = task.loop.cells.comm
    return patch_means(comm, valleys.centre, valleys.heading, radii, values, has_sides=False)


def _measure_cross_sections(f: CellTable, valleys: Valleys) -> _CrossSections:
    """Measure the valley in a profile of f along each point's normal."""
    step = valleys.blur[:, None] / SAMPLES_PER_BLUR * valleys.heading
    samples = [
        f.at(valleys.centre + place * step, valleys.size, only_inside=True)[0]
        for place in range(-MIDDLE, MIDDLE + 1)
    ]
    distances, heights = measure_flanks(np.column_stack(samples))
    sampled_width = np.nan_to_num(distances.sum(axis=1), nan=USUAL_WIDTH) * valleys.blur
    squared_width = sampled_width**2 - SAMPLING_SQUARED_WIDTH * valleys.size**2
    width = np.sqrt(np.maximum(squared_width, valleys.size**2))
    return _CrossSections(width, depth=heights.min(axis=1), floor=np.nan_to_num(samples[MIDDLE]))


def _are_within_perimeters(
    task: Task, f: CellTable, valleys: Valleys, depth: Floats, floor: Floats
) -> Bools:
    """Mark the points whose `floor` is nearly as low as the lowest one nearby. Collective.

    A patch also ends where it meets another sheet, but there f stays deep beyond it.
    """
    means = partial(_means, task, valleys)
    radii = _patch_radii(valleys)
    floor = means(NEIGHBOUR_RADIUS * valleys.size, floor[:, None])[:, 0]
    smooth_floor = means(radii / 2, floor[:, None])[:, 0]
    lowest = -greatest_near(task.loop.cells.comm, valleys.centre, radii, -smooth_floor)

    # The vector from the patch's centroid to its point, along the sheet and in radii.
    from_centroid = (valleys.centre - means(radii, valleys.centre)) / radii[:, None]
    outward = np.cross(valleys.heading, np.cross(from_centroid, valleys.heading))
    offset = np.linalg.norm(outward, axis=1)
    half_radius_out = outward * (radii / 2 / offset.clip(MIN_PERIMETER_OFFSET))[:, None]
    (beyond,) = f.at(valleys.centre + half_radius_out, valleys.size, only_inside=True)
    is_shallow_beyond = beyond - lowest > (1 - INNER_DEPTH_FRACTION) * depth
    is_at_perimeter = (offset > MIN_PERIMETER_OFFSET) & is_shallow_beyond

    needed_fraction = np.where(is_at_perimeter, PERIMETER_DEPTH_FRACTION, INNER_DEPTH_FRACTION)
    allowance = (1 - needed_fraction) * depth + (task.parameters.noise or 0) / 2
    is_within: Bools = floor - lowest <= allowance
    return is_within


def _are_spread_out(task: Task, valleys: Valleys) -> Bools:
    """Mark the points whose patch extends in two directions, unlike that of a rod. Collective."""
    x = valleys.centre
    radii = _patch_radii(valleys)
    products = (x[:, :, None] * x[:, None]).reshape(-1, 9)
    moments = _means(task, valleys, radii, np.column_stack([x, products]))
    centroid = moments[:, :3]
    covariance = moments[:, 3:].reshape(-1, 3, 3) - centroid[:, :, None] * centroid[:, None]
    narrower_variance = np.linalg.eigvalsh(covariance)[:, 1]  # The least is that across the sheet.
    is_spread_out: Bools = narrower_variance > (MIN_SPREAD * radii) ** 2
    return is_spread_out
