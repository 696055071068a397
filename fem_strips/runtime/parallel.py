"""Collective helpers. Every function here must be called by all ranks of `comm`."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import islice

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array
from fem_strips.runtime.launcher import require_matching_launcher


def or_world(comm: MPI.Comm | None) -> MPI.Comm:
    if comm is None:
        require_matching_launcher()
        return MPI.COMM_WORLD
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise ValueError(f"comm must be an MPI communicator that this rank is in, not {comm!r}")
    return comm


def require_agreement(comm: MPI.Comm, what: str, value: object) -> None:
    """Ranks that were given different work would wait for each other for ever."""
    first = comm.bcast(value)
    with failing_together(comm):
        if value != first:
            raise ValueError(
                f"all ranks must agree on {what}, but rank 0 has {first} and rank {comm.rank} has "
                f"{value}; for work of its own, a rank needs its own communicator (MPI.COMM_SELF)"
            )


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise error if comm.rank == first and error is not None else shared


@contextmanager
def entered_together[T](comm: MPI.Comm, manager: AbstractContextManager[T]) -> Iterator[T]:
    """Enter `manager` on all ranks, or raise on all what it raises on any."""
    with ExitStack() as stack:
        with failing_together(comm):
            value = stack.enter_context(manager)
        yield value


def together[T](comm: MPI.Comm, items: Iterable[T]) -> Iterator[T]:
    """As many `items` on every rank. Making one may communicate, and then fail on any rank."""
    remaining = iter(items)
    while True:
        with failing_together(comm):
            item = list(islice(remaining, 1))
        if not item:
            return
        yield item.pop()


def _portable(error: Exception | None) -> Exception | None:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0. Every rank gets its value, or its exception."""
    with failing_together(comm):
        value = action() if comm.rank == 0 else None
    shared: T = comm.bcast(value)
    return shared


def root_first[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 and then on the others, which so find the caches that it filled."""
    for turn in comm.rank == 0, comm.rank != 0:
        with failing_together(comm):
            if turn:
                value = action()
    return value


def extremes(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    """The least and the greatest finite value on any rank; (0, 0) if there is none."""
    low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    if not np.isfinite(high - low):
        values = values[np.isfinite(values)]
        low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    low, high = comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX)
    return (low, high) if low <= high else (0.0, 0.0)


def mean(comm: MPI.Comm, values: Array) -> float:
    """The mean of all ranks' values; 0 if there are none."""
    total = comm.allreduce(float(values.sum(dtype=np.float64)))
    return float(total / max(comm.allreduce(values.size), 1))


def quantiles(
    comm: MPI.Comm, values: Array, *levels: float, counts: Array | None = None
) -> list[float]:
    """Exact order statistics of all ranks' finite values, by bisection and without a gather.

    Each value may stand for a whole number of `counts`.
    """
    total = comm.allreduce(values.size if counts is None else int(counts.sum()))
    if total == 0:
        return [0.0] * len(levels)
    ordered = values.astype(np.float64).ravel()
    wanted = np.rint(np.array(levels) * (total - 1)).astype(np.int64)
    if comm.size == 1 and counts is None:
        done = 0
        for place in np.unique(wanted):  # NumPy is slow to find several at once.
            ordered[done:].partition(place - done)
            done = place + 1
        return [float(value) for value in ordered[wanted]]
    before = None if counts is None else np.append(0, counts[ordered.argsort()].cumsum())
    ordered.sort()
    ends = _order_preserving(np.array([[-np.inf], [np.inf]]).view(np.int64))
    low, high = ends.repeat(len(levels), axis=1)
    while (low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = np.searchsorted(ordered, _order_preserving(middle).view(np.float64), side="right")
        below = below if before is None else before[below]
        comm.Allreduce(MPI.IN_PLACE, below)
        low, high = np.where(below > wanted, (low, middle), (middle + 1, high))
    return [float(value) for value in _order_preserving(low).view(np.float64)]


def _order_preserving(bits: Array) -> Array:
    """Between the bits of floats and integers that sort the same way; its own inverse."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)
