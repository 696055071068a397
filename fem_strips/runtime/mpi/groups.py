"""Brings each connected group of points to one rank, for work that cannot be split."""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.mpi.collectives import counts_received, exchange
from fem_strips.runtime.mpi.halo import Halo


class Groups:
    """`parts` has the components, as far as seen here, of the own points and then the `halo`'s.

    A group goes to the first rank that has one of its points. Everything is collective.
    """

    def __init__(self, comm: MPI.Comm, halo: Halo, parts: Ints) -> None:
        self._comm, owned = comm, len(parts) - halo.size
        starts = np.cumsum([0, *comm.allgather(owned)])
        number, has_changed = starts[comm.rank] + np.arange(owned), True
        while has_changed:  # In each round, the least number of a group crosses one more border.
            least = np.full(len(parts), starts[-1])
            np.minimum.at(least, parts, halo.extend(number))
            has_changed = comm.allreduce((least[parts[:owned]] != number).any(), MPI.LOR)
            number = least[parts[:owned]]
        home = starts.searchsorted(number, "right") - 1
        self._order, self._sent = home.argsort(kind="stable"), np.bincount(home, None, comm.size)
        self._received = counts_received(comm, self._sent)
        self.numbers: Ints = self.collect(number)

    def collect(self, values: Array) -> Array:
        """From a row for each own point to one for each point of this rank's groups."""
        return exchange(self._comm, values[self._order], self._sent, self._received)

    def hand_back(self, values: Array) -> Array:
        """The inverse of `collect`."""
        returned = exchange(self._comm, values, self._received, self._sent)
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered
