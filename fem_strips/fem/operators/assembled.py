"""The operator as a sparse matrix, on any mesh and for any preconditioner.

DOLFINx assembles the forms of `forms` into a matrix of its own, whose rows are then added to a
PETSc matrix. That is more than twice as fast as assembling into PETSc's matrix directly.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.forms import FormCoefficients, matrix_forms
from fem_strips.fem.solver import PetscOptions, Solver, default_options, multiply
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.failures import root_first

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class _CsrRows(NamedTuple):
    """A rank's rows of a matrix in compressed sparse row form, with global column numbers."""

    row_starts: Ints
    columns: Ints
    values: Floats

    def without_zeros(self) -> "_CsrRows":
        """Return the same rows with only their nonzero entries."""
        kept = np.flatnonzero(self.values != 0)
        row_starts = kept.searchsorted(self.row_starts).astype(self.row_starts.dtype)
        return _CsrRows(row_starts, self.columns[kept], self.values[kept])


class AssembledOperator:
    """The `matrix` A = M + K(v) on the P1 or Q1 `space`, with v in the DG0 `cell_space`.

    M is the mass matrix, and K(v) is the stiffness matrix of α v ∇u·∇w. A exists once
    `set_weights` and then `reset` have been called. All methods are collective.
    """

    def __init__(self, space: fem.FunctionSpace, cell_space: fem.FunctionSpace) -> None:
        domain = space.mesh
        self._comm = domain.comm
        self._spaces = [space, space]
        self._coefficients = FormCoefficients(cell_space)
        self._cell_dofs = cell_space.dofmap.list[: owned_cells(domain), 0]
        self._v: Floats | float = 1.0  # The diffusivity that `matrix` has.

        coordinate_element = domain.ufl_domain().ufl_coordinate_element()
        self._forms = root_first(domain.comm, lambda: matrix_forms(coordinate_element))
        self._mass_form = self._coefficients.bind(self._forms.mass, self._spaces)
        with timed("assembly"):
            self._scratch = fem.create_matrix(self._mass_form)
            self._row_starts, self._columns = _owned_sparsity(self._scratch)
        self._mass_matrix = PETSc.Mat()
        self.matrix = PETSc.Mat()

    @timed("assembly")
    def set_weights(
        self, known: Bools, scale: Floats | None = None, weight: Floats | None = None
    ) -> None:
        """Assemble M without the cells that are not `known` to have data, and discard A.

        `scale` is each cell's factor on the smoothing length, and `weight` that on its data term.
        None stands for 1.
        """
        self._coefficients.set_weights(known, scale, weight)
        self.destroy()
        rows = self._assemble(self._mass_form)
        size = (len(rows.row_starts) - 1, PETSc.DETERMINE)
        self._mass_matrix.createAIJ((size, size), csr=rows, comm=self._comm)

    def apply_mass(self, u: Floats) -> Floats:
        """Return M u."""
        return multiply(self._mass_matrix, u)

    @timed("assembly")
    def reset(self, alpha: float) -> None:
        """Assemble A afresh for v = 1, since undoing changes of v would leave rounding errors."""
        if self.matrix:
            self._mass_matrix.copy(self.matrix, _SAME_PATTERN)
        else:
            self.matrix = self._mass_matrix.duplicate(copy=True)
            # PETSc would take the empty rows of the off-diagonal block for i-nodes.
            self.matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
            self.matrix.setOption(PETSc.Mat.Option.SPD, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._coefficients.alpha.value = alpha
        self._v = 1.0
        self._add_stiffness(np.ones(len(self._cell_dofs)))

    def create_solver(self, stiffness: float, grading: float, user_options: PetscOptions) -> Solver:
        """Set up CG with GAMG, or what the `user_options` choose in their place.

        `stiffness` is α/h² for the smallest cell size h, and `grading` is the largest over that.
        """
        return Solver(self.matrix, default_options(stiffness, grading), user_options)

    @timed("assembly")
    def set_diffusivity(self, v: Floats | float) -> None:
        """Update A for a new v. An array is not copied, so it must not be changed afterwards."""
        if isinstance(v, float) and isinstance(self._v, float):
            # K is proportional to v, so the new A is M + ratio (A − M).
            ratio = v / self._v
            self.matrix.scale(ratio)
            self.matrix.axpy(1 - ratio, self._mass_matrix, _SAME_PATTERN)
        else:
            self._add_stiffness(np.subtract(v, self._v))
        self._v = v

    def destroy(self) -> None:
        """Free A and M."""
        self.matrix.destroy()
        self._mass_matrix.destroy()

    def _add_stiffness(self, change_of_v: Floats) -> None:
        """Add K(`change_of_v`) to A. Only the cells on which v changes are assembled."""
        self._coefficients.v.x.array[self._cell_dofs] = change_of_v
        form = self._coefficients.bind(self._forms.stiffness, self._spaces, marked=change_of_v != 0)
        rows = self._assemble(form)
        if not change_of_v.all():
            rows = rows.without_zeros()  # PETSc would look up every entry, also to add 0 to it.
        self.matrix.setValuesCSR(
            rows.row_starts, rows.columns, rows.values, addv=PETSc.InsertMode.ADD_VALUES
        )
        self.matrix.assemble()

    def _assemble(self, form: fem.Form) -> _CsrRows:
        """Assemble the owned rows of a form's matrix. The next call overwrites their values."""
        self._scratch.data[:] = 0
        fem.assemble_matrix(self._scratch, form)
        self._scratch.scatter_reverse()
        values = self._scratch.data[: len(self._columns)]
        return _CsrRows(self._row_starts, self._columns, values)


def _owned_sparsity(matrix: la.MatrixCSR) -> tuple[Ints, Ints]:
    """Return the starts of the owned rows and their global columns, in PETSc's integer type."""
    owned_rows = matrix.index_map(0).size_local
    row_starts = matrix.indptr[: owned_rows + 1].astype(PETSc.IntType)

    column_map = matrix.index_map(1)
    first, stop = column_map.local_range
    global_numbers = np.concatenate([np.arange(first, stop), column_map.ghosts])
    local_columns = matrix.indices[: row_starts[-1]]
    return row_starts, global_numbers.astype(PETSc.IntType)[local_columns]
