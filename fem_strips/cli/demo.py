"""The command `demo`, which runs `detect` on a photograph that comes with scikit-image."""

import argparse
from importlib.resources import files

from mpi4py import MPI

from fem_strips.cli.arguments import parse
from fem_strips.cli.batch import run_batch
from fem_strips.cli.formats import IMAGE_ENDINGS
from fem_strips.cli.terminal import print_line


def run_demo(comm: MPI.Comm, arguments: argparse.Namespace) -> int:
    """Process the photograph, say where the pictures are, and return the status. Collective."""
    photograph = files("skimage") / "data" / "coffee.png"
    # `demo` has only some of the flags of `detect`. The others keep their defaults.
    detect_arguments = parse(["detect", str(photograph)])
    vars(detect_arguments).update(vars(arguments))

    status = run_batch(comm, detect_arguments)
    if comm.rank == 0 and status == 0 and not arguments.quiet:
        pictures = ", ".join(f"*{IMAGE_ENDINGS[name]}" for name in ("overlay", "edges", "smooth"))
        print_line(f"The pictures are in {arguments.output.resolve()}: {pictures}")
    return status
