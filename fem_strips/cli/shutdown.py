"""Ends all ranks with one message, whichever of them fails or is interrupted.

A rank that has an error waits a moment at a barrier. If all ranks arrive there, the first reports
the error and they exit in order. Otherwise the rest may be stuck in a collective call, so the rank
reports the error itself and aborts the MPI job. A signal becomes an error like any other.
"""

import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

from mpi4py import MPI

from fem_strips.cli.arguments import UsageError
from fem_strips.cli.terminal import describe_error, discard_output, print_error

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# A rank that has failed waits so long to hear that all have.
BARRIER_TIMEOUT_SECONDS = 3.0

# A rank at a barrier sleeps so long at a time, to leave its core to those that still work.
BARRIER_POLL_SECONDS = 0.005

# Of several ranks that are about to abort, each waits so much longer than the one before it. The
# lowest then ends the others before they repeat its message.
ABORT_DELAY_SECONDS_PER_RANK = 0.2

# No rank waits longer than this for a lower one to abort.
MAX_ABORT_DELAY_SECONDS = 2

# The launcher gets so long to pass a message on before the job is aborted.
MESSAGE_DELIVERY_SECONDS = 0.1

# A signal whose exception was swallowed is raised again after so long.
SIGNAL_RETRY_SECONDS = 0.05

STDERR_DESCRIPTOR = 2


class Interrupted(BaseException):
    """The arrival of one of the `STOP_SIGNALS`."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(signal_number).name}")
        self.signal_number = signal_number


class FailedAlone(BaseException):
    """A wrapper for an error that the other ranks do not know of, so that nothing can go on."""


def run_guarded(comm: MPI.Comm, command: Callable[[], int], *, show_traceback: bool) -> int:
    """Run `command` on the ranks of `comm`, report any error, and return the exit status.

    This is collective over `MPI.COMM_WORLD`, where other groups of ranks may run other commands.
    """
    failure_comm = comm.Dup()
    catch_signals()
    try:
        status = command()
    except (Exception, Interrupted, FailedAlone) as caught:
        _ignore_signals()
        status = _handle_failure(failure_comm, caught, show_traceback=show_traceback)
    _ignore_signals()
    _wait_for_all_ranks()  # A launcher kills the rest when one rank exits with a failure.
    return status


def _handle_failure(comm: MPI.Comm, caught: BaseException, *, show_traceback: bool) -> int:
    """Report an error once. Return its exit status if all ranks have failed, and abort if not."""
    error = _root_cause(caught)
    status = _exit_status(error)
    if isinstance(caught, FailedAlone) or not all_ranks_arrive(comm):
        time.sleep(min(ABORT_DELAY_SECONDS_PER_RANK * comm.rank, MAX_ABORT_DELAY_SECONDS))
        _report(error, show_traceback=show_traceback)
        _abort(comm, status)
    if comm.rank == 0:
        _report(error, show_traceback=show_traceback)
    return status


def _exit_status(error: BaseException) -> int:
    if isinstance(error, Interrupted):
        return 128 + error.signal_number
    return 2 if isinstance(error, UsageError) else 1


def _report(error: BaseException, *, show_traceback: bool) -> None:
    if show_traceback:
        traceback.print_exception(error)
    message = str(error) if isinstance(error, Interrupted) else describe_error(error)
    # The message about a missing library goes on to say how to install it.
    print_error(message, keep_lines=isinstance(error, ImportError))


def _abort(comm: MPI.Comm, status: int) -> NoReturn:
    sys.stdout.flush()
    time.sleep(MESSAGE_DELIVERY_SECONDS)
    discard_output(STDERR_DESCRIPTOR)  # MPI would add a message of its own.
    comm.Abort(status)


def all_ranks_arrive(comm: MPI.Comm) -> bool:
    """Tell whether all ranks call this within a few seconds. `comm` must serve nothing else."""
    barrier = comm.Ibarrier()
    deadline = time.monotonic() + BARRIER_TIMEOUT_SECONDS
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(BARRIER_POLL_SECONDS)
    return True


def _wait_for_all_ranks() -> None:
    """Wait for all of `MPI.COMM_WORLD`. A blocking barrier would keep a core busy meanwhile."""
    barrier = MPI.COMM_WORLD.Ibarrier()
    while not barrier.Test():
        time.sleep(BARRIER_POLL_SECONDS)


def was_interrupted(error: BaseException) -> bool:
    """Tell whether a signal lies behind an error."""
    return isinstance(_root_cause(error), Interrupted)


def _root_cause(error: BaseException) -> BaseException:
    """Find the error to report: any signal behind this one, or else this one without our wrapper.

    A signal that arrives inside a library comes out wrapped in that library's error.
    """
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, Interrupted):
            return cause
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, FailedAlone) and error.__cause__ is not None:
        return error.__cause__
    return error


def catch_signals() -> None:
    """Make the `STOP_SIGNALS` raise `Interrupted`, and keep a closed pipe from ending the run.

    PETSc installs handlers of its own when it starts, so call this again after that.
    """
    for signal_number in STOP_SIGNALS:
        signal.signal(signal_number, _raise_interrupted)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    sys.unraisablehook = _repeat_swallowed_signal


def _raise_interrupted(signal_number: int, frame: object) -> None:
    raise Interrupted(signal_number)


def _repeat_swallowed_signal(swallowed: "sys.UnraisableHookArgs") -> None:
    """Raise a signal again if it arrived in a destructor or in a callback from C.

    No exception can leave those, so Python hands it to this hook.
    """
    error = swallowed.exc_value
    if isinstance(error, Interrupted):
        threading.Timer(SIGNAL_RETRY_SECONDS, signal.raise_signal, [error.signal_number]).start()
    else:
        sys.__unraisablehook__(swallowed)


def _ignore_signals() -> None:
    """Keep a further signal from disturbing a run that is already ending."""
    for signal_number in STOP_SIGNALS:
        signal.signal(signal_number, signal.SIG_IGN)
