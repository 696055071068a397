"""The parts of the matrix-free operator that differ between images and volumes."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from mpi4py import MPI

from petsc4py import PETSc

from fem_strips.fem.operators.chebyshev import Sweep
from fem_strips.fem.operators.pixel_sweeps import PixelSweeps
from fem_strips.fem.operators.pixels import PIXEL_MARGIN, multiply_pixels, pixel_coarse_matrix
from fem_strips.fem.operators.stencil import Stencil
from fem_strips.fem.operators.voxel_sweeps import VoxelSweeps
from fem_strips.fem.operators.voxels import VOXEL_MARGIN, multiply_voxels, voxel_coarse_matrix
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.margins import Margins


class Sweeps(Protocol):
    """The Chebyshev sweeps of a multigrid cycle for A z = r / `norm`, and the memory for z.

    A cycle calls `solve` if its sweep `solves_alone`, and otherwise `presmooth` and then
    `postsmooth`. The arrays r and `result` are flat and hold the owned nodes. Arrays over the
    aggregates have the `coarse_shape`. All methods are collective.
    """

    def solve(self, stencil: Stencil, sweep: Sweep, r: Floats, norm: float, result: Floats) -> None:
        """Sweep from z = 0, and put `norm` times z into `result`."""

    def presmooth(
        self, stencil: Stencil, sweep: Sweep, r: Floats, norm: float, coarse_residual: Floats
    ) -> None:
        """Sweep from z = 0, and add each aggregate's residual to `coarse_residual`."""

    def postsmooth(
        self, stencil: Stencil, sweep: Sweep, correction: Floats, norm: float, result: Floats
    ) -> None:
        """Add the aggregates' `correction` to z, sweep, and put `norm` times z into `result`."""


class GridKernels(NamedTuple):
    """The kernels for grids of one dimension.

    Attributes:
        margin: The width of the margin that their padded arrays need, in nodes.
        multiply: Computes y = A x, given the stencil, a padded x, and y.
        coarse_matrix: Assembles the matrix of the aggregates. Its last argument is a padded
            scratch array.
        create_sweeps: Allocates the sweeps, which may use the padded scratch array too.
    """

    margin: int
    multiply: Callable[[Stencil, Floats, Floats], None]
    coarse_matrix: Callable[[MPI.Comm, Margins, Stencil, Floats], PETSc.Mat]
    create_sweeps: Callable[[Margins, Floats], Sweeps]


KERNELS_BY_DIMENSION = {
    2: GridKernels(PIXEL_MARGIN, multiply_pixels, pixel_coarse_matrix, PixelSweeps),
    3: GridKernels(VOXEL_MARGIN, multiply_voxels, voxel_coarse_matrix, VoxelSweeps),
}
