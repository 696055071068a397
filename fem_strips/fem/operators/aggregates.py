"""Plain aggregation, which gives the first coarse level of the matrix-free cycle.

An aggregate is a square or a cube of a grid's nodes, and is one unknown of the coarse level. Each
rank divides its owned nodes, so the aggregates at the far ends of its block may be smaller. The
prolongation P copies an aggregate's value to all of its nodes.
"""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.mpi.margins import Margins

# The number of nodes along each side of an aggregate.
AGGREGATE_SIDE = 8
# The column number that stands for a neighbour which an aggregate does not have.
NO_COLUMN = -1


def coarse_shape(margins: Margins) -> tuple[int, ...]:
    """Return the number of this rank's aggregates along each axis."""
    return tuple(math.ceil(length / AGGREGATE_SIDE) for length in shape_of(margins.inner))


def number_aggregates(comm: MPI.Comm, margins: Margins, aggregate_of_node: Floats) -> Ints:
    """Number the aggregates of all ranks, in rank order. Collective.

    Args:
        comm: The communicator.
        margins: The layout of this rank's padded arrays.
        aggregate_of_node: A padded array that is given the number of each node's aggregate, also
            in the margin.

    Returns:
        The numbers of this rank's aggregates, in the `coarse_shape`.
    """
    shape = coarse_shape(margins)
    count = math.prod(shape)
    first_number = sum(comm.allgather(count)[: comm.rank])
    numbers: Ints = (first_number + np.arange(count)).reshape(shape)

    owned = aggregate_of_node[margins.inner]
    index_along_axes = [np.arange(length) // AGGREGATE_SIDE for length in owned.shape]
    owned[:] = numbers[np.ix_(*index_along_axes)]
    margins.update(aggregate_of_node)
    return numbers


def matrix_from_rows(comm: MPI.Comm, values: Floats, columns: Ints) -> PETSc.Mat:
    """Make a symmetric positive definite PETSc matrix from each rank's rows. Collective.

    Args:
        comm: The communicator.
        values: The entries of this rank's rows, shaped (rows, most entries in a row).
        columns: The global column of each entry, or `NO_COLUMN` for one that is to be left out.
    """
    exists = columns >= 0
    row_lengths = exists.sum(axis=1)
    row_starts = np.concatenate([[0], row_lengths.cumsum()])
    csr = (row_starts.astype(PETSc.IntType), columns[exists].astype(PETSc.IntType), values[exists])
    size = (len(columns), PETSc.DETERMINE)
    matrix = PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def prolong(coarse: Floats, padded: Floats, margins: Margins) -> None:
    """Add each aggregate's `coarse` value to its nodes in `padded`. The margin is not updated."""
    owned = padded[margins.inner]
    increments = coarse.astype(padded.dtype)
    for axis in range(1, owned.ndim):
        increments = increments.take(np.arange(owned.shape[axis]) // AGGREGATE_SIDE, axis)
    # Along the first axis they are not repeated, which would make them as large as the grid.
    for first in range(AGGREGATE_SIDE):
        layers = owned[first::AGGREGATE_SIDE]
        layers += increments[: len(layers)]
