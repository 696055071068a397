"""The coefficients of the operator on a grid, where every cell has the same two element matrices.

The element matrices come from assembling the forms of `forms` on a single cell.

The corners of a cell are numbered by their bits: 1 is a step along x, 2 along y and 4 along z. By
symmetry, the entry that joins corners a and b depends only on the axes along which they differ.
It is therefore entry `a ^ b` of the matrix's first row, and only that row is stored.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import one_cell
from fem_strips.fem.forms import FormCoefficients, matrix_forms
from fem_strips.runtime.arrays import Floats

type ElementRow = tuple[float, ...]  # The first row of an element matrix.

# The three different entries in the row of a square.
SAME_CORNER = 0
ADJACENT_CORNER = 1
OPPOSITE_CORNER = 3


class Stencil(NamedTuple):
    """The operator on a rank's block of a grid. A cell's matrix is χ (M + v K).

    The arrays are padded with a margin, as those of the nodes are. A cell has the index of its
    first corner.
    """

    M: ElementRow
    K: ElementRow  # It includes the factor α.
    chi: Floats  # In single precision. It is 0 outside the grid.
    v: Floats

    def with_stiffness_times(self, factor: float) -> "Stencil":
        """Return a stencil whose K is multiplied by `factor`, and which shares these arrays."""
        return self._replace(K=tuple(factor * entry for entry in self.K))


def element_matrix(row: ElementRow) -> Floats:
    """Expand the first row of an element matrix to the whole matrix."""
    corners = np.arange(len(row))
    matrix: Floats = np.array(row)[corners ^ corners[:, None]]
    return matrix


@cache
def element_rows(lengths: tuple[float, ...]) -> tuple[ElementRow, ElementRow]:
    """Assemble M and K, for α = 1, on a cell with these lengths along x, y and z.

    This does not communicate.
    """
    cell = one_cell(np.array(lengths))
    space = fem.functionspace(cell, ("Lagrange", 1))
    coefficients = FormCoefficients(fem.functionspace(cell, ("DG", 0)))
    forms = matrix_forms(cell.ufl_domain().ufl_coordinate_element())
    mass = coefficients.bind(forms.mass, [space, space])
    stiffness = coefficients.bind(forms.stiffness, [space, space], marked=np.ones(1, bool))

    # DOLFINx may have turned the cell, so the dofs are put in order by their coordinates.
    coordinates = space.tabulate_dof_coordinates()[:, : len(lengths)]
    corner_bits = (coordinates / lengths).round()
    dof_of_corner = np.lexsort(corner_bits.T)

    def first_row(form: fem.Form) -> ElementRow:
        matrix = fem.assemble_matrix(form).to_dense()
        return tuple(matrix[dof_of_corner[0], dof_of_corner].tolist())

    return first_row(mass), first_row(stiffness)
