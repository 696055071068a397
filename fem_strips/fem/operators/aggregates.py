"""The first coarse level of a grid, in which each square or cube of nodes is one unknown."""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.operators.chebyshev import AGGREGATE
from fem_strips.fem.operators.stencil import ACROSS, BESIDE, OWN, PAD, Stencil
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.compiling.kernels import bare_kernel, vector_kernel
from fem_strips.runtime.mpi.margins import Margins


def coarse_shape(padding: Margins) -> tuple[int, ...]:
    """Each rank divides its own nodes."""
    return tuple(-(-side // AGGREGATE) for side in shape_of(padding.inner))


def coarse_matrix(comm: MPI.Comm, padding: Margins, stencil: Stencil, room: Floats) -> PETSc.Mat:
    """PᵀAP, where P is 1 on each aggregate. `room` is a padded array to work in. Collective."""
    shape = numbered_aggregates(comm, padding, room).shape
    values, columns = np.zeros((*shape, 3, 3)), np.full((*shape, 3, 3), -1, np.int64)
    _sum_couplings(stencil, room, values, columns)
    return matrix_of(comm, values.reshape(-1, 9), columns.reshape(-1, 9))


def numbered_aggregates(comm: MPI.Comm, padding: Margins, room: Floats) -> Ints:
    """Those of this rank. Each node of the padded `room` gets its own one's number. Collective."""
    count = math.prod(shape := coarse_shape(padding))
    numbers: Ints = (sum(comm.allgather(count)[: comm.rank]) + np.arange(count)).reshape(shape)
    inner = room[padding.inner]
    inner[:] = numbers[np.ix_(*(np.arange(length) // AGGREGATE for length in inner.shape))]
    padding.update(room)
    return numbers


def matrix_of(comm: MPI.Comm, values: Floats, columns: Ints) -> PETSc.Mat:
    """From this rank's rows, in which a column of −1 stands for no entry. Collective."""
    exists, count = columns >= 0, len(columns)
    starts = np.concatenate([[0], exists.sum(axis=1).cumsum()])
    csr = starts.astype(PETSc.IntType), columns[exists].astype(PETSc.IntType), values[exists]
    matrix = PETSc.Mat().createAIJ(((count, None), (count, None)), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def prolong(coarse: Floats, padded: Floats, padding: Margins) -> None:
    """Add each aggregate's value to its nodes."""
    layers = padded[None] if padded.ndim == 2 else padded[padding.inner[0]]
    _prolong(coarse[None] if coarse.ndim == 2 else coarse, layers, padding.inner[-1].start)


@vector_kernel
def _prolong(coarse: Floats, layers: Floats, pad: int) -> None:
    spread = np.empty(layers.shape[2] - 2 * pad, layers.dtype)
    for k in range(len(layers)):
        for i in range(layers.shape[1] - 2 * pad):
            if i % AGGREGATE == 0:
                for j in range(len(spread)):
                    spread[j] = coarse[k // AGGREGATE, i // AGGREGATE, j // AGGREGATE]
            row = layers[k, pad + i, pad:]
            for j in range(len(spread)):
                row[j] += spread[j]


@bare_kernel
def _sum_couplings(stencil: Stencil, numbers: Floats, values: Floats, columns: Ints) -> None:
    """Each aggregate's entries for itself and for the eight around it, and their numbers."""
    M, K = stencil.M, stencil.K
    height, width = numbers.shape[0] - 2 * PAD, numbers.shape[1] - 2 * PAD
    for I in range(values.shape[0]):  # noqa: E741
        for J in range(values.shape[1]):
            top, left = PAD + I * AGGREGATE, PAD + J * AGGREGATE
            bottom, right = min(top + AGGREGATE, PAD + height), min(left + AGGREGATE, PAD + width)
            columns[I, J, 1, 1] = numbers[top, left]
            for i in range(top - 1, bottom):
                for j in range(left - 1, right):
                    chi = stencil.chi[i, j]
                    if top <= i < bottom - 1 and left <= j < right - 1:  # K gives a constant 0.
                        values[I, J, 1, 1] += chi * 4 * (M[OWN] + 2 * M[BESIDE] + M[ACROSS])
                        continue
                    for a in range(4 * (chi > 0)):
                        if not (top <= i + a // 2 < bottom and left <= j + a % 2 < right):
                            continue
                        for b in range(4):
                            row, column = i + b // 2, j + b % 2
                            down = (row >= top) + (row >= bottom)
                            along = (column >= left) + (column >= right)
                            values[I, J, down, along] += chi * (
                                M[a ^ b] + stencil.v[i, j] * K[a ^ b]
                            )
                            columns[I, J, down, along] = numbers[row, column]
