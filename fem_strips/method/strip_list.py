"""The strips in the order in which the serial algorithm would place them, spread over the ranks.

A strip stays on the rank that chose it. It carries a sort key, so the ranks need to agree on the
order only when the list is shortened or written.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.strips import SCALED_STRIP_DTYPES, STRIP_DTYPES, as_dtype, dimension_of
from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.mpi.sorting import among_first, global_sort


@dataclass(frozen=True)
class StripList:
    """An ordered list of strips, of which each rank holds some.

    A method that takes `comm` is collective.

    Attributes:
        own: This rank's strips, in any order.
        keys: A row for each of them, (n, 2 + d): its iteration, and then its `priority`. The list
            is in the lexicographic order of all ranks' rows.
    """

    own: Array
    keys: Ints

    @classmethod
    def empty(cls, dimension: int = 2) -> "StripList":
        """Make a list without strips, or in three dimensions without plates."""
        return cls.from_stored_part(np.empty(0, STRIP_DTYPES[dimension]), start=0)

    @classmethod
    def of_batch(cls, strips: Array, priority: Ints, iteration: int) -> "StripList":
        """Make a list of one batch, and write its `iteration` into the given `strips`."""
        strips["iteration"] = iteration
        keys = np.column_stack([np.full(len(strips), iteration), priority])
        return cls(strips, keys)

    @classmethod
    def from_stored_part(cls, strips: Array, start: int) -> "StripList":
        """Restore a stored list, of which this rank has read the `strips` from index `start` on."""
        dimension = dimension_of(strips)
        # The iteration −1 puts these strips before any new batch. Among them, the index decides.
        keys = np.full((len(strips), 2 + dimension), -1)
        keys[:, -1] = start + np.arange(len(strips))
        return cls(as_dtype(strips, SCALED_STRIP_DTYPES[dimension]), keys)

    def __add__(self, other: "StripList") -> "StripList":
        own = np.concatenate([self.own, other.own])
        keys = np.concatenate([self.keys, other.keys])
        return StripList(own, keys)

    def count(self, comm: MPI.Comm) -> int:
        """Return the number of strips on all ranks together."""
        return int(comm.allreduce(len(self.own)))

    def first(self, comm: MPI.Comm, count: int) -> "StripList":
        """Return the first `count` strips of the whole list. Each stays on its rank."""
        is_kept = among_first(comm, self.keys, count)
        return StripList(self.own[is_kept], self.keys[is_kept])

    def sorted_part(self, comm: MPI.Comm, keep_scales: bool = False) -> Array:
        """Sort the list across the ranks, and return this rank's part of it.

        The parts are of even length, and in rank order they make up the list. The strips lose
        their field "scale", unless `keep_scales` is set and some scale differs from 1.
        """
        needs_scales = False
        if keep_scales:
            is_scaled_here = (self.own["scale"] != 1).any()
            needs_scales = comm.allreduce(is_scaled_here, MPI.LOR)
        strips = self.own
        if not needs_scales:
            strips = as_dtype(strips, STRIP_DTYPES[dimension_of(strips)])
        return global_sort(comm, self.keys, strips)
