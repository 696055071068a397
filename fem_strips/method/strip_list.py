"""An ordered list of strips, of which each rank holds only some."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.strips import PLAIN, SCALED, as_dtype, dimension_of
from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.mpi.sorting import among_first, sorted_across


@dataclass(frozen=True)
class StripList:
    """The list is in the order of all ranks' `keys`. A method that takes `comm` is collective."""

    own: Array
    keys: Ints

    @classmethod
    def empty(cls, dimension: int = 2) -> "StripList":
        return cls.of_share(np.empty(0, PLAIN[dimension]), 0)

    @classmethod
    def of_batch(cls, strips: Array, priority: Ints, iteration: int) -> "StripList":
        strips["iteration"] = iteration
        return cls(strips, np.column_stack([np.full(len(strips), iteration), priority]))

    @classmethod
    def of_share(cls, strips: Array, start: int) -> "StripList":
        """From the part of a stored list that begins at `start`. Later batches come after it."""
        keys = np.full((len(strips), 2 + dimension_of(strips)), -1)
        keys[:, -1] = start + np.arange(len(strips))
        return cls(as_dtype(strips, SCALED[dimension_of(strips)]), keys)

    def __add__(self, other: "StripList") -> "StripList":
        own, keys = np.concatenate([self.own, other.own]), np.concatenate([self.keys, other.keys])
        return StripList(own, keys)

    def count(self, comm: MPI.Comm) -> int:
        return int(comm.allreduce(len(self.own)))

    def first(self, comm: MPI.Comm, count: int) -> "StripList":
        kept = among_first(comm, self.keys, count)
        return StripList(self.own[kept], self.keys[kept])

    def share(self, comm: MPI.Comm, keeps_scales: bool = False) -> Array:
        """The ranks' shares, end to end, are the list. Scales stay only if wanted and varied."""
        has_scales = keeps_scales and comm.allreduce((self.own["scale"] != 1).any(), MPI.LOR)
        own = self.own if has_scales else as_dtype(self.own, PLAIN[dimension_of(self.own)])
        return sorted_across(comm, self.keys, own)
