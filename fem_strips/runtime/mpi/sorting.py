"""Sorting and selection of rows that are spread over the ranks. No rank sees them all.

Each row has a key of k int64 numbers, and keys are compared column by column. Rows with equal keys
go by rank, and then by their order on that rank, so the sort is stable.

Each rank sorts its own keys. The ranks then find by bisection where the global order must be cut,
for which they only add up counts. Everything here is collective.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Ints
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allreduce, exchange

# Stands for infinity on a rank without keys. The sum of two such bounds still fits into int64.
_HUGE_KEY = 2**61


def among_first(comm: MPI.Comm, keys: Ints, count: int) -> Bools:
    """Tell which of this rank's (n, k) `keys` are among the `count` least of all ranks."""
    order = argsort_rows(keys)
    own_count = _local_cuts(comm, keys[order], np.array([count]))[0]
    is_among_first = np.zeros(len(keys), bool)
    is_among_first[order[:own_count]] = True
    return is_among_first


@timed("ordering")
def global_sort(comm: MPI.Comm, keys: Ints, values: Array) -> Array:
    """Sort the `values` of all ranks by their (n, k) `keys`, and return this rank's part.

    Rank 0 gets the first rows, rank 1 the next, and so on. All get nearly the same number.
    """
    order = argsort_rows(keys)
    keys = keys[order]
    values = values[order]
    if comm.size == 1:
        return values

    total = comm.allreduce(len(keys))
    global_cuts = np.arange(comm.size + 1) * total // comm.size
    send_counts = np.diff(_local_cuts(comm, keys, global_cuts))
    keys = exchange(comm, keys, send_counts)
    values = exchange(comm, values, send_counts)
    return values[argsort_rows(keys)]


class _Ties(NamedTuple):
    """For each cut, the range of this rank's sorted rows that may still fall on either side.

    These rows agree in all columns that have been looked at.
    """

    start: Ints
    stop: Ints

    def rows_up_to(self, column: Ints, limits: Ints) -> Ints:
        """Count for each cut the rows before its ties, and the ties up to its limit."""
        counts = [
            start + column[start:stop].searchsorted(limit, side="right")
            for start, stop, limit in zip(self.start, self.stop, limits, strict=True)
        ]
        return np.array(counts)


def _local_cuts(comm: MPI.Comm, sorted_keys: Ints, global_cuts: Ints) -> Ints:
    """Return for each cut c how many of this rank's keys are among the c least of all ranks."""
    if comm.size == 1:
        return np.minimum(global_cuts, len(sorted_keys))

    ties = _Ties(
        start=np.zeros(len(global_cuts), np.int64),
        stop=np.full(len(global_cuts), len(sorted_keys)),
    )
    for column in np.ascontiguousarray(sorted_keys.T):
        at_cuts = _values_at_cuts(comm, column, ties, global_cuts)
        ties = _Ties(
            start=ties.rows_up_to(column, at_cuts - 1), stop=ties.rows_up_to(column, at_cuts)
        )

    # The remaining ties have equal keys. The lower ranks fill the places left before the cut.
    own_ties = ties.stop - ties.start
    ties_up_to_this_rank = np.empty_like(own_ties)
    MPI.Intracomm(comm).Scan(own_ties, ties_up_to_this_rank)
    ties_on_lower_ranks = ties_up_to_this_rank - own_ties
    places_left = global_cuts - allreduce(comm, ties.start) - ties_on_lower_ranks
    local_cuts: Ints = ties.start + np.clip(places_left, 0, own_ties)
    return local_cuts


def _values_at_cuts(comm: MPI.Comm, column: Ints, ties: _Ties, global_cuts: Ints) -> Ints:
    """Find by bisection the value in this `column` of the last row before each cut."""
    low = np.full(len(global_cuts), column.min(initial=_HUGE_KEY))
    high = np.full(len(global_cuts), column.max(initial=-_HUGE_KEY))
    comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    while (low < high).any():
        middle = (low + high) >> 1
        rows_up_to_middle = allreduce(comm, ties.rows_up_to(column, middle))
        # A search that has ended must stay where it is, even if its cut lies beyond the last row.
        is_high_enough = (rows_up_to_middle >= global_cuts) | (low == high)
        low = np.where(is_high_enough, low, middle + 1)
        high = np.where(is_high_enough, middle, high)
    return low
