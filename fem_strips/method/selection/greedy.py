"""Greedy selection in parallel, with exactly the choices of the serial loop.

The serial loop accepts a candidate when no accepted candidate of higher priority covers it. That
depends on near neighbours only, so each rank decides what it can, the ranks exchange their
decisions along the borders, and so on until nothing is open.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.strips import Footprint, normals
from fem_strips.method.selection.footprints import contains
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near_in_space, point, sort_into_bins
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.compiling.kernels import bare_kernel
from fem_strips.runtime.mpi.halo import Halo

OPEN, ACCEPTED, REJECTED = 0, 1, 2

# Scores are rounded to so many levels an octave, so that solver noise does not order them. Along
# a ridge they vary so slowly that fine levels would often part two near-equal neighbours.
CELL_LEVELS, RIDGE_LEVELS = 1024, 16
STEPS_PER_CELL = 4096


def priority(score: Floats, midpoints: Floats, cell_size: float, levels: int) -> Ints:
    """Keys that no partition changes: the rounded score, then the cell's z if any, y and x.

    The score must be a pure number, or a change of units would change its rounding.
    """
    keys = np.empty((len(score), 1 + midpoints.shape[1]), np.int64)
    keys[:, 0] = -np.rint(np.log2(score) * levels)
    keys[:, 1:] = np.rint(midpoints[:, ::-1] * (STEPS_PER_CELL / cell_size))
    return keys


def select(
    comm: MPI.Comm,
    centres: Floats,
    heading: Floats,
    keys: Ints,
    footprint: Footprint,
    scale: Floats | None = None,
) -> Bools:
    """Which of this rank's candidates the greedy loop accepts. Collective.

    An accepted candidate excludes its `footprint`, enlarged by its own `scale` if that is given.
    """
    owned = len(centres)
    scale = np.ones(owned) if scale is None else scale.astype(np.float64)
    halo = Halo(comm, centres, footprint.radius * comm.allreduce(scale.max(initial=0), MPI.MAX))
    bins = sort_into_bins(halo.extend(centres))
    normal, scale = normals(np.array(halo.extend(heading))), halo.extend(scale)
    pending = argsort_rows(halo.extend(keys))
    place = np.empty_like(pending)
    place[pending] = np.arange(len(pending))
    state = np.full(len(pending), OPEN, np.int8)
    while True:
        room = np.zeros(len(state), bool), np.empty(len(state), np.int32)
        _decide(
            bins, normal, scale, footprint, footprint.radius, pending, place, owned, state, *room
        )
        if comm.allreduce(int((state[:owned] == OPEN).sum())) == 0:
            accepted: Bools = state[:owned] == ACCEPTED
            return accepted
        pending = pending[state[pending] == OPEN]
        state = halo.extend(state[:owned])


@bare_kernel
def _decide(
    bins: Bins,
    normals: Floats,
    scale: Floats,
    footprint: Footprint,
    radius: float,
    pending: Ints,
    place: Ints,
    owned: int,
    state: Ints,
    waiting: Bools,
    found: Ints,
) -> None:
    """One round: settle every own candidate that does not wait for another rank's."""
    for i in pending:
        if state[i] == REJECTED:
            continue
        if i < owned and not waiting[i]:
            state[i] = ACCEPTED
        centre, normal = point(bins.points, i), point(normals, i)
        for k in range(
            near_in_space(bins, centre[0], centre[1], centre[2], radius * scale[i], found)
        ):
            j = found[k]
            if j >= owned or place[j] <= place[i]:
                continue
            if contains(footprint, centre, normal, scale[i], point(bins.points, j)):
                if state[i] == ACCEPTED:
                    state[j] = REJECTED
                else:
                    waiting[j] = True
