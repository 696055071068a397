"""Arrays between ranks, sent as buffers. All ranks of `comm` must call each function.

A pickled message would copy its arrays, and could hold no more than 2 GiB. Here MPI counts rows,
not bytes, so the arrays of all ranks must agree in their dtype and in all axes but the first.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.costs import count_bytes


def join(comm: MPI.Comm, part: Array, root: int | None = None) -> Array:
    """All ranks' arrays, end to end in rank order. If there is a `root`, the others get no rows."""
    if comm.size == 1:
        return part
    counts = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([len(part)], np.int64), counts)
    is_receiver = root in (None, comm.rank)
    whole = np.empty((counts.sum() * is_receiver, *part.shape[1:]), part.dtype)
    with _row_type(part) as row:
        sent, received = [_bytes(part), len(part), row], [_bytes(whole), counts, row]
        if root is None:
            comm.Allgatherv(sent, received)
        else:
            comm.Gatherv(sent, received if is_receiver else None, root)
    count_bytes((whole.nbytes - part.nbytes) * is_receiver)
    return whole


def exchange(comm: MPI.Comm, outgoing: Array, sent: Ints, received: Ints | None = None) -> Array:
    """Send each rank in turn its `sent` rows of `outgoing`. Returns the rows for this rank.

    `received` spares a message if those counts are known, from `counts_received`.
    """
    if comm.size == 1:
        return outgoing
    received = counts_received(comm, sent) if received is None else received
    incoming = np.empty((received.sum(), *outgoing.shape[1:]), outgoing.dtype)
    with _row_type(outgoing) as row:
        comm.Alltoallv([_bytes(outgoing), sent, row], [_bytes(incoming), received, row])
        count_bytes(int(received.sum() - received[comm.rank]) * row.size)
    return incoming


def counts_received(comm: MPI.Comm, sent: Ints) -> Ints:
    received = np.empty(comm.size, np.int64)
    comm.Alltoall(np.array(sent, np.int64), received)
    return received


def _bytes(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


@contextmanager
def _row_type(array: Array) -> Iterator[MPI.Datatype]:
    row = MPI.BYTE.Create_contiguous(array.itemsize * math.prod(array.shape[1:])).Commit()
    try:
        yield row
    finally:
        row.Free()
