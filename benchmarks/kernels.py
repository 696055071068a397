"""What each kernel that serves only one dimension saves, against the code that serves all.

./run benchmark kernels
"""

from mpi4py import MPI

import numpy as np
from _costs import least_seconds, timed
from _tables import row, table
from dolfinx import mesh

from fem_strips.fem.boundary import boundary_facets
from fem_strips.fem.cells import cells_of
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.runtime.memory import release_free_memory

GRID_SHAPES = {"pixels": (1000, 1000), "voxels": (80, 80, 80)}
MESH_SHAPE = 500, 500
ALPHA = 8.0


def seconds_of_a_solve(shape, petsc_options):
    """Time one solve on a grid, with the set-up of the operator and its solver."""
    grid = PixelGrid(MPI.COMM_SELF, shape)
    values = grid.to_dofs(np.random.default_rng(0).random((*shape, 1)))

    def solve():
        smoother = Smoother(grid)
        channels = smoother.load(values, petsc_options)
        smoother.reset(ALPHA, 1, 1)
        smoother.solve(channels)
        smoother.destroy()
        release_free_memory()

    return least_seconds(solve)


def seconds_on_a_new_mesh(work):
    """Time some work on a mesh's cells. Each try has a new mesh, since DOLFINx keeps its facets."""
    times = []
    for _ in range(3):
        cells = cells_of(mesh.create_unit_square(MPI.COMM_SELF, *MESH_SHAPE))
        _, seconds = timed(work, cells)
        times.append(seconds)
    return min(times)


def boundary_by_dolfinx(cells):
    cells.domain.topology.create_connectivity(1, 2)
    mesh.exterior_facet_indices(cells.domain.topology)


def boundary_by_kernel(cells):
    boundary_facets(cells.domain, cells.corners, cells.radius)


def report(name, own_seconds, general_seconds):
    row(name, f"{own_seconds:.3f}", f"{general_seconds / own_seconds:.1f}")


def main():
    table("Kernel", "Seconds", "Times as fast")
    for name, shape in GRID_SHAPES.items():
        stencil = seconds_of_a_solve(shape, {})
        assembled = seconds_of_a_solve(shape, {"pc_type": "gamg"})  # Any such option assembles.
        report(f"The stencil of {name}, against the assembled matrix", stencil, assembled)
    by_kernel = seconds_on_a_new_mesh(boundary_by_kernel)
    by_dolfinx = seconds_on_a_new_mesh(boundary_by_dolfinx)
    report("The boundary of a plane mesh, against DOLFINx's facets", by_kernel, by_dolfinx)


if __name__ == "__main__":
    main()
