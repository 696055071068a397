"""The kernels of the matrix-free operator for a volume, whose cells are equal boxes.

The arrays are padded by one node, and cell (k, i, j) is the one whose first corner is that node.
A tile with rings for all steps of a sweep would not fit in the cache, so each step fetches its
margin.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.operators.aggregates import coarse_shape, matrix_of
from fem_strips.fem.operators.chebyshev import AGGREGATE, Sweep
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.kernels import inline, vector_kernel
from fem_strips.runtime.padding import Padding

PAD = 1


class Element(NamedTuple):
    """A box's matrix joins the corners a and b by `row[a ^ b]`."""

    row: tuple[float, ...]

    @classmethod
    def of(cls, first_row: Floats) -> "Element":
        return cls(tuple(first_row.tolist()))

    def matrix(self) -> Floats:
        matrix: Floats = np.array(self.row)[np.arange(8) ^ np.arange(8)[:, None]]
        return matrix

    def times(self, factor: float) -> "Element":
        return Element(tuple(factor * value for value in self.row))


def apply(stencil: Any, x: Floats, y: Floats) -> None:
    """y = A x on the owned nodes. Only x is padded."""
    _apply(stencil.M.row, stencil.K.row, stencil.chi, stencil.v, x, y)


class Sweeps:
    """The two sweeps of a cycle, in single precision, for A z = r / `unit`. Collective."""

    def __init__(self, padding: Padding, room: Floats) -> None:
        self._padding = padding
        self._sweep: Sweep | None = None  # That for which v and the diagonal were made.
        self._z, self._before, self._v = (padding.zeros(np.float32) for _ in range(3))
        self._r, self._inverse = np.zeros((2, *self._z[padding.inner].shape), np.float32)

    def down(self, stencil: Any, sweep: Sweep, r: Floats, unit: float, coarse: Floats) -> None:
        """From 0. It adds each aggregate's residual to `coarse`."""
        self._scale = sweep.mass  # So that single precision holds any spacing.
        if sweep is not self._sweep:
            self._sweep, self._v[:] = sweep, stencil.v
            _invert(stencil.chi, self._v, sweep.stiffness / self._scale, self._inverse)
        self._M, self._K = (tuple(np.float32(x / self._scale) for x in E.row) for E in stencil[:2])
        np.multiply(r.reshape(self._r.shape), 1 / unit, out=self._r, casting="same_kind")
        self._before[:] = 0
        self._z[self._padding.inner] = sweep.pace[0] * self._inverse * self._r
        self._steps(stencil, sweep, 1)
        self._padding.update(self._z)
        _restrict(self._M, self._K, stencil.chi, self._v, self._z, self._r, coarse)

    def up(self, stencil: Any, sweep: Sweep, coarse: Floats, unit: float, result: Floats) -> None:
        """From the first sweep's z and the `coarse` correction."""
        prolong(coarse * self._scale, self._z)
        self._steps(stencil, sweep, 0)
        result.reshape(self._r.shape)[:] = self._z[self._padding.inner]
        result *= unit / self._scale

    def _steps(self, stencil: Any, sweep: Sweep, first: int) -> None:
        for weights in zip(sweep.momentum[first:], sweep.pace[first:], strict=True):
            self._padding.update(self._z)
            matrix = self._M, self._K, stencil.chi, self._v
            _step(*matrix, self._z, self._r, self._inverse, *weights, self._before)
            self._z, self._before = self._before, self._z


def coarse_matrix(comm: MPI.Comm, padding: Padding, stencil: Any, room: Floats) -> PETSc.Mat:
    """Each aggregate has its mass, and conducts to six others through its faces. Collective."""
    shape = coarse_shape(padding)
    count, starts = int(np.prod(shape)), [AGGREGATE * np.arange(n) for n in shape]
    numbers = (sum(comm.allgather(count)[: comm.rank]) + np.arange(count)).reshape(shape)
    room[padding.inner] = 0
    prolong(numbers.astype(float), room)
    padding.update(room)

    def summed(values: Floats, axes: list[int]) -> Floats:
        """Over the cells round each node along the `axes`, and then over each aggregate."""
        for axis in axes:
            length = values.shape[axis] - 2
            pairs = sum(values.take(k + np.arange(length), axis) for k in (0, 1))
            values = np.add.reduceat(pairs, starts[axis], axis, dtype=float)
        return values

    values, columns = np.zeros((*shape, 7)), np.full((*shape, 7), -1)
    for axis in range(3 * (count > 0)):
        others, places = [k for k in range(3) if k != axis], [at + PAD for at in starts]
        conductance = -sum(entry for a, entry in enumerate(stencil.K.row) if a >> (2 - axis) & 1)
        ends = np.append(starts[axis][1:], room.shape[axis] - 2)
        for side, cells, beyond in (axis, starts[axis], starts[axis]), (6 - axis, ends, ends + 1):
            face = summed(stencil.chi.take(cells, axis), others)
            places[axis], values[..., side] = beyond, -conductance * face
            columns[..., side] = np.where(face > 0, room[np.ix_(*places)], -1)
    if count:
        mass = sum(stencil.M.row) * summed(stencil.chi, [0, 1, 2])
        values[..., 3], columns[..., 3] = mass - values.sum(axis=3), numbers
    return matrix_of(comm, values.reshape(count, 7), columns.reshape(count, 7))


