"""Keeps a rank from waiting for one that has failed. All ranks must call each function."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import islice

from fem_strips.runtime.mpi.communicator import Comm


@contextmanager
def failing_together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first_failed = comm.allreduce(comm.size if error is None else comm.rank, min)
    if first_failed == comm.size:
        return
    if error is not None and comm.rank == first_failed:
        comm.bcast(_picklable(error), root=first_failed)
        raise error
    raise comm.bcast(None, root=first_failed)


@contextmanager
def entered_together[T](comm: Comm, manager: AbstractContextManager[T]) -> Iterator[T]:
    """Enter `manager` on all ranks, or raise on all what it raises on any."""
    with ExitStack() as stack:
        with failing_together(comm):
            value = stack.enter_context(manager)
        yield value


def iterated_together[T](comm: Comm, items: Iterable[T]) -> Iterator[T]:
    """Yield the `items`, and raise on every rank what making one raises on any.

    Every rank must have as many. Making one may communicate first, and fail afterwards.
    """
    remaining = iter(items)
    while True:
        with failing_together(comm):
            next_item = list(islice(remaining, 1))
        if not next_item:
            return
        yield next_item.pop()


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0. Every rank gets its value, or its exception."""
    with failing_together(comm):
        value = action() if comm.rank == 0 else None
    shared: T = comm.bcast(value)
    return shared


def root_first[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 and then on the others, which so find the caches that it filled."""
    for is_my_turn in comm.rank == 0, comm.rank != 0:
        with failing_together(comm):
            if is_my_turn:
                value = action()
    return value


def require_agreement(comm: Comm, what: str, value: object) -> None:
    """Raise a ValueError on all ranks unless they have the same `value`, which `what` names.

    Ranks that were given different work would otherwise wait for each other for ever.
    """
    first = comm.bcast(value)
    with failing_together(comm):
        if value != first:
            raise ValueError(
                f"all ranks must agree on {what}, but rank 0 has {first} and rank {comm.rank} has "
                f"{value}; for work of its own, a rank needs its own communicator (MPI.COMM_SELF)"
            )


def _picklable(error: Exception) -> Exception:
    """Return `error`, or a RuntimeError with its text if it cannot be sent to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
