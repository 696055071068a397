"""The entry point. It parses the flags, checks that MPI works, and runs a command.

Whatever needs MPI is imported within a function, since `--help` and a broken installation must be
answered without it.
"""

import argparse
import contextlib
import gc
import io
import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fem_strips.cli.arguments import UsageError, parse
from fem_strips.cli.terminal import logging_as_progress, print_error, print_warning
from fem_strips.runtime.stack import launcher, libraries

if TYPE_CHECKING:
    from mpi4py import MPI

# A launcher kills all processes once one has failed. The others get so many seconds to say why.
SECONDS_BEFORE_EXIT = 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process. Collective over `MPI.COMM_WORLD`.

    Returns:
        The exit status: 0, or 1 after a failure, 2 for a bad command line, or 128 plus the number
        of the signal that stopped the run.
    """
    _prepare_process()
    words = list(sys.argv[1:] if argv is None else argv)
    launch = launcher.launch()
    arguments = _parse(words, prints_help=not launch.is_parallel or launch.rank == 0)
    # In a parallel run this error waits for MPI, so that it is reported once and no rank hangs.
    if isinstance(arguments, UsageError) and not launch.is_parallel:
        print_error(str(arguments))
        return 2

    try:
        libraries.require_mpi()
        launcher.require_matching_launcher()
    except (ImportError, RuntimeError) as error:
        # Without MPI no process knows whether another has reported this, so each does.
        print_error(str(error), keep_lines=True)
        if launch.is_parallel:
            time.sleep(SECONDS_BEFORE_EXIT)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT

    from fem_strips.cli.shutdown import run_guarded

    del sys.argv[1:]  # Or PETSc would take our flags for its own.
    comm = _ranks_with_the_same_work(words)
    show_traceback = getattr(arguments, "traceback", False)
    status = run_guarded(comm, lambda: _run_command(comm, arguments), show_traceback=show_traceback)
    gc.freeze()  # Spares the interpreter a last search for garbage.
    return status


def _prepare_process() -> None:
    """Let any file's name be printed, and limit the threads of the BLAS before it is loaded."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The ranks are our parallelism, and threads of the BLAS would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))


def _parse(words: list[str], *, prints_help: bool) -> argparse.Namespace | UsageError:
    """Parse a command line, or return its error. `--help` and `--version` end the process here."""
    stdout = sys.stdout if prints_help else io.StringIO()
    try:
        with contextlib.redirect_stdout(stdout):
            return parse(words)
    except UsageError as error:
        return error


def _ranks_with_the_same_work(words: list[str]) -> "MPI.Comm":
    """Group the ranks by their command line and their working folder. Collective over all.

    A launcher may join processes that have different commands, such as a file for each.
    """
    from mpi4py import MPI

    work: object = words
    with contextlib.suppress(OSError):  # The working folder may have been deleted.
        work = (words, os.getcwd())
    first_rank_with_it = MPI.COMM_WORLD.allgather(work).index(work)
    return MPI.COMM_WORLD.Split(first_rank_with_it)


def _run_command(comm: "MPI.Comm", arguments: argparse.Namespace | UsageError) -> int:
    """Run `detect`, `demo` or `info`, and return the exit status. Collective."""
    from mpi4py import MPI

    from fem_strips.runtime.stack.lost_messages import LOST_MESSAGES_WARNING, may_lose_messages

    if comm.size < MPI.COMM_WORLD.size:
        libraries.require_dolfinx()  # PETSc starts on all processes at once, or on none.
    if isinstance(arguments, UsageError):
        raise arguments
    if may_lose_messages(comm) and comm.rank == 0:
        print_warning(LOST_MESSAGES_WARNING)
    if arguments.command == "info":
        _print_info(comm)
        return 0

    from fem_strips.cli.batch import run_batch
    from fem_strips.cli.demo import run_demo

    with logging_as_progress(quiet=arguments.quiet):
        if arguments.command == "demo":
            return run_demo(comm, arguments)
        return run_batch(comm, arguments)


def _print_info(comm: "MPI.Comm") -> None:
    """Print the libraries that were found. All ranks must call this, since it starts PETSc."""
    found = libraries.describe() | {"ranks": str(comm.size)}
    if comm.rank == 0:
        print("\n".join(f"{name:12} {value}" for name, value in found.items()))
