"""A line is a valley at several scales. The one where it is deepest and clearest stands for it."""

import numpy as np

from fem_strips.features.sampling import Sampler
from fem_strips.features.task import Task
from fem_strips.features.thin.valleys import SIDE, Valleys, blur_of, find_valleys
from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint, tangents
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# Each scale is two more solves with one of these. Sheets do without the last.
DIFFUSIVITIES = (1 / 64, 1 / 16, 1 / 4, 1.0)
LEAST_CLUTTER = 1e-3  # Of the contrast.
CLEAR = 4.0  # Far above this clarity, the depth alone decides.
ALONG, ACROSS = 0.8, 1.35  # What a point claims: in cell sizes along it, and in blurs across.


def surveyed(task: Task) -> tuple[Floats, Sampler, Valleys]:
    """The brightness, turned so that what is sought is low; and its valleys. Collective."""
    loop, p = task.loop, task.parameters
    smoother, cells, comm = loop.smoother, loop.cells, loop.cells.comm
    brightness = task.nodal_values()[: 1 if task.is_colour else None].mean(axis=0)
    f = np.where(smoother.touches_data, brightness, np.nan)
    f -= np.mean(extremes(comm, f))  # So that the solver's tolerance ignores an offset.
    f = np.nan_to_num(f, copy=False) * (1 if p.feature == "dark" else -1)
    widest = extremes(
        comm, blur_of(cells, 4 * p.alpha * sum(DIFFUSIVITIES), slice(None)) + cells.size
    )[1]
    sampler = Sampler(cells, smoother.has_data, (SIDE.max() / 2 + 2) * widest)
    scales, u, variance, floor = [], f, 0.0, LEAST_CLUTTER * (p.contrast or task.span)
    for v in DIFFUSIVITIES[: 3 if p.dimension == 3 else None]:
        smoother.operator.set_diffusivity(v)
        for _ in range(2):
            u, iterations = smoother.smooth_nodal_values(u)
            loop.cg_iterations += iterations
            variance += 2 * v * p.alpha
        with timed("valleys"):
            scales.append(find_valleys(smoother, cells, sampler, u, variance, floor))
    return f, sampler, _at_best_scales(cells, scales)


def _at_best_scales(cells: Cells, scales: list[Valleys]) -> Valleys:
    """From the valleys of each scale, the finest first. Collective."""
    level = np.arange(len(scales)).repeat([len(each.cell) for each in scales])
    valleys = Valleys._make(map(np.concatenate, zip(*scales, strict=True)))
    merit = valleys.depth * valleys.clarity / (valleys.clarity + CLEAR)
    comm = cells.comm
    if cells.dimension == 3:  # Where two scales are alike, claims would leave a hole in a sheet.
        keys = priority(merit, valleys.centre, cells.typical_size, RIDGE_LEVELS)
        footprint = Footprint(ALONG, ACROSS)
        return valleys.only(
            select(comm, valleys.centre, valleys.heading, keys, footprint, valleys.size)
        )
    halo = Halo(comm, valleys.centre, 2 * ACROSS * extremes(comm, valleys.blur)[1])
    claims = np.column_stack([ALONG * valleys.size, ACROSS * valleys.blur])
    arrays = map(halo.extend, (tangents(valleys.heading), claims, level, merit))
    return valleys.only(
        _unbeaten(sort_into_bins(halo.extend(valleys.centre)), *arrays)[: len(level)]
    )


@kernel
def _unbeaten(bins: Bins, tangent: Floats, claims: Floats, level: Ints, merit: Floats) -> Bools:
    """Each point competes with the finer ones that it claims."""
    points = bins.points
    kept, found = np.ones(len(points), np.bool_), np.empty(len(points), np.int32)
    for i in np.flatnonzero(level):
        (along, across), (cos, sin) = claims[i], tangent[i]
        for j in found[: near(bins, points[i, 0], points[i, 1], np.hypot(along, across), found)]:
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            is_claimed = abs(dx * cos + dy * sin) <= along and abs(dy * cos - dx * sin) <= across
            if level[j] < level[i] and is_claimed:
                kept[i if merit[j] > merit[i] else j] = False
    return kept
