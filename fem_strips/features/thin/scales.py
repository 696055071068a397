"""The valleys of f at several scales. A line is kept where it is deepest and clearest."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.sampling import Sampler
from fem_strips.features.task import Task
from fem_strips.features.thin.valleys import SIDE_OFFSETS, Valleys, blur_of, find_valleys
from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint, tangents
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# Each scale is two more solves with one of these, which about doubles the blur. Sheets do without
# the last.
DIFFUSIVITIES = (1 / 64, 1 / 16, 1 / 4, 1.0)
# The clutter counts as at least this fraction of the contrast, so that rounding makes no valley.
MIN_CLUTTER = 1e-3
# Far above this clarity, the depth alone decides between the scales. Fitted by benchmarks/tune.py.
AMPLE_CLARITY = 4.0
# A point competes with those of other scales within so many cell sizes along its valley.
# Fitted by benchmarks/tune.py.
CLAIM_ALONG = 0.8
# The same across the valley, in blurs, or in space in cell sizes. Fitted by benchmarks/tune.py.
CLAIM_ACROSS = 1.35


class ValleySurvey(NamedTuple):
    """The points of all valleys, with what is needed to measure them."""

    f: Floats  # The nodal intensity, with the sign that makes the feature a valley.
    sampler: Sampler  # It reaches beyond the widest valley.
    valleys: Valleys


def survey_valleys(task: Task) -> ValleySurvey:
    """Find the valleys at all scales, and keep each point at its best one. Collective."""
    loop = task.loop
    parameters = task.parameters
    smoother = loop.smoother
    cells = loop.cells
    f = _signed_intensity(task)

    variance_for_unit_v = 4 * parameters.alpha  # Each of two solves adds 2αv.
    greatest_blur = blur_of(cells, variance_for_unit_v * sum(DIFFUSIVITIES), slice(None))
    _, widest = extremes(cells.comm, greatest_blur + cells.size)
    reach = (SIDE_OFFSETS.max() / 2 + 2) * widest  # The clutter is sampled furthest from a point.
    sampler = Sampler(cells, smoother.has_data, reach)
    min_clutter = MIN_CLUTTER * (parameters.contrast or task.span)

    scales = []
    u = f
    variance = 0.0
    for v in DIFFUSIVITIES if cells.dimension == 2 else DIFFUSIVITIES[:-1]:
        smoother.operator.set_diffusivity(v)
        for _ in range(2):
            u, iterations = smoother.smooth_nodal_values(u)
            loop.cg_iterations += iterations
        variance += v * variance_for_unit_v
        with timed("valleys"):
            scales.append(find_valleys(smoother, cells, sampler, u, variance, min_clutter))
    return ValleySurvey(f, sampler, _at_best_scales(cells, scales))


def _signed_intensity(task: Task) -> Floats:
    """Return the luma or the mean of the channels, negated for bright lines. Collective."""
    channels = task.nodal_values()
    intensity = channels[0] if task.is_colour else channels.mean(axis=0)
    f = np.where(task.loop.smoother.touches_data, intensity, np.nan)
    f -= np.mean(extremes(task.loop.cells.comm, f))  # So the solver's tolerance ignores an offset.
    np.nan_to_num(f, copy=False)
    return f if task.parameters.feature == "dark" else -f


def _at_best_scales(cells: Cells, scales: list[Valleys]) -> Valleys:
    """Let the points of the `scales`, the finest first, compete with each other. Collective."""
    valleys = Valleys._make(map(np.concatenate, zip(*scales, strict=True)))
    merit = valleys.depth * valleys.clarity / (valleys.clarity + AMPLE_CLARITY)
    if cells.dimension == 3:  # Where two scales are alike, claims would leave a hole in a sheet.
        keys = priority(merit, valleys.centre, cells.typical_size, RIDGE_LEVELS)
        footprint = Footprint(CLAIM_ALONG, CLAIM_ACROSS)
        return valleys.only(
            select(cells.comm, valleys.centre, valleys.heading, keys, footprint, valleys.size)
        )

    # In the plane, each point claims a rectangle, in which it competes with those of finer scales.
    level = np.arange(len(scales)).repeat([len(scale.cell) for scale in scales])
    claims = np.column_stack([CLAIM_ALONG * valleys.size, CLAIM_ACROSS * valleys.blur])
    _, greatest_blur = extremes(cells.comm, valleys.blur)
    halo = Halo(cells.comm, valleys.centre, 2 * CLAIM_ACROSS * greatest_blur)
    is_unbeaten = _are_unbeaten(
        bins=sort_into_bins(halo.extend(valleys.centre)),
        tangent=halo.extend(tangents(valleys.heading)),
        claims=halo.extend(claims),
        level=halo.extend(level),
        merit=halo.extend(merit),
    )
    return valleys.only(is_unbeaten[: len(level)])


@kernel
def _are_unbeaten(bins: Bins, tangent: Floats, claims: Floats, level: Ints, merit: Floats) -> Bools:
    """Compare each point with the finer ones in its claim, and mark those that never lose."""
    points = bins.points
    is_unbeaten = np.ones(len(points), np.bool_)
    nearby = np.empty(len(points), np.int32)
    for i in np.flatnonzero(level):
        along, across = claims[i]
        cos, sin = tangent[i]
        nearby_count = near(bins, points[i, 0], points[i, 1], np.hypot(along, across), nearby)
        for j in nearby[:nearby_count]:
            dx = points[j, 0] - points[i, 0]
            dy = points[j, 1] - points[i, 1]
            is_claimed = abs(dx * cos + dy * sin) <= along and abs(dy * cos - dx * sin) <= across
            if level[j] < level[i] and is_claimed:
                loser = i if merit[j] > merit[i] else j
                is_unbeaten[loser] = False
    return is_unbeaten
