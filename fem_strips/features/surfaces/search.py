"""The ridges of the uncut field in space, where they are surfaces.

A solve averages over far more cells than in the plane, so little noise is left in u. The salience
of a ridge is therefore simply its height, over the least that neither noise nor shading reaches.
Each point is then moved to the step in f itself, and dropped if there is none. All measures are
averaged over a patch of the surface.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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
from fem_strips.features.sampling import CellTable, Sampler
from fem_strips.features.surfaces.least_height import least_height
from fem_strips.features.task import Task
from fem_strips.geometry.strips import SURFEL, TINY, positions, records, strips_at
from fem_strips.method.steepness import gradient_norm_on, structure_tensor_on
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.statistics import extremes

# The cells' own blur adds so many squared cell sizes to the squared smoothing length.
# Fitted by benchmarks/tune.py.
CELL_BLUR = 0.2
# Ridges down to this fraction of the least salience count in the mean of their patch.
# Fitted by benchmarks/tune.py.
WEAK_FRACTION = 0.6
# In edge widths. Fitted by benchmarks/tune.py.
PATCH_RADIUS = 3.0
# A step bends both ways by 0.17 of its rise, and a smooth field hardly at all. A surface needs this
# much. Fitted by benchmarks/tune.py.
MIN_BEND = 0.05
# The gain of an unsharp mask. It undoes the blur of sampling f, which would shrink a ball.
# Fitted by benchmarks/tune.py.
SHARPENING = 1.5
# A step of so many standard deviations of the noise moves its point only half as far.
# Fitted by benchmarks/tune.py.
DOUBTFUL_RISE = 0.7

# Averages (n, k) values at the ridge points over each point's patch. It is collective.
type _PatchMeans = Callable[[Floats], Floats]


class _SurfacePoints(NamedTuple):
    """The n ridge points of this rank's cells."""

    cell: Ints
    centre: Floats
    normal: Floats  # It points up the steepest channel, so the normals of one surface agree.
    size: Floats  # Of the cell.
    patch_radius: Floats
    salience: Floats
    profile_step: Floats  # (n, 3): from one sample of the profile across the surface to the next.
    slopes: Floats  # (channels, n): the slopes of u along the normal.

    def profiles(self, table: CellTable) -> list[Floats]:
        """Sample a table of k columns along the normals. Each sample is shaped (k, n)."""
        return [
            table.at(self.centre + place * self.profile_step, self.size, only_inside=True)
            for place in range(-PROFILE_REACH, PROFILE_REACH + 1)
        ]


class RidgeSurfaces:
    """The `FeaturePoints` of surfaces. Making them is collective."""

    def __init__(self, task: Task) -> None:
        loop = task.loop
        points, sampler = _survey(task)
        with timed("fit"):
            centre, salience, is_step = _fit_to_steps(task, points, sampler)

        self.cell = points.cell[is_step]
        self.salience = salience[is_step]
        self._size = points.size[is_step]
        fields = [channel.u for channel in loop.channels]
        self.strips = strips_at(
            centre[is_step],
            points.normal[is_step],
            gradient=gradient_norm_on(loop.smoother.midpoints, fields, self.cell),
            scale=loop.cells.scale_at(self.cell),
        )

    def edgels(self, covered: Bools) -> Array:
        """Return a surface element for each point."""
        return records(
            SURFEL,
            positions(self.strips),
            normal=self.strips["normal"],
            size=self._size,
            strength=self.salience,
            covered=covered,
        )


def _survey(task: Task) -> tuple[_SurfacePoints, Sampler]:
    """Find the ridge points, and make a sampler that reaches as far as their profiles."""
    loop = task.loop
    parameters = task.parameters
    cells = loop.cells
    midpoints = loop.smoother.midpoints
    has_data = loop.smoother.has_data
    v = survey_diffusivity(parameters)
    fields = smoothed_twice(loop, v)[1]

    with timed("ridges"):
        smoothing_length = (v * parameters.alpha + CELL_BLUR * parameters.cell_size**2) ** 0.5
        gradient = gradient_norm_on(midpoints, fields) * has_data
        _, steepest = extremes(cells.comm, gradient)
        gradient *= cells.scale_at(slice(None))
        unit_height = least_height(cells, parameters, gradient[has_data], smoothing_length)
        wanted = loop.L & (gradient > WEAK_FRACTION * task.least_salience * unit_height)
        del gradient

        widths = EdgeWidths.of(parameters, smoothing_length, steepest)
        # The longest profile, and three widths for the shift of a point and for the splines.
        reach_in_widths = 2 * INNER_REACH_IN_BLURS * MAX_BLUR + 3
        sampler = Sampler(cells, has_data, reach_in_widths * widths.widest(cells))
        # A scan counts in grey levels, but a field's units may be beyond single precision.
        precision = np.float64 if cells.voxel is None else np.float32
        tensor = sampler.tabulate(partial(structure_tensor_on, midpoints, fields), precision)
        ridges = find_ridges(cells, sampler, tensor, wanted, widths)
        del tensor

        gradients = (midpoints.gradient(u, ridges.cell).T for u in fields)
        slopes = np.array([(gradient * ridges.heading).sum(axis=1) for gradient in gradients])
        uphill = np.where(slopes.max(axis=0) >= -slopes.min(axis=0), 1, -1)
        normal = ridges.heading * uphill[:, None]
        scale = cells.scale_at(ridges.cell)
        points = _SurfacePoints(
            cell=ridges.cell,
            centre=ridges.centre,
            normal=normal,
            size=ridges.size,
            patch_radius=PATCH_RADIUS * np.maximum(ridges.size, widths.least(scale)),
            salience=ridges.height * scale / unit_height,
            profile_step=INNER_REACH_IN_BLURS / INNER_REACH * ridges.blur[:, None] * normal,
            slopes=slopes * uphill,
        )
    return points, sampler


