"""`Ranks` over a communicator."""

from contextlib import AbstractContextManager

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.halo import Halo, box_around
from fem_strips.runtime.messages import counts_received, exchange, join
from fem_strips.runtime.parallel import failing_together
from fem_strips.runtime.ranks import Copies, Ranks
from fem_strips.runtime.rows import distinct_rows


def ranks_of(comm: MPI.Comm) -> Ranks:
    return Ranks() if comm.size == 1 else _SeveralRanks(comm)


class _SeveralRanks(Ranks):
    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self.rank, self.size = comm, comm.rank, comm.size

    def joined(self, part: Array, root: int | None = None) -> Array:
        return join(self._comm, part, root)

    def summed(self, values: Array) -> Array:
        total = np.array(values, order="C")
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def copies(self, keys: Ints) -> Copies:
        return _MeetingCopies(self._comm, keys.astype(np.int64))

    def nearby(self, rows: Array, places: Floats, reach: float, corners: Floats) -> Array:
        return Halo(self._comm, places, reach, box_around(corners)).extend(rows)

    def together(self) -> AbstractContextManager[None]:
        return failing_together(self._comm)


class _MeetingCopies(Copies):
    """All copies of an item meet on the rank that its key picks."""

    def __init__(self, comm: MPI.Comm, keys: Ints) -> None:
        host = (keys.sum(axis=1) * 0x5851F42D4C957F2D >> 32) % comm.size
        self._comm, self._order = comm, host.argsort(kind="stable")
        self._sent = np.bincount(host, minlength=comm.size)
        self._received = counts_received(comm, self._sent)
        self._item = distinct_rows(self._to_hosts(keys))[1]
        self._by_item = self._item.argsort(kind="stable")
        self._starts = np.flatnonzero(np.diff(self._item[self._by_item], prepend=-1))

    def _to_hosts(self, values: Array) -> Array:
        return exchange(self._comm, values[self._order], self._sent, self._received)

    def combined(self, values: Array, how: np.ufunc) -> Array:
        met = self._to_hosts(values)[self._by_item]
        reduced = how.reduceat(met, self._starts, dtype=met.dtype)[self._item]
        combined = np.empty_like(values)
        combined[self._order] = exchange(self._comm, reduced, self._received, self._sent)
        return combined
