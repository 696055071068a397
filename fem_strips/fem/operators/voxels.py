"""The 27-point stencil of a volume: its product with a vector, and a seven-point coarse matrix.

Padded arrays hold a rank's owned nodes, and round them a margin with copies of its neighbours'.
The indices (k, i, j) run along z, y and x, and a cell has the index of its first corner. So owned
node (k, i, j) is entry (k + 1, i + 1, j + 1) of a padded array, and its eight cells begin at
entry (k, i, j).
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.operators.aggregates import (
    AGGREGATE_SIDE,
    NO_COLUMN,
    matrix_from_rows,
    number_aggregates,
)
from fem_strips.fem.operators.stencil import ElementRow, Stencil
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, vector_kernel
from fem_strips.runtime.mpi.margins import Margins

# The width of the margin, in nodes. The indices in the kernels rely on this value.
VOXEL_MARGIN = 1

# A row of the coarse matrix is in the order of the grid: the three neighbours before the aggregate
# along z, y and x, the aggregate itself, and the three after it along x, y and z.
_ROW_LENGTH = 7
_OWN_ENTRY = 3


@vector_kernel
def multiply_voxels(stencil: Stencil, x: Floats, y: Floats) -> None:
    """Compute y = A x on the owned nodes. x is padded, and y is not."""
    for k in range(y.shape[0]):
        for i in range(y.shape[1]):
            multiply_row(stencil, x, k, i, y[k, i])


@vector_kernel
def multiply_row(stencil: Stencil, x: Floats, k: int, i: int, out: Floats) -> None:
    """Put A x on the owned row (k, i) into `out`, by a sum over the four rows of cells round it."""
    M = stencil.M
    K = stencil.K
    out[:] = 0
    for dk in range(2):
        for di in range(2):
            # A row of cells lies between four rows of nodes: this one, and three that are off
            # from it along y, along z, and along both.
            other_k = k + 2 * dk
            other_i = i + 2 * di
            own = x[k + 1, i + 1]
            off_y = x[k + 1, other_i]
            off_z = x[other_k, i + 1]
            off_yz = x[other_k, other_i]
            chi = stencil.chi[k + dk, i + di]
            v = stencil.v[k + dk, i + di]
            for j in range(len(out)):
                # The cells before and after the node share the face that it lies in.
                shared_mass = _of_face(M, 0, own, off_y, off_z, off_yz, j + 1)
                shared_stiffness = _of_face(K, 0, own, off_y, off_z, off_yz, j + 1)

                mass = shared_mass + _of_face(M, 1, own, off_y, off_z, off_yz, j)
                stiffness = shared_stiffness + _of_face(K, 1, own, off_y, off_z, off_yz, j)
                cell_before = mass + v[j] * stiffness

                mass = shared_mass + _of_face(M, 1, own, off_y, off_z, off_yz, j + 2)
                stiffness = shared_stiffness + _of_face(K, 1, own, off_y, off_z, off_yz, j + 2)
                cell_after = mass + v[j + 1] * stiffness

                out[j] += chi[j] * cell_before + chi[j + 1] * cell_after


@inline
def _of_face(
    row: ElementRow, dx: int, own: Floats, off_y: Floats, off_z: Floats, off_yz: Floats, j: int
) -> float:
    """Apply an element `row` to the four corners in column j, which is `dx` from the node's."""
    total: float = (
        row[dx] * own[j] + row[dx + 2] * off_y[j] + row[dx + 4] * off_z[j] + row[dx + 6] * off_yz[j]
    )
    return total


def voxel_coarse_matrix(
    comm: MPI.Comm, margins: Margins, stencil: Stencil, scratch: Floats
) -> PETSc.Mat:
    """Assemble a finite volume matrix on the aggregates. Collective.

    Each aggregate has its mass, and conducts to six others through its faces. The padded `scratch`
    array is overwritten.
    """
    numbers = number_aggregates(comm, margins, aggregate_of_node=scratch)
    values = np.zeros((*numbers.shape, _ROW_LENGTH))
    columns = np.full((*numbers.shape, _ROW_LENGTH), NO_COLUMN)
    if numbers.size:
        for axis in range(3):
            _couple_along(axis, stencil, scratch, values, columns)
        mass = sum(stencil.M) * _sum_over_aggregates(stencil.chi, axes=[0, 1, 2])
        values[..., _OWN_ENTRY] = mass - values.sum(axis=3)
        columns[..., _OWN_ENTRY] = numbers
    return matrix_from_rows(comm, values.reshape(-1, _ROW_LENGTH), columns.reshape(-1, _ROW_LENGTH))


def _couple_along(
    axis: int, stencil: Stencil, aggregate_of_node: Floats, values: Floats, columns: Ints
) -> None:
    """Fill in the `values` and `columns` of each aggregate's two neighbours along `axis`."""
    # What one corner of a cell conducts to the four corners of the opposite face.
    bit_of_axis = 1 << (2 - axis)
    conductance = -sum(entry for corner, entry in enumerate(stencil.K) if corner & bit_of_axis)

    # The indices of the aggregates' first and last nodes in padded arrays.
    starts = [_aggregate_starts(length) for length in aggregate_of_node.shape]
    first_nodes = [start + VOXEL_MARGIN for start in starts]
    last_owned_node = aggregate_of_node.shape[axis] - VOXEL_MARGIN - 1
    last_nodes = np.append(first_nodes[axis][1:] - 1, last_owned_node)
    other_axes = [other for other in range(3) if other != axis]

    def couple(entry: int, cells_between: Ints, nodes_beyond: Ints) -> None:
        diffusivity = stencil.chi.take(cells_between, axis) * stencil.v.take(cells_between, axis)
        face_weight = _sum_over_aggregates(diffusivity, other_axes)
        nodes = first_nodes.copy()
        nodes[axis] = nodes_beyond
        neighbours = aggregate_of_node[np.ix_(*nodes)]
        values[..., entry] = -conductance * face_weight
        columns[..., entry] = np.where(face_weight > 0, neighbours, NO_COLUMN)

    nodes_before = first_nodes[axis] - 1
    couple(entry=axis, cells_between=nodes_before, nodes_beyond=nodes_before)
    couple(entry=_ROW_LENGTH - 1 - axis, cells_between=last_nodes, nodes_beyond=last_nodes + 1)


def _sum_over_aggregates(of_cells: Floats, axes: list[int]) -> Floats:
    """Sum padded values over the cells round each node, and then over each aggregate's nodes.

    Both sums run only along the given `axes`.
    """
    sums = of_cells
    for axis in axes:
        padded_length = sums.shape[axis]
        nodes = np.arange(VOXEL_MARGIN, padded_length - VOXEL_MARGIN)
        at_nodes = sums.take(nodes - 1, axis) + sums.take(nodes, axis)
        sums = np.add.reduceat(at_nodes, _aggregate_starts(padded_length), axis, dtype=float)
    return sums


def _aggregate_starts(padded_length: int) -> Ints:
    """Return where the aggregates begin among the owned nodes of an axis."""
    return np.arange(0, padded_length - 2 * VOXEL_MARGIN, AGGREGATE_SIDE)
