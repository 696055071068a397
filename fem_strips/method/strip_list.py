"""An ordered list of strips, of which each rank holds only some."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.strips import SCALED_STRIP, STRIP, as_dtype
from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.order import among_first, sorted_across


@dataclass(frozen=True)
class StripList:
    """The list is in the order of all ranks' `keys`. A method that takes `comm` is collective."""

    own: Array = field(default_factory=lambda: np.empty(0, SCALED_STRIP))
    keys: Ints = field(default_factory=lambda: np.empty((0, 4), np.int64))

    @classmethod
    def of_batch(cls, strips: Array, priority: Ints, iteration: int) -> "StripList":
        strips["iteration"] = iteration
        return cls(strips, np.column_stack([np.full(len(strips), iteration), priority]))

    @classmethod
    def of_share(cls, strips: Array, start: int) -> "StripList":
        """From the part of a stored list that begins at `start`. Later batches come after it."""
        keys = np.full((len(strips), 4), -1)
        keys[:, -1] = start + np.arange(len(strips))
        return cls(as_dtype(strips, SCALED_STRIP), keys)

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
        return sorted_across(comm, self.keys, self.own if has_scales else as_dtype(self.own, STRIP))
