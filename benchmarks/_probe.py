"""Run the command line in this process, and print what each rank spent, as JSON."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc  # noqa: F401  An idle process has loaded DOLFINx and nothing of ours.


def resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def probe(arguments):
    idle = resident("VmRSS")
    from fem_strips.cli.main import main
    from fem_strips.runtime import costs

    status = main(arguments)
    spent = {
        "seconds": costs.seconds,
        "received": sum(costs.bytes_received.values()),
        "memory": resident("VmHWM") - idle,
    }
    if ranks := MPI.COMM_WORLD.gather(spent):
        print(json.dumps(ranks))
    return status


if __name__ == "__main__":
    sys.exit(probe(sys.argv[1:]))
