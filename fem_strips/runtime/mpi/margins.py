"""A rank's owned pixels, with a margin around them that holds copies of the neighbours'."""

from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import Box, overlap, shape_of, within
from fem_strips.runtime.costs import count_bytes
from fem_strips.runtime.mpi.partition import Partition

_TAG = 77


class Margins:
    """For margins of this `width`. Beyond the image, they stay as they were made.

    No message of the user's may travel on `comm`.
    """

    def __init__(self, comm: MPI.Comm, partition: Partition, width: int) -> None:
        self._comm, own = comm, partition.owned(comm.rank)
        padded = _grown(own, width)
        self.shape = shape_of(padded)
        self.inner = _common(own, padded, padded)
        self._neighbours: list[tuple[int, Box, Box]] = []
        for rank in range(partition.count if comm.rank < partition.count else 0):
            theirs = partition.owned(rank)
            incoming = _common(theirs, padded, padded)
            if rank != comm.rank and all(side.stop > side.start for side in incoming):
                outgoing = _common(own, _grown(theirs, width), padded)
                self._neighbours.append((rank, outgoing, incoming))

    def zeros(self, dtype: Any) -> Array:
        return np.zeros(self.shape, dtype)

    def fill(self, padded: Array, owned: Array) -> None:
        """From this rank's `owned` values, row after row, and from the neighbours'. Collective."""
        padded[self.inner] = owned.reshape(padded[self.inner].shape)
        self.update(padded)

    def update(self, padded: Array) -> None:
        """Fetch the margin. Collective."""
        requests, arrivals = [], []
        for rank, outgoing, incoming in self._neighbours:
            arrivals.append((incoming, np.empty_like(padded[incoming], order="C")))
            requests.append(self._comm.Irecv(arrivals[-1][1], rank, _TAG))
            requests.append(self._comm.Isend(padded[outgoing].copy(), rank, _TAG))
        MPI.Request.Waitall(requests)
        for incoming, values in arrivals:
            padded[incoming] = values
            count_bytes(values.nbytes)


def _grown(box: Box, width: int) -> Box:
    return tuple(slice(side.start - width, side.stop + width) for side in box)


def _common(a: Box, b: Box, frame: Box) -> Box:
    """Where `a` and `b` overlap, counted from the corner of `frame`."""
    return tuple(within(overlap(i, j), k) for i, j, k in zip(a, b, frame, strict=True))
