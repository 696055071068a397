"""The ridges of the uncut field in space, where they are surfaces.

A solve averages over far more cells than in the plane, so little noise is left in u. The salience
of a ridge is therefore simply its height, over the least that neither noise nor shading reaches.
"""

from functools import partial

import numpy as np

from fem_strips.features.ridges.crossings import (
    INNER_REACH,
    INNER_REACH_IN_BLURS,
    PROFILE_REACH,
    are_truly_steepest,
    crossings,
)
from fem_strips.features.ridges.patches import patch_means
from fem_strips.features.ridges.steps import SIGNIFICANT_RISE, are_ramps, measure_steps
from fem_strips.features.ridges.survey import (
    MAX_BLUR,
    EdgeWidths,
    find_ridges,
    smoothed_twice,
    survey_diffusivity,
)
from fem_strips.features.sampling import Sampler
from fem_strips.features.surfaces.least_height import least_height
from fem_strips.features.task import Task
from fem_strips.geometry.strips import SURFEL, positions, records, strips_at
from fem_strips.method.loop import Loop
from fem_strips.method.steepness import gradient_norm_on, structure_tensor_on
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.statistics import extremes

PLACES = range(-PROFILE_REACH, PROFILE_REACH + 1)
WEAK = 0.6  # Ridges down to this salience have a say in their patch's.
LEAST_BEND = 0.05  # A step bends both ways by 0.17 of its rise, and a smooth field hardly at all.
PATCH = 3.0  # Its radius, in edge widths.
SHARPENING = 1.5  # It undoes the blur of sampling f, which would shrink a ball.
NOISE_AS_RISE = 0.7  # A step of so many deviations of the noise moves only half as far.


class RidgeSurfaces:
    """`FeaturePoints`. Construction and `edgels` are collective."""

    def __init__(self, task: Task) -> None:
        loop, p = task.loop, task.parameters
        smoother, cells, midpoints = loop.smoother, loop.cells, loop.smoother.midpoints
        v = survey_diffusivity(p)
        twice = smoothed_twice(loop, v)[1]
        with timed("ridges"):
            gradient = gradient_norm_on(midpoints, twice) * smoother.has_data
            length = (v * p.alpha + 0.2 * p.cell_size**2) ** 0.5  # With the blur of the cells.
            steepest = extremes(cells.comm, gradient)[1]
            gradient *= cells.scale_at(slice(None))
            least = least_height(cells, p, gradient[smoother.has_data], length)
            wanted = loop.L & (gradient > WEAK * task.least_salience * least)
            del gradient
            widths = EdgeWidths.of(p, length, steepest)
            sampler = Sampler(
                cells,
                smoother.has_data,
                (2 * INNER_REACH_IN_BLURS * MAX_BLUR + 3) * widths.widest(cells),
            )
            # A scan counts in grey levels, but a field's units may be beyond single precision.
            precision = np.float64 if cells.voxel is None else np.float32
            tensor = sampler.tabulate(partial(structure_tensor_on, midpoints, twice), precision)
            points = find_ridges(cells, sampler, tensor, wanted, widths)
            cell, centre, normal, size, _, height, blur, *_ = points
            del tensor, points

            # The normals point up the steepest channel, so those of one surface agree.
            rising = np.array([(midpoints.gradient(u, cell).T * normal).sum(axis=1) for u in twice])
            side = np.where(rising.max(axis=0) >= -rising.min(axis=0), 1, -1)
            normal, rising = normal * side[:, None], rising * side
            del twice

        with timed("fit"):
            scale = cells.scale_at(cell)
            radii = PATCH * np.maximum(size, widths.least(scale))
            mean = partial(patch_means, cells.comm, centre, normal, radii)
            step = INNER_REACH_IN_BLURS / INNER_REACH * blur[:, None] * normal
            profiles = _profiles(loop, sampler, task.nodal_values(), centre, step, size, rising)
            shift, bend, _ = crossings(mean(profiles), NOISE_AS_RISE * (p.noise or 0)).T
            spacing = np.linalg.norm(step, axis=1)
            spacings: Floats = spacing[:, None].repeat(len(PLACES) - 1, axis=1)
            if (true := task.true_coordinates) is not None:
                table = sampler.tabulate(
                    lambda part: [midpoints.value(axis, part) for axis in true]
                )
                places = [table.at(centre + k * step, size, only_inside=True) for k in PLACES]
                true_positions = np.stack(places, axis=2)
                bend *= are_truly_steepest(profiles, true_positions)
                spacings = np.linalg.norm(np.diff(true_positions), axis=0)
            judged = height * scale / least, np.nan_to_num(bend, nan=LEAST_BEND)
            salience, bend = mean(np.column_stack(judged)).T
            centre, kept = centre + np.nan_to_num(shift)[:, None] * step, bend > LEAST_BEND
            if task.is_clean:
                steps = measure_steps(profiles)
                in_cells = (steps.stop - steps.start) * spacing / size
                measures = steps.lengths(spacings), in_cells, steps.tail, steps.rise
                width, in_cells, tail, rise = mean(np.column_stack(measures)).T
                is_clear_front = kept & (rise >= SIGNIFICANT_RISE * (p.contrast or np.inf))
                kept &= ~are_ramps(cells.comm, width, in_cells, tail, is_clear_front)

        self.cell, self.salience, self._size = cell[kept], salience[kept], size[kept]
        gradient = gradient_norm_on(midpoints, [channel.u for channel in loop.channels], self.cell)
        self.strips = strips_at(
            centre[kept], normal[kept], gradient=gradient, scale=cells.scale_at(self.cell)
        )

    def edgels(self, covered: Bools) -> Array:
        facts = {"size": self._size, "strength": self.salience, "covered": covered}
        return records(SURFEL, positions(self.strips), normal=self.strips["normal"], **facts)


def _profiles(
    loop: Loop,
    sampler: Sampler,
    f: Floats,
    centre: Floats,
    step: Floats,
    size: Floats,
    rising: Floats,
) -> Floats:
    """f at whole steps along the normals, with the channels weighted so that it rises."""
    smoother = loop.smoother
    for channel in f:
        channel[~np.isfinite(channel)] = 0  # Only cells that count for nothing have such nodes.
        channel += SHARPENING * (channel - smoother.local_mean(channel))
    table = sampler.tabulate(
        lambda part: [smoother.midpoints.value(channel, part) for channel in f]
    )
    weights = rising / (np.linalg.norm(rising, axis=0) + 1e-300)
    return np.column_stack(
        [
            (table.at(centre + k * step, size, only_inside=True) * weights).sum(axis=0)
            for k in PLACES
        ]
    )
