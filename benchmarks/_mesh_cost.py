"""Meshes one scan for tetrahedra.py, with the package in the folder that is named.

    _mesh_cost.py TREE SCAN.npy OPTIONS_AS_JSON

The last line of its output has the cells, the seconds, and the bytes of the largest rank.
"""

import json
import resource
import sys
import time
import warnings

from mpi4py import MPI

import numpy as np


def peak_bytes():
    own = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return MPI.COMM_WORLD.allreduce(own, MPI.MAX)


def main():
    tree, path, options = sys.argv[1:]
    sys.path.insert(0, tree)
    import fem_strips
    from fem_strips.runtime import costs

    warnings.simplefilter("ignore")
    scan = np.load(path)
    options = json.loads(options)
    fem_strips.mesh_volume(scan[:24, :24, :24], **options)  # Loads the compiled code.
    costs.seconds.clear()
    idle = peak_bytes()

    start = time.perf_counter()
    data = fem_strips.mesh_volume(scan, **options)
    seconds = time.perf_counter() - start
    cost = {
        "cells": data.mesh.topology.index_map(3).size_global,
        "seconds": seconds,
        "meshing": costs.seconds["meshing"],
        "bytes": peak_bytes(),
        "idle": idle,
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(cost))


if __name__ == "__main__":
    main()
