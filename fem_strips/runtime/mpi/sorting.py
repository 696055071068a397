"""Sorting and selection of rows that are spread over the ranks. No rank sees them all.

Each row has a key of k int64 numbers, and keys are compared column by column. Rows with equal keys
go by rank, and then by their order on that rank, so the sort is stable.

Each rank sorts its own keys. The ranks then find by bisection where the global order must be cut,
for which they only add up counts. Everything here is collective.

This module must not import mpi4py: see `communicator`.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Ints
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import (
    allgather,
    allreduce,
    counts_received,
    exchange,
    rank_offsets,
    sum_on_lower_ranks,
)
from fem_strips.runtime.mpi.communicator import Comm

# Stands for infinity on a rank without keys.
_HUGE_KEY = 2**62


def among_first(comm: Comm, keys: Ints, count: int) -> Bools:
    """Tell which of this rank's (n, k) `keys` are among the `count` least of all ranks."""
    order = argsort_rows(keys)
    own_count = _local_cuts(comm, keys[order], np.array([count]))[0]
    is_among_first = np.zeros(len(keys), bool)
    is_among_first[order[:own_count]] = True
    return is_among_first


@timed("ordering")
def global_sort(comm: Comm, keys: Ints, values: Array) -> Array:
    """Sort the `values` of all ranks by their (n, k) `keys`, and return this rank's part.

    Rank 0 gets the first rows, rank 1 the next, and so on. All get nearly the same number.
    """
    order = argsort_rows(keys)
    keys = keys[order]
    values = values[order]
    if comm.size == 1:
        return values

    send_counts = _counts_for_equal_parts(comm, keys)
    keys = exchange(comm, keys, send_counts)
    values = exchange(comm, values, send_counts)
    return values[argsort_rows(keys)]


def sorted_positions(comm: Comm, keys: Ints) -> Ints:
    """Return the position, from 0, that a sort of all ranks' (n, k) `keys` would give to each."""
    order = argsort_rows(keys)
    sorted_keys = keys[order]
    positions: Ints = np.arange(len(keys))
    if comm.size > 1:
        send_counts = _counts_for_equal_parts(comm, sorted_keys)
        receive_counts = counts_received(comm, send_counts)
        received = exchange(comm, sorted_keys, send_counts, receive_counts)
        start = rank_offsets(comm, len(received))[comm.rank]
        of_received = start + argsort_rows(received).argsort()
        positions = exchange(comm, of_received, receive_counts, send_counts)
    in_own_order = np.empty_like(positions)
    in_own_order[order] = positions
    return in_own_order


def _counts_for_equal_parts(comm: Comm, sorted_keys: Ints) -> Ints:
    """Count this rank's keys that fall to each rank, if all get equal parts of the global order."""
    total = comm.allreduce(len(sorted_keys))
    global_cuts = np.arange(comm.size + 1) * total // comm.size
    return np.diff(_local_cuts(comm, sorted_keys, global_cuts))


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


def _local_cuts(comm: Comm, sorted_keys: Ints, global_cuts: Ints) -> Ints:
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
    ties_on_lower_ranks = sum_on_lower_ranks(comm, own_ties)
    places_left = global_cuts - allreduce(comm, ties.start) - ties_on_lower_ranks
    local_cuts: Ints = ties.start + np.clip(places_left, 0, own_ties)
    return local_cuts


def _values_at_cuts(comm: Comm, column: Ints, ties: _Ties, global_cuts: Ints) -> Ints:
    """Find by bisection the value in this `column` of the last row before each cut."""
    own_range = [column.min(initial=_HUGE_KEY), column.max(initial=-_HUGE_KEY)]
    ranges = allgather(comm, np.array([own_range]))
    low = np.full(len(global_cuts), ranges[:, 0].min())
    high = np.full(len(global_cuts), ranges[:, 1].max())
    while (low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # low + high could overflow.
        rows_up_to_middle = allreduce(comm, ties.rows_up_to(column, middle))
        # A search that has ended must stay where it is, even if its cut lies beyond the last row.
        is_high_enough = (rows_up_to_middle >= global_cuts) | (low == high)
        low = np.where(is_high_enough, low, middle + 1)
        high = np.where(is_high_enough, middle, high)
    return low
