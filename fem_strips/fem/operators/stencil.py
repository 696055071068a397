"""The operator on a grid of pixels, where every cell has the same two element matrices.

The arrays here are padded, and cell (i, j) is the one whose first corner is node (i, j).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import one_cell
from fem_strips.fem.forms import Weights, matrix_forms
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import bare_kernel, inline

PAD = 13  # The rows and columns of other ranks' values around a block. A sweep may use them up.


# A cell's matrix joins its corners a and b by entry `a ^ b` of this, its first row.
type Element = tuple[float, ...]
OWN, BESIDE, ACROSS = 0, 1, 3  # The three values that a square has.


def full_matrix(E: Element) -> Floats:
    matrix: Floats = np.array(E)[np.arange(len(E)) ^ np.arange(len(E))[:, None]]
    return matrix


class Stencil(NamedTuple):
    """Cell by cell, the operator is χ (M + v K). χ is 0 outside the image."""

    M: Element
    K: Element  # With α.
    chi: Floats  # float32
    v: Floats

    def stiffened(self, factor: float) -> "Stencil":
        return self._replace(K=tuple(factor * entry for entry in self.K))


@cache
def elements(lengths: tuple[float, ...]) -> tuple[Element, Element]:
    """M and K for a cell of these lengths, from the forms. Does not communicate."""
    cell = one_cell(np.array(lengths))
    space, weights = (
        fem.functionspace(cell, ("Lagrange", 1)),
        Weights(fem.functionspace(cell, ("DG", 0))),
    )
    # In the order of a grid's corners, however this mesh has turned its cell.
    corners = np.lexsort(
        (space.tabulate_dof_coordinates().T[: len(lengths)] / np.c_[list(lengths)]).round()
    )
    forms = matrix_forms(cell.ufl_domain().ufl_coordinate_element())
    M, K = (
        fem.assemble_matrix(weights.bind(form, [space] * 2, marked)).to_dense()[corners[0], corners]
        for form, marked in ((forms.mass, None), (forms.stiffness, np.ones(1, bool)))
    )
    return tuple(M.tolist()), tuple(K.tolist())


@inline
def _row_of(E: Element, x: float, beside: float, across: float) -> float:
    return E[OWN] * x + E[BESIDE] * beside + E[ACROSS] * across


@inline
def _of_cell(
    M: Element, K: Element, chi: float, v: float, x: float, beside: float, across: float
) -> float:
    return chi * (_row_of(M, x, beside, across) + v * _row_of(K, x, beside, across))


@bare_kernel
def apply(stencil: Stencil, x: Floats, y: Floats) -> None:
    """y = A x on the owned nodes. Only x is padded."""
    M, K, first = stencil.M, stencil.K, PAD - 1
    for row in range(y.shape[0]):
        i, out = row + PAD, y[row]
        up, here, down = x[i - 1, first:], x[i, first:], x[i + 1, first:]
        chi_up, chi_down = stencil.chi[i - 1, first:], stencil.chi[i, first:]
        v_up, v_down = stencil.v[i - 1, first:], stencil.v[i, first:]
        for j in range(len(out)):
            west, at, east, north, south = here[j], here[j + 1], here[j + 2], up[j + 1], down[j + 1]
            out[j] = (
                _of_cell(M, K, chi_up[j], v_up[j], at, north + west, up[j])
                + _of_cell(M, K, chi_up[j + 1], v_up[j + 1], at, north + east, up[j + 2])
                + _of_cell(M, K, chi_down[j], v_down[j], at, south + west, down[j])
                + _of_cell(M, K, chi_down[j + 1], v_down[j + 1], at, south + east, down[j + 2])
            )