@vector_kernel
def prolong(coarse: Floats, padded: Floats) -> None:
    """Add each aggregate's value to its nodes."""
    for k in range(padded.shape[0] - 2):
        for i in range(padded.shape[1] - 2):
            source, row = coarse[k // AGGREGATE, i // AGGREGATE], padded[k + 1, i + 1, 1:]
            for j in range(padded.shape[2] - 2):
                row[j] += source[j // AGGREGATE]


@inline
def _four(E: Any, first: int, a: Floats, b: Floats, c: Floats, d: Floats, j: int) -> Any:
    return E[first] * a[j] + E[first + 2] * b[j] + E[first + 4] * c[j] + E[first + 6] * d[j]


@vector_kernel
def _row(M: Any, K: Any, chi: Floats, v: Floats, x: Floats, k: int, i: int, out: Floats) -> None:
    """A x on one owned row, from the four rows of cells round it."""
    out[:] = 0
    for dk in range(2):
        for di in range(2):
            far, aside = k + 2 * dk, i + 2 * di
            a, b, c, d = x[k + 1, i + 1], x[k + 1, aside], x[far, i + 1], x[far, aside]
            weight, conducts = chi[k + dk, i + di], v[k + dk, i + di]
            for j in range(len(out)):
                mass, stiffness = _four(M, 0, a, b, c, d, j + 1), _four(K, 0, a, b, c, d, j + 1)
                left = mass + _four(M, 1, a, b, c, d, j)
                left += conducts[j] * (stiffness + _four(K, 1, a, b, c, d, j))
                right = mass + _four(M, 1, a, b, c, d, j + 2)
                right += conducts[j + 1] * (stiffness + _four(K, 1, a, b, c, d, j + 2))
                out[j] += weight[j] * left + weight[j + 1] * right


@vector_kernel
def _apply(M: Any, K: Any, chi: Floats, v: Floats, x: Floats, y: Floats) -> None:
    for k in range(y.shape[0]):
        for i in range(y.shape[1]):
            _row(M, K, chi, v, x, k, i, y[k, i])


@vector_kernel
def _invert(chi: Floats, v: Floats, stiffness: float, inverse: Floats) -> None:
    """Of the diagonal D of a `Sweep` whose mass is 1."""
    for k, i, j in np.ndindex(inverse.shape):
        total = 1e-30
        for a in range(8):
            cell = k + (a >> 2), i + (a >> 1 & 1), j + (a & 1)
            total += chi[cell] * (1 + stiffness * v[cell])
        inverse[k, i, j] = 1 / total


@vector_kernel
def _step(
    M: Any,
    K: Any,
    chi: Floats,
    v: Floats,
    x: Floats,
    r: Floats,
    inverse: Floats,
    momentum: float,
    pace: float,
    before: Floats,
) -> None:
    """The next x of a `Sweep` takes the place of the one `before`."""
    product = np.empty(r.shape[2], r.dtype)
    for k in range(r.shape[0]):
        for i in range(r.shape[1]):
            _row(M, K, chi, v, x, k, i, product)
            now, out, load, factor = (
                x[k + 1, i + 1, 1:],
                before[k + 1, i + 1, 1:],
                r[k, i],
                inverse[k, i],
            )
            for j in range(len(product)):
                out[j] = (
                    now[j]
                    + momentum * (now[j] - out[j])
                    + pace * factor[j] * (load[j] - product[j])
                )


@vector_kernel
def _restrict(M: Any, K: Any, chi: Floats, v: Floats, x: Floats, r: Floats, coarse: Floats) -> None:
    product = np.empty(r.shape[2], r.dtype)
    for k in range(r.shape[0]):
        for i in range(r.shape[1]):
            _row(M, K, chi, v, x, k, i, product)
            for j in range(len(product)):
                coarse[k // AGGREGATE, i // AGGREGATE, j // AGGREGATE] += r[k, i, j] - product[j]
