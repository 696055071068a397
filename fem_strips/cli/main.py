"""The entry point."""

import argparse
import contextlib
import gc
import io
import os
import sys
import time
from collections.abc import Sequence

from fem_strips import stack
from fem_strips.cli.arguments import UsageError, parser
from fem_strips.cli.terminal import complain


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 after a failure, 2 for a bad command line, or 128 plus a signal's number."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The ranks are our parallelism, and threads of the BLAS would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
    speaks = stack.launcher_rank() == 0
    try:
        with contextlib.redirect_stdout(sys.stdout if speaks else io.StringIO()):  # For --help.
            arguments = parser().parse_args(argv)
        stack.require_mpi()
        stack.require_matching_launcher()
    except (UsageError, ImportError, RuntimeError) as error:
        if speaks:
            complain(str(error), keep_lines=not isinstance(error, UsageError))
        else:
            time.sleep(1)  # A launcher kills the rest when one rank exits with a failure.
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        return 130

    from fem_strips.cli.ending import guarded

    del sys.argv[1:]  # Or PETSc would take our flags for its own.
    status = guarded(lambda: _run(arguments), arguments.command != "info" and arguments.traceback)
    gc.freeze()  # Spares the interpreter a last search for garbage.
    return status


def _run(arguments: argparse.Namespace) -> int:
    from mpi4py import MPI

    if arguments.command == "info":
        found = stack.describe() | {"ranks": str(MPI.COMM_WORLD.size)}
        if MPI.COMM_WORLD.rank == 0:
            print("\n".join(f"{name:12} {value}" for name, value in found.items()))
        return 0

    from fem_strips.cli import batch, demo

    return (demo.run if arguments.command == "demo" else batch.run)(MPI.COMM_WORLD, arguments)
