"""The command `demo`: `detect` on a photograph that comes with scikit-image."""

import argparse
from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

from fem_strips.cli import batch
from fem_strips.cli.arguments import ALWAYS
from fem_strips.cli.terminal import say


def run(comm: MPI.Comm, arguments: argparse.Namespace) -> int:
    arguments.images = [Path(str(files("skimage") / "data" / "coffee.png"))]
    status = batch.run(comm, arguments)
    if comm.rank == 0 and status == 0 and not arguments.quiet:
        pictures = ", ".join(f"*{ALWAYS[name]}" for name in ("overlay", "edges", "smooth"))
        say(f"The pictures are in {arguments.output.resolve()}: {pictures}")
    return status
