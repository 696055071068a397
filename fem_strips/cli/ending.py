"""End all ranks, with one message, whichever of them fails or is interrupted."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

from mpi4py import MPI

from fem_strips.cli.arguments import UsageError
from fem_strips.cli.terminal import complain, describe

PATIENCE = 3.0  # Seconds for which a rank that failed waits to hear that all have.


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number, self.status = number, 128 + number


class FailedAlone(BaseException):
    """Wraps an error that the other ranks do not know of, so that nothing can go on."""


def guarded(comm: MPI.Comm, command: Callable[[], int], shows_traceback: bool) -> int:
    """The exit status of `command`, which the ranks of `comm` run. Collective over all ranks."""
    comm = comm.Dup()
    catch_signals()
    try:
        status = command()
    except (Exception, Interrupted, FailedAlone) as caught:
        _ignore_signals()
        error = _root_cause(caught)
        status = (
            error.status if isinstance(error, Interrupted) else 1 + isinstance(error, UsageError)
        )
        together = not isinstance(caught, FailedAlone) and all_arrive(comm)
        if not together:  # If several are here, the lowest rank's abort comes first.
            time.sleep(min(0.2 * comm.rank, 2))
        if comm.rank == 0 or not together:
            if shows_traceback:
                traceback.print_exception(error)
            message = str(error) if isinstance(error, Interrupted) else describe(error)
            complain(message, keep_lines=isinstance(error, ImportError))
        if not together:
            _abort(comm, status)
    _ignore_signals()
    _wait_for_all()  # A launcher kills the rest when one rank exits with a failure.
    return status


def catch_signals() -> None:
    """PETSc installs handlers of its own when it starts, so call this again after that."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, _interrupt)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    sys.unraisablehook = _interrupt_again


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """An exception cannot leave a destructor or a callback from C, so the signal must recur."""
    if isinstance(lost.exc_value, Interrupted):
        threading.Timer(0.05, signal.raise_signal, [lost.exc_value.number]).start()
    else:
        sys.__unraisablehook__(lost)


def _ignore_signals() -> None:
    """The end is under way."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)


def all_arrive(comm: MPI.Comm) -> bool:
    """Whether all ranks call this within a few seconds. `comm` must serve nothing else."""
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _wait_for_all() -> None:
    """Without taking a core from those that still work."""
    request = MPI.COMM_WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.005)


def _root_cause(error: BaseException) -> BaseException:
    """A signal that arrives inside a library comes out wrapped in that library's error."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, Interrupted):
        cause = cause.__cause__ or cause.__context__
    return cause or (error.__cause__ or error if isinstance(error, FailedAlone) else error)


def was_interrupted(error: BaseException) -> bool:
    return isinstance(_root_cause(error), Interrupted)


def _interrupt(number: int, frame: object) -> None:
    raise Interrupted(number)


def _abort(comm: MPI.Comm, status: int) -> NoReturn:
    sys.stdout.flush()
    time.sleep(0.1)  # For the launcher to pass our message on.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
    comm.Abort(status)
