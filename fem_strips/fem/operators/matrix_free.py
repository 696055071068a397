"""The operator on a grid of pixels or voxels, with no matrix on the finest level.

PETSc's CG applies A as a `Stencil`, in double precision. Its preconditioner is one multigrid
V-cycle: a Chebyshev sweep on the grid, a correction from the `aggregates`, and a second sweep. The
aggregates have an assembled matrix, which GAMG coarsens further.
"""

import weakref

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.forms import HOLE_WEIGHT
from fem_strips.fem.operators.aggregates import AGGREGATE_SIDE, coarse_shape
from fem_strips.fem.operators.chebyshev import chebyshev_sweep
from fem_strips.fem.operators.grid_kernels import KERNELS_BY_DIMENSION
from fem_strips.fem.operators.stencil import Stencil, element_rows
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.solver import PetscOptions, Solver, default_options, krylov_options, petsc_view
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.failures import root_first
from fem_strips.runtime.mpi.margins import Margins
from fem_strips.runtime.mpi.statistics import extremes
from fem_strips.runtime.stack.petsc_options import OPTIONS_PREFIX

# The factor of K on the coarse level. A field that is constant on aggregates has all of its change
# at their borders, which would make that level too stiff.
COARSE_STIFFNESS_FACTOR = 2 / AGGREGATE_SIDE


class MatrixFreeOperator:
    """An `Operator` on a `grid`, whose owned nodes and cells lie row after row.

    Attributes:
        kernels: The kernels for the grid's dimension.
        margins: The layout of the padded arrays, and the exchange of their margins.
        stencil: A, for the current α and v.
        sweep: The Chebyshev coefficients that suit the stencil.
        scratch: A padded array in double precision, which any method may overwrite.
    """

    def __init__(self, grid: PixelGrid) -> None:
        self._comm = grid.comm
        size = (grid.node_map.size_local, grid.node_map.size_global)
        self.matrix = PETSc.Mat().createPython((size, size), _MatrixContext(self), comm=grid.comm)
        self.matrix.setUp()

        self.kernels = KERNELS_BY_DIMENSION[len(grid.shape)]
        margin = self.kernels.margin
        # The margins travel on PETSc's own communicator, where no message of a user's can meet
        # them. That communicator lives as long as the matrix.
        self.margins = Margins(self.matrix.comm.tompi4py(), grid.partition, margin)
        self._owned_shape = shape_of(self.margins.inner)
        cell_counts = shape_of(grid.partition.cells(grid.comm.rank))
        self._owned_cells = tuple(slice(margin, margin + count) for count in cell_counts)

        cell_lengths = tuple(grid.cell_lengths.tolist())
        M, K = root_first(grid.comm, lambda: element_rows(cell_lengths))
        chi = self.margins.zeros(np.float32)
        v = self.margins.zeros(np.float64)
        self._stencil_without_alpha = Stencil(M, K, chi, v)
        self.stencil = self._stencil_without_alpha
        self.scratch = self.margins.zeros(np.float64)
        self._weight: Floats | None = None
        self._greatest_v = 1.0  # What v = 1 is stored as, on the cell with the least weight.
        self._extremes_of_v: tuple[float, ...] = (1.0,)
        self._has_default_tolerance = True

    def set_weights(
        self, known: Bools, scale: Floats | None = None, weight: Floats | None = None
    ) -> None:
        """Set χ and ρ. A grid takes no `scale`, so ρ is χ times the `weight`.

        The stencil has only one factor for both terms. So ρ M + χ v K is stored as ρ (M + v' K),
        with v' = v / `weight`.
        """
        assert scale is None, "a grid's cells are all of one size"
        chi = 1.0 if known.all() else np.where(known, 1.0, HOLE_WEIGHT)
        self._weight = None
        self._greatest_v = 1.0
        if weight is not None:
            self._weight = weight.astype(self.stencil.chi.dtype)  # So that it cancels exactly.
            chi = chi * self._weight
            self._greatest_v = 1 / extremes(self._comm, weight)[0]
        self._set_on_cells(self.stencil.chi, chi)

    @timed("assembly")
    def apply_mass(self, u: Floats) -> Floats:
        """Return M u."""
        product = np.empty_like(u)
        self.multiply(self.stencil.with_stiffness_times(0.0), u, product)
        return product

    def reset(self, alpha: float) -> None:
        """Set α, and go back to v = 1."""
        self.stencil = self._stencil_without_alpha.with_stiffness_times(alpha)
        self.set_diffusivity(1.0)

    def create_solver(
        self,
        stiffness: float,
        grading: float,
        user_options: PetscOptions,
        prefix: str = OPTIONS_PREFIX,
        coarse_options: PetscOptions | None = None,
    ) -> Solver:
        """Set up CG with the V-cycle as its preconditioner.

        Args:
            stiffness: α/h², for the cell size h.
            grading: The largest cell size over the smallest.
            user_options: PETSc options for CG that win over the defaults.
            prefix: The prefix of CG's options. The coarse solver adds "coarse_" to it.
            coarse_options: PETSc options for the coarse solver that win over the defaults.
        """
        self._has_default_tolerance = "ksp_rtol" not in user_options
        self._choose_sweep()
        coarse_stiffness = stiffness * COARSE_STIFFNESS_FACTOR / AGGREGATE_SIDE
        coarse_defaults = default_options(coarse_stiffness, grading) | {"ksp_type": "preonly"}
        with timed("multigrid set-up"):
            softened = self.stencil.with_stiffness_times(COARSE_STIFFNESS_FACTOR)
            coarse_matrix = self.kernels.coarse_matrix(
                self._comm, self.margins, softened, self.scratch
            )
        try:
            coarse_solver = Solver(
                coarse_matrix, coarse_defaults, coarse_options or {}, prefix=prefix + "coarse_"
            )
        finally:
            coarse_matrix.destroy()  # The solver has a reference of its own.
        cycle = _VCycle(self, coarse_solver)
        return Solver(self.matrix, krylov_options(grading), user_options, cycle, prefix)

    @timed("assembly")
    def set_diffusivity(self, v: Floats | float) -> None:
        """Set v, and choose a sweep that suits it."""
        if self._weight is not None:
            v = np.divide(v, self._weight, dtype=float)
        self._set_on_cells(self.stencil.v, v)
        self._extremes_of_v = (v,) if isinstance(v, float) else (0.0, self._greatest_v)
        self._choose_sweep()

    def destroy(self) -> None:
        """Free PETSc's shell of the matrix."""
        self.matrix.destroy()

    def multiply(self, stencil: Stencil, x: Floats, y: Floats) -> None:
        """Put the product of `stencil` and x into y. Both are flat and hold the owned nodes."""
        self.margins.fill(self.scratch, x)
        self.kernels.multiply(stencil, self.scratch, y.reshape(self._owned_shape))

    def _choose_sweep(self) -> None:
        self.sweep = chebyshev_sweep(self.stencil, self._extremes_of_v, self._has_default_tolerance)

    def _set_on_cells(self, padded: Floats, values: Floats | float) -> None:
        """Write the owned cells' `values` into a padded array, and fetch its margin."""
        owned = padded[self._owned_cells]
        owned[:] = values if isinstance(values, float) else values.reshape(owned.shape)
        self.margins.update(padded)


