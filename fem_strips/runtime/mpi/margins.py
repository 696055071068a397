"""The exchange of ghost pixels between the blocks of a `GridPartition`, as a stencil needs it.

A padded array holds the pixels that a rank owns, and round them a margin with copies of the other
ranks' pixels. For scattered points, see `halo`.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike

from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import Box, intersection_within, shape_of
from fem_strips.runtime.costs import count_bytes
from fem_strips.runtime.mpi.partition import GridPartition

# The MPI tag of all messages here. Its value is arbitrary.
_TAG = 77


class _Neighbour(NamedTuple):
    """A rank that owns a part of the margin. Both boxes index this rank's padded array."""

    rank: int
    outgoing: Box  # The own pixels that lie in its margin.
    incoming: Box  # Its pixels that lie in this rank's margin.


class Margins:
    """A plan that fills the margins of padded arrays. Beyond the grid, a margin is left as it is.

    Args:
        comm: A communicator on which no message of the user's travels, since it could be taken for
            one of ours.
        partition: Says which rank owns each pixel.
        width: The width of the margin, in pixels. It may exceed that of the neighbouring blocks.

    Attributes:
        shape: The shape of a padded array.
        inner: The box of the owned pixels within a padded array.
    """

    def __init__(self, comm: MPI.Comm, partition: GridPartition, width: int) -> None:
        self._comm = comm
        owned = partition.owned(comm.rank)
        padded = _grown(owned, width)
        self.shape = shape_of(padded)
        self.inner = intersection_within(owned, padded, frame=padded)

        self._neighbours: list[_Neighbour] = []
        if comm.rank >= partition.count:  # This rank has no block.
            return
        for rank in range(partition.count):
            theirs = partition.owned(rank)
            incoming = intersection_within(theirs, padded, frame=padded)
            if rank != comm.rank and 0 not in shape_of(incoming):
                outgoing = intersection_within(owned, _grown(theirs, width), frame=padded)
                self._neighbours.append(_Neighbour(rank, outgoing, incoming))

    def zeros(self, dtype: DTypeLike) -> Array:
        """Make a padded array of zeros."""
        return np.zeros(self.shape, dtype)

    def fill(self, padded: Array, owned: Array) -> None:
        """Copy the `owned` values into `padded`, row after row, and then `update`. Collective."""
        inner = padded[self.inner]
        inner[:] = owned.reshape(inner.shape)
        self.update(padded)

    def update(self, padded: Array) -> None:
        """Fetch the margin of `padded` from the ranks that own those pixels. Collective."""
        requests = []
        receive_buffers = []
        for neighbour in self._neighbours:
            received = np.empty_like(padded[neighbour.incoming], order="C")
            receive_buffers.append(received)
            requests.append(self._comm.Irecv(received, neighbour.rank, _TAG))
            sent = padded[neighbour.outgoing].copy()  # The request keeps this buffer alive.
            requests.append(self._comm.Isend(sent, neighbour.rank, _TAG))
        MPI.Request.Waitall(requests)

        for neighbour, received in zip(self._neighbours, receive_buffers, strict=True):
            padded[neighbour.incoming] = received
            count_bytes(received.nbytes)


def _grown(box: Box, width: int) -> Box:
    return tuple(slice(side.start - width, side.stop + width) for side in box)
