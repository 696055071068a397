"""Run one job in this process, and print what each rank spent, as JSON.

The arguments are those of the command, or `python FILE METHOD` for a call from Python on an array.
"""

import json
import sys
import time
from pathlib import Path

from mpi4py import MPI

from fem_strips.runtime import costs


def peak_memory():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def from_python(file, method):
    """The seconds of the call alone."""
    import numpy as np

    import fem_strips

    image = np.load(file)
    is_volume = image.ndim == 3 and image.shape[2] > 3
    detect = fem_strips.detect_volume if is_volume else fem_strips.detect
    small = image[:40, :40, :40] if is_volume else image[:200, :200]
    detect(small, method=method)  # Loads the compiled code.
    costs.seconds.clear()
    start = time.perf_counter()
    detect(image, method=method)
    return time.perf_counter() - start


def probe(arguments):
    status, call = 0, None
    if arguments[0] == "python":
        call = from_python(*arguments[1:])
    else:
        from fem_strips.cli.main import main

        status = main(arguments)
    spent = {"call": call, "seconds": costs.seconds, "received": costs.bytes_received}
    if ranks := MPI.COMM_WORLD.gather(spent | {"memory": peak_memory()}):
        print(json.dumps(ranks))
    return status


if __name__ == "__main__":
    sys.exit(probe(sys.argv[1:]))
