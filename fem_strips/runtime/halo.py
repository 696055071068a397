"""Copies of the other ranks' points that lie near this rank's."""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.messages import counts_received, exchange


class Halo:
    """Brings in every point within `reach` of the box around this rank's points. Collective."""

    def __init__(self, comm: MPI.Comm, points: Floats, reach: float) -> None:
        self._comm = comm
        if comm.size == 1:
            return
        x, y = points.T
        low = np.array([x.min(initial=np.inf), y.min(initial=np.inf)])
        high = np.array([x.max(initial=-np.inf), y.max(initial=-np.inf)])
        wanted = []
        for rank, (first, last) in enumerate(comm.allgather((low - reach, high + reach))):
            if rank == comm.rank or (first > high).any() or (last < low).any():
                wanted.append(np.empty(0, np.intp))
            else:
                inside = (x >= first[0]) & (x <= last[0]) & (y >= first[1]) & (y <= last[1])
                wanted.append(np.flatnonzero(inside))
        self._outgoing = np.concatenate(wanted)
        self._sent = np.array([len(indices) for indices in wanted])
        self._received = counts_received(comm, self._sent)

    def extend(self, values: Array) -> Array:
        """`values`, one row for each own point, followed by the halo's rows. Collective."""
        if self._comm.size == 1:
            return values
        incoming = exchange(self._comm, values[self._outgoing], self._sent, self._received)
        return np.concatenate([values, incoming])
