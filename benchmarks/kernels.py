"""What each kernel that serves only one dimension saves, against the code that serves all.

./run benchmark kernels
"""

import timeit
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fem_strips.fem import boundary, cells
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.runtime.memory import release_free_memory

comm = MPI.COMM_SELF


def seconds(work):
    return min(timeit.repeat(work, number=1, repeat=3))


def solve(shape, options):
    """With the set-up of the operator and its solver."""
    grid = PixelGrid(comm, shape)
    values = grid.to_dofs(np.random.default_rng(0).random((*shape, 1)))

    def work():
        smoother = Smoother(grid)
        channels = smoother.load(values, options)
        smoother.reset(8.0, 1, 1)
        smoother.solve(channels)
        smoother.destroy()
        release_free_memory()

    return seconds(work)


def on_fresh_meshes(work):
    """DOLFINx keeps the facets that it has numbered."""
    meshes = (cells.cells_of(mesh.create_unit_square(comm, 500, 500)) for _ in range(3))
    return min(timeit.timeit(partial(work, each), number=1) for each in meshes)


def rim_by_dolfinx(own):
    own.domain.topology.create_connectivity(1, 2)
    mesh.exterior_facet_indices(own.domain.topology)


def rim_by_kernel(own):
    boundary.boundary_facets(own.domain, own.corners, own.radius)


def main():
    rows = {
        f"The stencil of {name}, against the assembled matrix": (
            solve(shape, {}),
            solve(shape, {"pc_type": "gamg"}),
        )
        for name, shape in (("pixels", (1000, 1000)), ("voxels", (80, 80, 80)))
    }
    rows["The boundary of a plane mesh, against DOLFINx's facets"] = map(
        on_fresh_meshes, (rim_by_kernel, rim_by_dolfinx)
    )
    print("| Kernel | Seconds | Times as fast |\n|---|---|---|")
    for name, (own, general) in rows.items():
        print(f"| {name} | {own:.3f} | {general / own:.1f} |")


if __name__ == "__main__":
    main()
