"""The nine-point stencil of an image: its product with a vector, and its Galerkin coarse matrix.

Padded arrays hold a rank's owned nodes, and round them a margin with copies of its neighbours'.
Cell (i, j) is the one whose first corner is node (i, j). North is the direction of lower rows i,
and west that of lower columns j.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.operators.aggregates import (
    AGGREGATE_SIDE,
    NO_COLUMN,
    matrix_from_rows,
    number_aggregates,
)
from fem_strips.fem.operators.chebyshev import MAX_STEPS
from fem_strips.fem.operators.stencil import (
    ADJACENT_CORNER,
    OPPOSITE_CORNER,
    SAME_CORNER,
    ElementRow,
    Stencil,
)
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import bare_kernel, inline
from fem_strips.runtime.mpi.margins import Margins

# The width of the margin, in nodes. Each step of a sweep uses up one ring of it, and so does the
# residual after the sweep. A whole sweep thus needs no message.
PIXEL_MARGIN = MAX_STEPS + 1


@bare_kernel
def multiply_pixels(stencil: Stencil, x: Floats, y: Floats) -> None:
    """Compute y = A x on the owned nodes. x is padded, and y is not."""
    M = stencil.M
    K = stencil.K
    first = PIXEL_MARGIN - 1  # The views begin one column west of the owned nodes.
    for row in range(y.shape[0]):
        i = row + PIXEL_MARGIN
        out = y[row]
        above = x[i - 1, first:]
        here = x[i, first:]
        below = x[i + 1, first:]
        chi_above = stencil.chi[i - 1, first:]
        chi_below = stencil.chi[i, first:]
        v_above = stencil.v[i - 1, first:]
        v_below = stencil.v[i, first:]
        for j in range(len(out)):
            west = here[j]
            own = here[j + 1]
            east = here[j + 2]
            north = above[j + 1]
            south = below[j + 1]
            # The cells to the north-west, north-east, south-west and south-east.
            out[j] = (
                _of_cell(M, K, chi_above[j], v_above[j], own, north + west, above[j])
                + _of_cell(M, K, chi_above[j + 1], v_above[j + 1], own, north + east, above[j + 2])
                + _of_cell(M, K, chi_below[j], v_below[j], own, south + west, below[j])
                + _of_cell(M, K, chi_below[j + 1], v_below[j + 1], own, south + east, below[j + 2])
            )


@inline
def _of_cell(
    M: ElementRow, K: ElementRow, chi: float, v: float, own: float, adjacent: float, opposite: float
) -> float:
    """Return one cell's part of A x at a corner. `adjacent` is the sum of x at two corners."""
    mass_term = _row_times(M, own, adjacent, opposite)
    stiffness_term = _row_times(K, own, adjacent, opposite)
    return chi * (mass_term + v * stiffness_term)


@inline
def _row_times(row: ElementRow, own: float, adjacent: float, opposite: float) -> float:
    return (
        row[SAME_CORNER] * own + row[ADJACENT_CORNER] * adjacent + row[OPPOSITE_CORNER] * opposite
    )


def pixel_coarse_matrix(
    comm: MPI.Comm, margins: Margins, stencil: Stencil, scratch: Floats
) -> PETSc.Mat:
    """Assemble PᵀAP on the aggregates. The padded `scratch` array is overwritten. Collective."""
    numbers = number_aggregates(comm, margins, aggregate_of_node=scratch)
    values = np.zeros((*numbers.shape, 3, 3))
    columns = np.full((*numbers.shape, 3, 3), NO_COLUMN, np.int64)
    _sum_couplings(stencil, scratch, values, columns)
    return matrix_from_rows(comm, values.reshape(-1, 9), columns.reshape(-1, 9))


class _Aggregate(NamedTuple):
    """The nodes of one aggregate, which are [top:bottom, left:right] of a padded array."""

    top: int
    bottom: int
    left: int
    right: int


@bare_kernel
def _sum_couplings(
    stencil: Stencil, aggregate_of_node: Floats, values: Floats, columns: Ints
) -> None:
    """Sum the entries of A over the nodes of each pair of neighbouring aggregates.

    Args:
        stencil: The operator A.
        aggregate_of_node: A padded array with the global number of each node's aggregate.
        values: The array (rows, columns, 3, 3) that is added to. Each aggregate has an entry for
            itself, in the middle, and entries for the eight round it.
        columns: An array of the same shape, which is given the numbers of those aggregates.
    """
    M = stencil.M
    end_of_rows = aggregate_of_node.shape[0] - PIXEL_MARGIN
    end_of_columns = aggregate_of_node.shape[1] - PIXEL_MARGIN
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            top = PIXEL_MARGIN + row * AGGREGATE_SIDE
            left = PIXEL_MARGIN + column * AGGREGATE_SIDE
            bottom = min(top + AGGREGATE_SIDE, end_of_rows)
            right = min(left + AGGREGATE_SIDE, end_of_columns)
            aggregate = _Aggregate(top, bottom, left, right)
            entries = values[row, column]
            neighbours = columns[row, column]
            neighbours[1, 1] = aggregate_of_node[top, left]

            for i in range(top - 1, bottom):
                for j in range(left - 1, right):
                    chi = stencil.chi[i, j]
                    if top <= i < bottom - 1 and left <= j < right - 1:
                        # All four corners lie in the aggregate, and K times a constant is 0.
                        row_sum = M[SAME_CORNER] + 2 * M[ADJACENT_CORNER] + M[OPPOSITE_CORNER]
                        entries[1, 1] += chi * 4 * row_sum
                    elif chi > 0:
                        _add_cell(stencil, i, j, aggregate, aggregate_of_node, entries, neighbours)


@inline
def _add_cell(
    stencil: Stencil,
    i: int,
    j: int,
    aggregate: _Aggregate,
    aggregate_of_node: Floats,
    entries: Floats,
    neighbours: Ints,
) -> None:
    """Add cell (i, j), on an aggregate's perimeter, to its 3 × 3 `entries` and `neighbours`."""
    top, bottom, left, right = aggregate
    chi = stencil.chi[i, j]
    for a in range(4):
        is_inside = top <= i + a // 2 < bottom and left <= j + a % 2 < right
        if not is_inside:
            continue
        for b in range(4):
            row = i + b // 2
            column = j + b % 2
            # These are 0 before the aggregate, 1 within it, and 2 beyond it.
            side_in_y = (row >= top) + (row >= bottom)
            side_in_x = (column >= left) + (column >= right)
            coupling = stencil.M[a ^ b] + stencil.v[i, j] * stencil.K[a ^ b]
            entries[side_in_y, side_in_x] += chi * coupling
            neighbours[side_in_y, side_in_x] = aggregate_of_node[row, column]
