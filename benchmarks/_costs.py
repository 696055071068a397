"""The measurement of time and memory, in this process and in new ones."""

import json
import os
import subprocess
import sys
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from scale import CROWDED, PROBE

# A run in new processes is ended after so many seconds.
TIMEOUT = 1500


def timed(function, *arguments, **options):
    """Call a function, and return its result and the seconds that it took."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def least_seconds(work, repeats=3):
    """Time several calls of `work`, and return the least time, which has the least noise."""
    return min(timeit.repeat(work, number=1, repeat=repeats))


def seconds_each(detect, images):
    """Return the mean time for an image, after a first call that may compile."""
    detect(images[0])
    return sum(timed(detect, image)[1] for image in images) / len(images)


def process_pool(size=None):
    """Make a pool of new processes, by default one for each core. MPI does not survive a fork."""
    return ProcessPoolExecutor(size, get_context("spawn"))


def in_new_process(function, *arguments):
    """Call a function in a process of its own, whose peak of memory nothing else has raised."""
    with process_pool(1) as pool:
        return pool.submit(function, *arguments).result()


def output_of_python(folder, rank_count, *arguments):
    """Run Python with these arguments on some ranks, and return the lines that it prints."""
    launcher = ["timeout", str(TIMEOUT), "mpiexec", "-n", str(rank_count)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    if rank_count > len(os.sched_getaffinity(0)):
        environment |= CROWDED
    output = subprocess.check_output(
        [*launcher, sys.executable, *arguments],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        text=True,
    )
    return output.splitlines()


def probed(folder, rank_count, *job):
    """Run a job of `_probe.py` on some ranks, and return what each of them has spent."""
    return json.loads(output_of_python(folder, rank_count, PROBE, *job)[-1])
