"""A line is a valley at several scales. The one where it is deepest and clearest stands for it."""

from mpi4py import MPI

import numpy as np

from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.strips import tangents
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.bins import Bins, near, sort_into_bins
from fem_strips.runtime.halo import Halo
from fem_strips.runtime.kernels import kernel
from fem_strips.runtime.parallel import extremes

CLEAR = 4.0  # Far above this clarity, the depth alone decides.
ALONG, ACROSS = 0.8, 1.35  # What a point claims: in cell sizes along it, and in blurs across.


def at_best_scales(comm: MPI.Comm, scales: list[Valleys]) -> Valleys:
    """From the valleys of each scale, the finest first. Collective."""
    level = np.arange(len(scales)).repeat([len(each.cell) for each in scales])
    valleys = Valleys._make(map(np.concatenate, zip(*scales, strict=True)))
    merit = valleys.depth * valleys.clarity / (valleys.clarity + CLEAR)
    halo = Halo(comm, valleys.centre, 2 * ACROSS * extremes(comm, valleys.blur)[1])
    claims = np.column_stack([ALONG * valleys.size, ACROSS * valleys.blur])
    arrays = map(halo.extend, (tangents(valleys.angle), claims, level, merit))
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
