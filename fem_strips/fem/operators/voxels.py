"""The kernels of the matrix-free operator for a volume, whose cells are equal boxes.

The arrays are padded by one node, and cell (k, i, j) is the one whose first corner is that node.
A tile with rings for all steps of a sweep would not fit in the cache, so each step fetches its
margin.
"""

from typing import Any, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_strips.fem.operators.aggregates import matrix_of, numbered_aggregates, prolong
from fem_strips.fem.operators.chebyshev import AGGREGATE, Sweep
from fem_strips.fem.operators.stencil import Stencil
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import inline, vector_kernel
from fem_strips.runtime.mpi.margins import Margins

PAD = 1


class VoxelSweeps:
    """The two sweeps of a cycle, in single precision, for A z = r / `unit`. Collective."""

    def __init__(self, padding: Margins, room: Floats) -> None:
        self._padding = padding
        self._sweep: Sweep | None = None  # That for which v and the diagonal were made.
        self._z, self._before, self._v = (padding.zeros(np.float32) for _ in range(3))
        self._r, self._inverse = np.zeros((2, *self._z[padding.inner].shape), np.float32)

    def alone(self, stencil: Stencil, sweep: Sweep, r: Floats, unit: float, result: Floats) -> None:
        """From 0, for a sweep that is enough."""
        self._from_zero(stencil, sweep, r, unit)
        self._hand_over(unit, result)

    def down(self, stencil: Stencil, sweep: Sweep, r: Floats, unit: float, coarse: Floats) -> None:
        """From 0. It adds each aggregate's residual to `coarse`."""
        self._from_zero(stencil, sweep, r, unit)
        self._padding.update(self._z)
        _restrict(self._single, self._z, self._r, coarse)

    def up(
        self, stencil: Stencil, sweep: Sweep, coarse: Floats, unit: float, result: Floats
    ) -> None:
        """From the first sweep's z and the `coarse` correction."""
        prolong(coarse * self._scale, self._z, self._padding)
        self._steps(sweep, 0)
        self._hand_over(unit, result)

    def _from_zero(self, stencil: Stencil, sweep: Sweep, r: Floats, unit: float) -> None:
        self._scale = sweep.mass  # So that single precision holds any spacing.
        if sweep is not self._sweep:
            self._sweep, self._v[:] = sweep, stencil.v
            _invert(stencil.chi, self._v, sweep.stiffness / self._scale, self._inverse)
        M, K = (cast(Any, tuple(np.float32(x / self._scale) for x in E)) for E in stencil[:2])
        self._single = Stencil(M, K, stencil.chi, self._v)
        np.multiply(r.reshape(self._r.shape), 1 / unit, out=self._r, casting="same_kind")
        self._before[:] = 0
        self._z[self._padding.inner] = sweep.pace[0] * self._inverse * self._r
        self._steps(sweep, 1)

    def _hand_over(self, unit: float, result: Floats) -> None:
        result.reshape(self._r.shape)[:] = self._z[self._padding.inner]
        result *= unit / self._scale

    def _steps(self, sweep: Sweep, first: int) -> None:
        for weights in zip(sweep.momentum[first:], sweep.pace[first:], strict=True):
            self._padding.update(self._z)
            _step(self._single, self._z, self._r, self._inverse, weights, self._before)
            self._z, self._before = self._before, self._z


def coarse_matrix(comm: MPI.Comm, padding: Margins, stencil: Stencil, room: Floats) -> PETSc.Mat:
    """Each aggregate has its mass, and conducts to six others through its faces. Collective."""
    numbers = numbered_aggregates(comm, padding, room)
    shape, count, starts = (
        numbers.shape,
        numbers.size,
        [AGGREGATE * np.arange(n) for n in numbers.shape],
    )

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
        conductance = -sum(entry for a, entry in enumerate(stencil.K) if a >> (2 - axis) & 1)
        ends = np.append(starts[axis][1:], room.shape[axis] - 2)
        for side, cells, beyond in (axis, starts[axis], starts[axis]), (6 - axis, ends, ends + 1):
            face = summed(stencil.chi.take(cells, axis), others)
            places[axis], values[..., side] = beyond, -conductance * face
            columns[..., side] = np.where(face > 0, room[np.ix_(*places)], -1)
    if count:
        mass = sum(stencil.M) * summed(stencil.chi, [0, 1, 2])
        values[..., 3], columns[..., 3] = mass - values.sum(axis=3), numbers
    return matrix_of(comm, values.reshape(count, 7), columns.reshape(count, 7))


@inline
def _four(E: Any, first: int, a: Floats, b: Floats, c: Floats, d: Floats, j: int) -> Any:
    return E[first] * a[j] + E[first + 2] * b[j] + E[first + 4] * c[j] + E[first + 6] * d[j]


@vector_kernel
def _row(stencil: Stencil, x: Floats, k: int, i: int, out: Floats) -> None:
    """A x on one owned row, from the four rows of cells round it."""
    (M, K, chi, v), out[:] = stencil, 0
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
def apply(stencil: Stencil, x: Floats, y: Floats) -> None:
    """y = A x on the owned nodes. Only x is padded."""
    for k in range(y.shape[0]):
        for i in range(y.shape[1]):
            _row(stencil, x, k, i, y[k, i])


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
    stencil: Stencil, x: Floats, r: Floats, inverse: Floats, weights: Any, before: Floats
) -> None:
    """The next x of a `Sweep` takes the place of the one `before`."""
    (momentum, pace), product = weights, np.empty(r.shape[2], r.dtype)
    for k in range(r.shape[0]):
        for i in range(r.shape[1]):
            _row(stencil, x, k, i, product)
            now, out = x[k + 1, i + 1, 1:], before[k + 1, i + 1, 1:]
            load, factor = r[k, i], inverse[k, i]
            for j in range(len(product)):
                ahead = now[j] + momentum * (now[j] - out[j])
                out[j] = ahead + pace * factor[j] * (load[j] - product[j])


@vector_kernel
def _restrict(stencil: Stencil, x: Floats, r: Floats, coarse: Floats) -> None:
    product = np.empty(r.shape[2], r.dtype)
    for k in range(r.shape[0]):
        for i in range(r.shape[1]):
            _row(stencil, x, k, i, product)
            for j in range(len(product)):
                coarse[k // AGGREGATE, i // AGGREGATE, j // AGGREGATE] += r[k, i, j] - product[j]