def _fit_to_steps(
    task: Task, points: _SurfacePoints, sampler: Sampler
) -> tuple[Floats, Floats, Bools]:
    """Look for a step in f across each point. Collective.

    Returns:
        The (n, 3) middles of the steps, the salience of each patch, and whether there is a step.
    """
    comm = task.loop.cells.comm
    means = partial(patch_means, comm, points.centre, points.normal, points.patch_radius)
    profiles = _rising_profiles(task, points, sampler)
    doubtful_rise = DOUBTFUL_RISE * (task.parameters.noise or 0)
    shift, bend, _ = crossings(means(profiles), doubtful_rise).T
    centre = points.centre + np.nan_to_num(shift)[:, None] * points.profile_step

    true_positions = None
    if task.true_coordinates is not None:
        table = _tabulate(task, sampler, task.true_coordinates)
        true_positions = np.stack(points.profiles(table), axis=2)
        bend *= are_truly_steepest(profiles, true_positions)
    bend = np.nan_to_num(bend, nan=MIN_BEND)  # Where it is unknown, the neighbours decide.
    salience, bend = means(np.column_stack([points.salience, bend])).T

    is_step = bend > MIN_BEND
    if task.is_clean:
        is_step &= ~_are_on_ramps(task, points, profiles, true_positions, means, is_step)
    return centre, salience, is_step


def _rising_profiles(task: Task, points: _SurfacePoints, sampler: Sampler) -> Floats:
    """Sample f along the normals, with the channels mixed so that it rises. Collective."""
    f = task.nodal_values()
    for channel in f:
        channel[~np.isfinite(channel)] = 0  # Only cells that count for nothing have such nodes.
        channel += SHARPENING * (channel - task.loop.smoother.local_mean(channel))
    weights = points.slopes / (np.linalg.norm(points.slopes, axis=0) + TINY)
    samples = points.profiles(_tabulate(task, sampler, f))
    return np.column_stack([(sample * weights).sum(axis=0) for sample in samples])


def _are_on_ramps(
    task: Task,
    points: _SurfacePoints,
    profiles: Floats,
    true_positions: Floats | None,
    means: _PatchMeans,
    is_step: Bools,
) -> Bools:
    """Mark the points whose step is a ramp beside a far sharper front. Collective.

    `true_positions` has the (3, n, samples) places of the samples, if the user's mesh is another.
    """
    spacing = np.linalg.norm(points.profile_step, axis=1)
    if true_positions is None:
        true_spacings = spacing[:, None].repeat(2 * PROFILE_REACH, axis=1)
    else:
        true_spacings = np.linalg.norm(np.diff(true_positions), axis=0)

    steps = measure_steps(profiles)
    width = steps.lengths(true_spacings)
    width_in_cells = (steps.stop - steps.start) * spacing / points.size
    measures = np.column_stack([width, width_in_cells, steps.tail, steps.rise])
    width, width_in_cells, tail, rise = means(measures).T
    is_significant = rise >= SIGNIFICANT_RISE * (task.parameters.contrast or np.inf)
    return are_ramps(task.loop.cells.comm, width, width_in_cells, tail, is_step & is_significant)


def _tabulate(task: Task, sampler: Sampler, fields: Floats) -> CellTable:
    """Make a table of the (k, nodes) `fields` at the cells' midpoints. Collective."""
    midpoints = task.loop.smoother.midpoints
    return sampler.tabulate(lambda chunk: [midpoints.value(field, chunk) for field in fields])
