"""MPI's collective operations on NumPy arrays. All ranks of `comm` must call each function.

Arrays travel as buffers. A pickled message would copy them, and could hold no more than 2 GiB.
MPI counts rows here, not bytes, so the arrays of all ranks must agree in their dtype and in all
axes but the first. On one rank, a function may return the very array that it was given.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.costs import count_bytes
from fem_strips.runtime.mpi.communicator import Comm

if TYPE_CHECKING:
    from mpi4py import MPI


def allgather(comm: Comm, rows: Array) -> Array:
    """Give every rank the rows of all ranks, end to end in rank order."""
    return gather(comm, rows, root=None)


def gather(comm: Comm, rows: Array, root: int | None) -> Array:
    """Give `root` the rows of all ranks, end to end in rank order.

    The other ranks get an array without rows. If `root` is None, every rank gets all rows.
    """
    if comm.size == 1:
        return rows
    counts = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([len(rows)], np.int64), counts)
    is_receiver = root is None or root == comm.rank
    total = counts.sum() if is_receiver else 0
    gathered = np.empty((total, *rows.shape[1:]), rows.dtype)
    with _row_type(rows) as row_type:
        sent = [_as_bytes(rows), len(rows), row_type]
        received = [_as_bytes(gathered), counts, row_type]
        if root is None:
            comm.Allgatherv(sent, received)
        else:
            comm.Gatherv(sent, received if is_receiver else None, root)
    if is_receiver:
        count_bytes(gathered.nbytes - rows.nbytes)
    return gathered


def exchange(
    comm: Comm, outgoing: Array, send_counts: Ints, receive_counts: Ints | None = None
) -> Array:
    """Send each rank its rows of `outgoing`, and return the rows that were sent to this rank.

    Args:
        comm: The communicator.
        outgoing: The rows for rank 0, followed by those for rank 1, and so on.
        send_counts: The number of rows for each rank.
        receive_counts: The answer of `counts_received`. It spares a message if it is known.
    """
    if comm.size == 1:
        return outgoing
    if receive_counts is None:
        receive_counts = counts_received(comm, send_counts)
    incoming = np.empty((receive_counts.sum(), *outgoing.shape[1:]), outgoing.dtype)
    with _row_type(outgoing) as row_type:
        sent = [_as_bytes(outgoing), send_counts, row_type]
        received = [_as_bytes(incoming), receive_counts, row_type]
        comm.Alltoallv(sent, received)
        rows_from_others = int(receive_counts.sum() - receive_counts[comm.rank])
        count_bytes(rows_from_others * row_type.size)
    return incoming


def counts_received(comm: Comm, send_counts: Ints) -> Ints:
    """Return how many rows each rank will send here, given how many this rank sends to each."""
    if comm.size == 1:
        return send_counts
    receive_counts = np.empty(comm.size, np.int64)
    comm.Alltoall(np.array(send_counts, np.int64), receive_counts)
    return receive_counts


def allreduce(comm: Comm, values: Array) -> Array:
    """Add up the ranks' arrays, entry by entry."""
    if comm.size == 1:
        return values
    total = np.empty(values.shape, values.dtype)
    comm.Allreduce(np.ascontiguousarray(values), total)
    return total


def sum_on_lower_ranks(comm: Comm, values: Array) -> Array:
    """Add up the arrays of the ranks before this one, entry by entry."""
    if comm.size == 1:
        return np.zeros_like(values)
    from mpi4py import MPI

    up_to_this_rank = np.empty(values.shape, values.dtype)
    MPI.Intracomm(comm).Scan(np.ascontiguousarray(values), up_to_this_rank)
    lower: Array = up_to_this_rank - values
    return lower


def on_any_rank(comm: Comm, marks: Bools) -> bool:
    """Tell whether any of the `marks` of any rank is set."""
    return bool(allreduce(comm, np.array([marks.any()], np.int64))[0])


def rank_offsets(comm: Comm, count: int) -> Ints:
    """Return where each rank's `count` items begin among those of all ranks, and then the total."""
    counts = allgather(comm, np.array([count], np.int64))
    offsets: Ints = np.append(0, counts.cumsum())
    return offsets


def global_max(comm: Comm, numbers: Ints) -> int:
    """Return the greatest of all ranks' whole numbers, or 0 if none is positive."""
    local_max = np.array([numbers.max(initial=0)])
    return int(allgather(comm, local_max).max())


def bounding_box(comm: Comm, points: Floats) -> Floats:
    """Return the least and the greatest corner, (2, d), of the box round all ranks' points."""
    boxes = allgather(comm, local_box(points)[None])
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def local_box(points: Floats) -> Floats:
    """Return the least and the greatest corner of this rank's points. Not collective.

    Without points, these are +∞ and −∞.
    """
    least = [x.min(initial=np.inf) for x in points.T]
    greatest = [x.max(initial=-np.inf) for x in points.T]
    return np.array([least, greatest])


def _as_bytes(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


@contextmanager
def _row_type(array: Array) -> Iterator["MPI.Datatype"]:
    """Make an MPI datatype for one row of `array`, and free it afterwards."""
    from mpi4py import MPI

    row_bytes = array.itemsize * math.prod(array.shape[1:])
    row_type = MPI.BYTE.Create_contiguous(row_bytes).Commit()
    try:
        yield row_type
    finally:
        row_type.Free()
