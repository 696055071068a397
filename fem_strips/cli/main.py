"""The entry point."""

import argparse
import contextlib
import gc
import io
import os
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fem_strips.cli.arguments import UsageError, parser
from fem_strips.cli.terminal import complain, logging_as_notes
from fem_strips.runtime.stack import launcher, libraries

if TYPE_CHECKING:
    from mpi4py import MPI


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 after a failure, 2 for a bad command line, or 128 plus a signal's number."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The ranks are our parallelism, and threads of the BLAS would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
    words, launch = list(sys.argv[1:] if argv is None else argv), launcher.launch()
    arguments = _parsed(words, speaks=not (launch.is_parallel and launch.rank))
    if isinstance(arguments, UsageError) and not launch.is_parallel:
        complain(str(arguments))
        return 2
    try:
        libraries.require_mpi()
        launcher.require_matching_launcher()
    except (ImportError, RuntimeError) as error:
        # Without MPI no process knows whether another has spoken, so each does.
        complain(str(error), keep_lines=True)
        time.sleep(1 if launch.is_parallel else 0)  # A launcher kills the rest when one exits.
        return 1
    except KeyboardInterrupt:
        return 130

    from fem_strips.cli.ending import guarded

    del sys.argv[1:]  # Or PETSc would take our flags for its own.
    comm = _with_the_same_work(words)
    status = guarded(comm, lambda: _run(comm, arguments), getattr(arguments, "traceback", False))
    gc.freeze()  # Spares the interpreter a last search for garbage.
    return status


def _parsed(words: list[str], speaks: bool) -> argparse.Namespace | UsageError:
    try:
        with contextlib.redirect_stdout(sys.stdout if speaks else io.StringIO()):  # For --help.
            return parser().parse_args(words)
    except UsageError as error:
        return error


def _with_the_same_work(words: list[str]) -> "MPI.Comm":
    """A launcher may join processes that have different commands, such as a file for each."""
    from mpi4py import MPI

    work: object = words
    with contextlib.suppress(OSError):
        work = words, os.getcwd()
    return MPI.COMM_WORLD.Split(MPI.COMM_WORLD.allgather(work).index(work))


def _run(comm: "MPI.Comm", arguments: argparse.Namespace | UsageError) -> int:
    from mpi4py import MPI

    from fem_strips.runtime.stack.lost_messages import LOST_MESSAGES_WARNING, may_lose_messages

    if comm.size < MPI.COMM_WORLD.size:
        libraries.require_dolfinx()  # PETSc starts on all processes at once, or on none.
    if isinstance(arguments, UsageError):
        raise arguments
    if may_lose_messages(comm) and comm.rank == 0:
        complain(LOST_MESSAGES_WARNING, "warning")
    if arguments.command == "info":
        found = libraries.describe() | {"ranks": str(comm.size)}
        if comm.rank == 0:
            print("\n".join(f"{name:12} {value}" for name, value in found.items()))
        return 0

    from fem_strips.cli import batch, demo

    with logging_as_notes(arguments.quiet):
        return (demo.run if arguments.command == "demo" else batch.run)(comm, arguments)
