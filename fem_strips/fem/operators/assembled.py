"""The operator as a sparse matrix, on any mesh and for any preconditioner."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.forms import Weights, matrix_forms
from fem_strips.fem.solver import PetscOptions, Solver, default_options, multiply
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.failures import root_first


class AssembledOperator:
    """An `Operator` on the Q1 or P1 `space`, with v and χ in the DG0 `cell_space`."""

    def __init__(self, space: fem.FunctionSpace, cell_space: fem.FunctionSpace) -> None:
        domain = space.mesh
        self._comm, self._spaces, self._weights = domain.comm, [space] * 2, Weights(cell_space)
        coordinates = domain.ufl_domain().ufl_coordinate_element()
        self._forms = root_first(domain.comm, lambda: matrix_forms(coordinates))
        self._cell_dofs = cell_space.dofmap.list[: owned_cells(domain), 0]
        self._mass_form = self._weights.bind(self._forms.mass, self._spaces)
        self._v: Floats | float = 1.0
        with phase("assembly"):
            # DOLFINx fills its own matrix more than twice as fast as it fills one of PETSc's.
            self._scratch = fem.create_matrix(self._mass_form)
            self._starts = self._scratch.indptr[: space.dofmap.index_map.size_local + 1]
            self._starts = self._starts.astype(PETSc.IntType)
            columns = self._scratch.index_map(1)
            numbers = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
            self._columns = numbers.astype(PETSc.IntType)[self._scratch.indices[: self._starts[-1]]]
        self._M, self.matrix = PETSc.Mat(), PETSc.Mat()

    @phase("assembly")
    def set_holes(self, known: Bools, scale: Floats | None = None) -> None:
        self._weights.set_holes(known, scale)
        self.destroy()
        size = len(self._starts) - 1, None
        self._M.createAIJ((size, size), csr=self._assembled(self._mass_form), comm=self._comm)

    def mass(self, u: Floats) -> Floats:
        return multiply(self._M, u)

    @phase("assembly")
    def reset(self, alpha: float) -> None:
        """Afresh, since undoing the last strips would leave rounding errors."""
        if self.matrix:
            self._M.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self.matrix = self._M.duplicate(copy=True)
            # PETSc would take the empty rows of the off-diagonal block for i-nodes.
            self.matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
            self.matrix.setOption(PETSc.Mat.Option.SPD, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._weights.alpha.value, self._v = alpha, 1.0
        self._add_stiffness(np.ones(len(self._cell_dofs)))

    def solver(self, stiffness: float, grading: float, given: PetscOptions) -> Solver:
        return Solver(self.matrix, default_options(stiffness, grading), given)

    @phase("assembly")
    def set_diffusivity(self, v: Floats | float) -> None:
        if isinstance(v, float) and isinstance(self._v, float):  # K is proportional to v.
            self.matrix.scale(v / self._v)
            self.matrix.axpy(1 - v / self._v, self._M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self._add_stiffness(np.subtract(v, self._v))
        self._v = v

    def _add_stiffness(self, change: Floats) -> None:
        """K is linear in v, so only the cells on which v changes are assembled."""
        self._weights.v.x.array[self._cell_dofs] = change
        form = self._weights.bind(self._forms.stiffness, self._spaces, marked=change != 0)
        starts, columns, values = self._assembled(form)
        if not change.all():  # PETSc would look up every entry, also to add 0 to it.
            kept = np.flatnonzero(values != 0)
            starts, columns, values = (
                kept.searchsorted(starts).astype(starts.dtype),
                columns[kept],
                values[kept],
            )
        self.matrix.setValuesCSR(starts, columns, values, addv=PETSc.InsertMode.ADD_VALUES)
        self.matrix.assemble()

    def _assembled(self, form: fem.Form) -> tuple[Ints, Ints, Floats]:
        """The owned rows of the form's matrix, in compressed form."""
        self._scratch.data[:] = 0
        fem.assemble_matrix(self._scratch, form)
        self._scratch.scatter_reverse()
        return self._starts, self._columns, self._scratch.data[: len(self._columns)]

    def destroy(self) -> None:
        self.matrix.destroy()
        self._M.destroy()
