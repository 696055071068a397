"""The operator on a grid of pixels or voxels, with no matrix on the finest level."""

import weakref
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.forms import HOLE
from fem_strips.fem.operators import pixels, voxels
from fem_strips.fem.operators.aggregates import coarse_shape
from fem_strips.fem.operators.chebyshev import AGGREGATE, Sweep
from fem_strips.fem.operators.stencil import Stencil, elements
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.solver import PetscOptions, Solver, default_options, krylov_options, vector
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.failures import root_first
from fem_strips.runtime.mpi.margins import Margins
from fem_strips.runtime.stack.petsc_options import PREFIX

# A field that is constant on aggregates has all of its change at their borders, which makes the
# coarse level too stiff. Its K is scaled by this.
SOFTENING = 2 / AGGREGATE


class MatrixFreeOperator:
    """An `Operator` for the spaces of `grid`, whose owned nodes and cells lie row after row."""

    def __init__(self, grid: PixelGrid) -> None:
        self._mesh, self._comm = grid.mesh, grid.mesh.comm  # It keeps a communicator of its own.
        self.kernels: Any = pixels if len(grid.shape) == 2 else voxels
        self.padding = Margins(self._comm, grid.partition, self.kernels.PAD)
        M, K = root_first(grid.comm, lambda: elements(tuple(grid.cell_lengths.tolist())))
        chi, v = self.padding.zeros(np.float32), self.padding.zeros(np.float64)
        self.stencil = self._without_alpha = Stencil(M, K, chi, v)
        self.room = self.padding.zeros(np.float64)  # For the vector at hand.
        self.shape = self.room[self.padding.inner].shape  # Of the owned nodes.
        cells, pad = shape_of(grid.partition.cells(grid.comm.rank)), self.kernels.PAD
        self._cells = tuple(slice(pad, pad + length) for length in cells)
        nodes = grid.space.dofmap.index_map
        size = nodes.size_local, nodes.size_global
        self.matrix = PETSc.Mat().createPython((size, size), _Product(self), comm=grid.comm)
        self.matrix.setUp()

    def set_holes(self, known: Bools, scale: Floats | None = None) -> None:
        assert scale is None, "a grid's cells are all of one size"
        self._put(self.stencil.chi, 1.0 if known.all() else np.where(known, 1.0, HOLE))

    @phase("assembly")
    def mass(self, u: Floats) -> Floats:
        product = np.empty_like(u)
        self.multiply(self.stencil.stiffened(0.0), u, product)
        return product

    def reset(self, alpha: float) -> None:
        self.stencil = self._without_alpha.stiffened(alpha)
        self.set_diffusivity(1.0)

    def solver(
        self,
        stiffness: float,
        grading: float,
        given: PetscOptions,
        prefix: str = PREFIX,
        for_coarse: PetscOptions | None = None,
    ) -> Solver:
        with phase("multigrid set-up"):
            softened = self.stencil.stiffened(SOFTENING)
            matrix = self.kernels.coarse_matrix(self._comm, self.padding, softened, self.room)
        try:
            options = default_options(stiffness * SOFTENING / AGGREGATE, grading)
            coarse = Solver(
                matrix,
                options | {"ksp_type": "preonly"},
                for_coarse or {},
                prefix=prefix + "coarse_",
            )
        finally:
            matrix.destroy()  # The solver holds it now.
        return Solver(self.matrix, krylov_options(grading), given, _Cycle(self, coarse), prefix)

    @phase("assembly")
    def set_diffusivity(self, v: Floats | float) -> None:
        self._put(self.stencil.v, v)
        self.sweep = Sweep.of(*self.stencil[:2], (v,) if isinstance(v, float) else (0, 1))

    def destroy(self) -> None:
        self.matrix.destroy()

    def multiply(self, stencil: Stencil, x: Floats, y: Floats) -> None:
        self.padding.fill(self.room, x)
        self.kernels.apply(stencil, self.room, y.reshape(self.shape))

    def _put(self, padded: Floats, values: Floats | float) -> None:
        cells = padded[self._cells]
        cells[:] = values if isinstance(values, float) else values.reshape(cells.shape)
        self.padding.update(padded)


class _Product:
    """The context of PETSc's matrix."""

    def __init__(self, operator: MatrixFreeOperator) -> None:
        self._operator = weakref.proxy(operator)  # Python cannot collect a cycle through PETSc.

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as source, y.getBuffer() as target:
            self._operator.multiply(self._operator.stencil, source, target)

    multTranspose = mult


class _Cycle:
    """The context of PETSc's preconditioner: a V-cycle whose coarser levels are `coarse`'s.

    The sweeps use the current v. The coarse levels stay those of v = 1, which is safe, since
    strips only ever soften the matrix.
    """

    def __init__(self, operator: MatrixFreeOperator, coarse: Solver) -> None:
        self._operator, self.coarse = operator, coarse
        sweeps = pixels.PixelSweeps if operator.kernels is pixels else voxels.VoxelSweeps
        self._sweeps = sweeps(operator.padding, operator.room)
        self._residual, self._correction = np.zeros((2, *coarse_shape(operator.padding)))

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        A, comm = self._operator, r.comm
        unit = r.norm() or 1.0  # So that single precision holds any data. CG has just computed it.
        with r.getBuffer(readonly=True) as source, z.getBuffer() as target:
            if A.sweep.is_enough:
                self._sweeps.alone(A.stencil, A.sweep, source, unit, target)
                return
            self._residual[:] = 0
            self._sweeps.down(A.stencil, A.sweep, source, unit, self._residual)
            with vector(comm, self._residual) as b, vector(comm, self._correction) as x:
                self.coarse.precondition(b, x)
            self._sweeps.up(A.stencil, A.sweep, self._correction, unit, target)

    applyTranspose = apply