class _MatrixContext:
    """The Python context through which PETSc multiplies by the operator's current stencil."""

    def __init__(self, operator: MatrixFreeOperator) -> None:
        # Python cannot collect a reference cycle that passes through PETSc.
        self._operator = weakref.proxy(operator)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as source, y.getBuffer() as target:
            self._operator.multiply(self._operator.stencil, source, target)

    multTranspose = mult


class _VCycle:
    """The Python context of PETSc's preconditioner, which is a `MultigridCycle`.

    The sweeps use the current v. The coarse levels stay as they were set up. For the smoother they
    are those of v = 1, which is safe, since strips only ever soften the matrix.
    """

    def __init__(self, operator: MatrixFreeOperator, coarse_solver: Solver) -> None:
        self._operator = operator
        self.coarse_solver = coarse_solver
        self._sweeps = operator.kernels.create_sweeps(operator.margins, operator.scratch)
        self._residual = np.zeros(coarse_shape(operator.margins))
        self._correction = np.zeros(coarse_shape(operator.margins))

    @property
    def is_nearly_exact(self) -> bool:
        """Whether one application leaves a negligible error, with the current v."""
        return self._operator.sweep.solves_alone

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Put an approximation of A⁻¹ r into z."""
        stencil = self._operator.stencil
        sweep = self._operator.sweep
        comm = r.comm
        # The sweeps divide r by its norm, so that single precision holds any data. CG has just
        # computed that norm, and PETSc remembers it.
        norm = r.norm() or 1.0
        with r.getBuffer(readonly=True) as source, z.getBuffer() as target:
            if sweep.solves_alone:
                self._sweeps.solve(stencil, sweep, source, norm, target)
                return
            self._residual[:] = 0
            self._sweeps.presmooth(stencil, sweep, source, norm, self._residual)
            with petsc_view(comm, self._residual) as b, petsc_view(comm, self._correction) as x:
                self.coarse_solver.precondition(b, x)
            self._sweeps.postsmooth(stencil, sweep, self._correction, norm, target)

    applyTranspose = apply
