"""How the time of `Tracker.update` grows with the number of cells.

    ./run benchmark tracking [--cells 200000]

Each case runs with about so many cells or pixels, and with ten times as many. The droplets are the
same in both, and the mesh of a field changes from step to step.
"""

import argparse
import itertools
import math
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_strips

STEPS = 3
REPEATS = 5
DROPLETS_ALONG_A_SIDE = 3


def droplets(x, t):
    """Return a field that is positive in a lattice of droplets, which drifts along x."""
    offsets = (x * DROPLETS_ALONG_A_SIDE) % 1 - 0.5
    offsets[0] -= 0.04 * t
    return np.tanh((0.3 - np.linalg.norm(offsets, axis=0)) / 0.05)


def field_result(cells, dimension, t):
    cells_in_a_cube = math.factorial(dimension)
    side = round((cells / cells_in_a_cube) ** (1 / dimension))
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, side + t, *[side] * (dimension - 1))
    f = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    f.interpolate(lambda x: droplets(x[:dimension], t))
    return fem_strips.detect_function(f, level=0)


def grid_result(cells, dimension, t):
    side = round(cells ** (1 / dimension))
    detect = fem_strips.detect if dimension == 2 else fem_strips.detect_volume
    return detect(droplets(np.indices((side,) * dimension) / side, t), level=0)


def seconds_of_an_update(results):
    """Return the least processor time of the last update, which has velocities to go by."""
    times = []
    for _ in range(REPEATS):
        tracker = fem_strips.Tracker()
        for found in results:
            started = time.process_time()
            tracker.update(found)
        times.append(time.process_time() - started)
        assert len(tracker.events) == 0
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=200_000)
    cells = parser.parse_args().cells
    kinds = {"field": field_result, "grid": grid_result}
    for (name, result_of), dimension in itertools.product(kinds.items(), (2, 3)):
        small, large = (
            seconds_of_an_update([result_of(count, dimension, t) for t in range(STEPS)])
            for count in (cells, 10 * cells)
        )
        if MPI.COMM_WORLD.rank == 0:
            print(f"{dimension}-D {name}: {small:.3f} s, {large:.3f} s, ratio {large / small:.1f}")


if __name__ == "__main__":
    main()
