"""The time of `transfer` at two sizes, beside that of DOLFINx's `interpolate_nonmatching`.

./run benchmark transfer [--cells 30000]
"""

import argparse
import math
import time
from functools import partial

from mpi4py import MPI

import numpy as np
from _tables import row, table
from dolfinx import fem, mesh

import fem_strips

comm = MPI.COMM_WORLD
GROWTH = 10  # The larger meshes have about so many times the cells of the smaller ones.
REPEATS = 3


def space(dimension, cells):
    """Make P1 on the unit square or cube, with about so many triangles or tetrahedra."""
    side = round((cells / math.factorial(dimension)) ** (1 / dimension))
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    return fem.functionspace(create(comm, *[side] * dimension), ("Lagrange", 1))


def by_dolfinx(f, V):
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    plan = fem.create_interpolation_data(V, f.function_space, cells, padding=1e-12)
    fem.Function(V).interpolate_nonmatching(f, cells, plan)


def seconds(carry, dimension, cells):
    """Return the least time. The meshes are new each time, since DOLFINx keeps their facets."""
    times = []
    for _ in range(REPEATS):
        f = fem.Function(space(dimension, 0.7 * cells))
        f.interpolate(lambda x: np.tanh(20 * (np.linalg.norm(x, axis=0) - 0.7)))
        V = space(dimension, cells)
        comm.Barrier()
        start = time.perf_counter()
        carry(f, V)
        times.append(comm.allreduce(time.perf_counter() - start, MPI.MAX))
    return min(times)


def on_first_rank(report, *cells):
    if comm.rank == 0:
        report(*cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=30_000, help="of the smaller new mesh")
    smaller = parser.parse_args().cells

    methods = fem_strips.transfer, partial(fem_strips.transfer, conserve=True), by_dolfinx
    headings = "`transfer`, s", "With `conserve`, s", "DOLFINx, s", "Ours over DOLFINx's"
    on_first_rank(table, "New cells", *headings)
    for dimension, name in (2, "triangles"), (3, "tetrahedra"):
        counts = []
        times = []
        for cells in smaller, GROWTH * smaller:
            count = space(dimension, cells).mesh.topology.index_map(dimension).size_global
            plain, conserving, peer = (seconds(method, dimension, cells) for method in methods)
            figures = [f"{figure:.2f}" for figure in (plain, conserving, peer, plain / peer)]
            on_first_rank(row, f"{count:,} {name}", *figures)
            counts.append(count)
            times.append(np.array([plain, conserving, peer]))
        # The counts have grown only roughly by that factor, which is made up for.
        factors = times[1] / times[0] * GROWTH * counts[0] / counts[1]
        in_words = [f"× {factor:.1f}" for factor in factors]
        on_first_rank(row, f"At {GROWTH} times the {name}", *in_words, "")


if __name__ == "__main__":
    main()
