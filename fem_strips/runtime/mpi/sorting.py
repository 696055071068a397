"""The order of rows of integer keys that are spread over the ranks. No rank sees them all."""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Ints
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.collectives import exchange


def among_first(comm: MPI.Comm, keys: Ints, count: int) -> Bools:
    """Which of this rank's rows are among the first `count` of all ranks'. Collective."""
    order, chosen = argsort_rows(keys), np.zeros(len(keys), bool)
    chosen[order[: _own_among_first(comm, keys[order], np.array([count]))[0]]] = True
    return chosen


@phase("ordering")
def sorted_across(comm: MPI.Comm, keys: Ints, values: Array) -> Array:
    """All ranks' `values` in the order of their `keys`, in even shares. Collective."""
    order = argsort_rows(keys)
    keys, values = keys[order], values[order]
    if comm.size == 1:
        return values
    cuts = np.arange(comm.size + 1) * comm.allreduce(len(keys)) // comm.size
    sent = np.diff(_own_among_first(comm, keys, cuts))
    keys, values = exchange(comm, keys, sent), exchange(comm, values, sent)
    return values[argsort_rows(keys)]


def _own_among_first(comm: MPI.Comm, keys: Ints, counts: Ints) -> Ints:
    """For each count, how many of this rank's sorted `keys` are among that many first ones.

    Column by column, a bisection narrows the rows that tie with the last of them. Rows that tie in
    all columns go by rank.
    """
    if comm.size == 1:
        return np.minimum(counts, len(keys))

    def of_all(numbers: Ints, operation: MPI.Op = MPI.SUM) -> Ints:
        result = np.empty_like(numbers)
        comm.Allreduce(numbers, result, operation)
        return result

    start, stop = np.zeros(len(counts), np.int64), np.full(len(counts), len(keys))
    for column in np.array(keys.T):

        def find(values: Ints, column: Ints = column) -> Ints:
            """The first tied row with a greater value."""
            ties = zip(start, stop, values, strict=True)
            return np.array([a + column[a:b].searchsorted(value, "right") for a, b, value in ties])

        low = of_all(np.full(len(counts), column.min(initial=2**61)), MPI.MIN)
        high = of_all(np.full(len(counts), column.max(initial=-(2**61))), MPI.MAX)
        while (low < high).any():
            middle = (low + high) >> 1
            is_enough = (of_all(find(middle)) >= counts) | (low == high)
            low, high = np.where(is_enough, (low, middle), (middle + 1, high))
        start[:], stop[:] = find(low - 1), find(low)
    tied = stop - start
    up_to_here = np.empty_like(tied)
    MPI.Intracomm(comm).Scan(tied, up_to_here)
    own: Ints = start + np.clip(counts - of_all(start) - (up_to_here - tied), 0, tied)
    return own
