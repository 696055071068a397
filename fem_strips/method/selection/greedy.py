"""The paper's greedy choice of strips, in parallel, with exactly the result of the serial loop.

The serial loop takes the best candidate in L, removes its set S from L, and repeats. So it accepts
a candidate when no accepted candidate of higher priority covers it. That depends on near
neighbours only. Each rank therefore decides what it can, the ranks exchange their decisions along
their borders, and they repeat this until no candidate is undecided.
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

# The states of a candidate.
UNDECIDED = 0
ACCEPTED = 1
REJECTED = 2

# The scores of cells are rounded to this many levels for each factor of 2, so that the solver's
# noise does not order them.
CELL_LEVELS = 1024
# The scores of ridge points get fewer levels. They vary so slowly along a ridge that fine levels
# would often part two near-equal neighbours.
RIDGE_LEVELS = 16
# Positions, which break ties between scores, are rounded to this many steps for each cell size.
STEPS_PER_CELL = 4096


def priority(score: Floats, midpoints: Floats, cell_size: float, levels: int) -> Ints:
    """Return sort keys for candidates, which do not depend on how the mesh is partitioned.

    Args:
        score: A positive number for each candidate. It must have no unit, or a change of units
            would change its rounding.
        midpoints: The (n, d) positions that break ties.
        cell_size: The size of a typical cell, which must be the same on all ranks.
        levels: How many levels the scores are rounded to, for each factor of 2.

    Returns:
        The (n, 1 + d) keys: the negated level of the score, and then z if any, y and x. The
        candidate whose row is lexicographically least has the highest priority.
    """
    dimension = midpoints.shape[1]
    steps_per_length = STEPS_PER_CELL / cell_size
    keys = np.empty((len(score), 1 + dimension), np.int64)
    keys[:, 0] = -np.rint(np.log2(score) * levels)
    keys[:, 1:] = np.rint(midpoints[:, ::-1] * steps_per_length)
    return keys


def select(
    comm: MPI.Comm,
    centres: Floats,
    heading: Floats,
    keys: Ints,
    footprint: Footprint,
    scale: Floats | None = None,
) -> Bools:
    """Mark those of this rank's candidates that the greedy loop accepts. Collective.

    Args:
        comm: The communicator.
        centres: The (n, d) centres of the candidates.
        heading: The (n,) angles of strips, or the (n, 3) normals of plates.
        keys: Their rows from `priority`.
        footprint: The set round an accepted candidate in which later ones are rejected.
        scale: For each candidate, the factor that enlarges its footprint. By default it is 1.
    """
    owned = len(centres)
    scale = np.ones(owned) if scale is None else scale.astype(np.float64)
    largest_scale = comm.allreduce(scale.max(initial=0), MPI.MAX)

    # From here on, each array holds this rank's candidates and then those of the halo.
    halo = Halo(comm, centres, footprint.radius * largest_scale)
    bins = sort_into_bins(halo.extend(centres))
    unit_normals = normals(np.array(halo.extend(heading)))
    scale = halo.extend(scale)
    pending = argsort_rows(halo.extend(keys))
    turn = np.empty_like(pending)
    turn[pending] = np.arange(len(pending))

    state = np.full(len(pending), UNDECIDED, np.int8)
    found = np.empty(len(state), np.int32)
    while True:
        is_waiting = np.zeros(len(state), bool)
        _decide(
            bins,
            unit_normals,
            scale,
            footprint,
            footprint.radius,
            pending,
            turn,
            owned,
            state,
            is_waiting,
            found,
        )
        undecided_here = int((state[:owned] == UNDECIDED).sum())
        if comm.allreduce(undecided_here) == 0:
            is_accepted: Bools = state[:owned] == ACCEPTED
            return is_accepted
        # This comes before the exchange, so that a candidate which another rank has just accepted
        # stays for one more round, in which it rejects those that it covers here.
        pending = pending[state[pending] == UNDECIDED]
        state = halo.extend(state[:owned])


@bare_kernel
def _decide(
    bins: Bins,
    unit_normals: Floats,
    scale: Floats,
    footprint: Footprint,
    radius: float,
    pending: Ints,
    turn: Ints,
    owned: int,
    state: Ints,
    is_waiting: Bools,
    found: Ints,
) -> None:
    """Run one round, which settles every own candidate that does not wait for another rank.

    A candidate waits if an undecided one of higher priority covers it.

    Args:
        bins: The centres of the candidates, first this rank's and then the halo's.
        unit_normals: Their normals.
        scale: The factors that enlarge their footprints.
        footprint: The footprint at scale 1.
        radius: The distance from its centre within which that footprint lies.
        pending: The candidates to visit, in order of priority.
        turn: Each candidate's index in the order of priority.
        owned: The number of this rank's candidates.
        state: Each candidate's state. Those of this rank's are updated.
        is_waiting: Work space, all False.
        found: Work space, with an entry for each candidate.
    """
    for i in pending:
        if state[i] == REJECTED:
            continue
        if i < owned and not is_waiting[i]:
            state[i] = ACCEPTED
        centre = point(bins.points, i)
        normal = point(unit_normals, i)
        count = near_in_space(bins, centre[0], centre[1], centre[2], radius * scale[i], found)
        for k in range(count):
            j = found[k]
            if j >= owned or turn[j] <= turn[i]:
                continue
            if contains(footprint, centre, normal, scale[i], point(bins.points, j)):
                if state[i] == ACCEPTED:
                    state[j] = REJECTED
                else:
                    is_waiting[j] = True
