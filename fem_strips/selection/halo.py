"""Copies of the other ranks' points that lie near this rank's."""

import math

from mpi4py import MPI

import numpy as np

from fem_strips.arrays import Array, Floats
from fem_strips.costs import count_bytes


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
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def extend(self, values: Array) -> Array:
        """`values`, one row for each own point, followed by the halo's rows. Collective."""
        if self._comm.size == 1:
            return values
        outgoing = np.ascontiguousarray(values[self._outgoing])
        incoming = np.empty((self._received.sum(), *values.shape[1:]), values.dtype)
        row = values.itemsize * math.prod(values.shape[1:])
        self._comm.Alltoallv(
            [outgoing.reshape(-1).view(np.uint8), self._sent * row],
            [incoming.reshape(-1).view(np.uint8), self._received * row],
        )
        count_bytes("halo", incoming.nbytes)
        return np.concatenate([values, incoming])
