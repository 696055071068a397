"""Chebyshev sweeps on the voxels of a volume, in single precision.

A tile with an overlap for all steps of a `Sweep` would not fit in the processor's cache. So each
step runs over a rank's whole block, and fetches its margin first. The arrays are laid out as
`voxels` describes.
"""

from typing import cast

import numpy as np

from fem_strips.fem.operators.aggregates import AGGREGATE_SIDE, prolong
from fem_strips.fem.operators.chebyshev import DIAGONAL_FLOOR, Sweep
from fem_strips.fem.operators.stencil import ElementRow, Stencil
from fem_strips.fem.operators.voxels import multiply_row
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.compiling.kernels import vector_kernel
from fem_strips.runtime.mpi.margins import Margins


class VoxelSweeps:
    """The `Sweeps` of a volume. They have no use for `scratch`, which is in double precision.

    They divide A by the sweep's `mass_bound`, so that single precision holds any size of voxels.
    Their iterate is therefore z times that bound.
    """

    def __init__(self, margins: Margins, scratch: Floats) -> None:
        self._margins = margins
        self._z = margins.zeros(np.float32)
        self._previous = margins.zeros(np.float32)
        self._v = margins.zeros(np.float32)
        self._r = np.zeros(shape_of(margins.inner), np.float32)
        self._inverse_d = np.zeros(shape_of(margins.inner), np.float32)
        # The sweep for which v and D⁻¹ were made. The operator makes a new one when v changes.
        self._prepared_sweep: Sweep | None = None

    def solve(self, stencil: Stencil, sweep: Sweep, r: Floats, norm: float, result: Floats) -> None:
        """Sweep from z = 0, and put `norm` times z into `result`."""
        scaled = self._scaled_stencil(stencil, sweep)
        self._sweep_from_zero(scaled, sweep, r, norm)
        self._write_result(sweep, norm, result)

    def presmooth(
        self, stencil: Stencil, sweep: Sweep, r: Floats, norm: float, coarse_residual: Floats
    ) -> None:
        """Sweep from z = 0, and add each aggregate's residual to `coarse_residual`."""
        scaled = self._scaled_stencil(stencil, sweep)
        self._sweep_from_zero(scaled, sweep, r, norm)
        self._margins.update(self._z)
        _restrict_residual(scaled, self._z, self._r, coarse_residual)

    def postsmooth(
        self, stencil: Stencil, sweep: Sweep, correction: Floats, norm: float, result: Floats
    ) -> None:
        """Add the aggregates' `correction` to z, sweep, and put `norm` times z into `result`."""
        scaled = self._scaled_stencil(stencil, sweep)
        prolong(correction * sweep.mass_bound, self._z, self._margins)
        self._take_steps(scaled, sweep, first_step=0)
        self._write_result(sweep, norm, result)

    def _scaled_stencil(self, stencil: Stencil, sweep: Sweep) -> Stencil:
        """Return A / `mass_bound` in single precision, and bring D⁻¹ up to date with it."""
        if sweep is not self._prepared_sweep:
            self._prepared_sweep = sweep
            self._v[:] = stencil.v
            stiffness_bound = sweep.stiffness_bound / sweep.mass_bound
            _invert_diagonal(stencil.chi, self._v, stiffness_bound, self._inverse_d)

        def scaled(row: ElementRow) -> ElementRow:
            return cast(ElementRow, tuple(np.float32(entry / sweep.mass_bound) for entry in row))

        return Stencil(scaled(stencil.M), scaled(stencil.K), stencil.chi, self._v)

    def _sweep_from_zero(self, scaled: Stencil, sweep: Sweep, r: Floats, norm: float) -> None:
        """Store r / `norm`, and take all steps. The first needs no product with A."""
        np.multiply(r.reshape(self._r.shape), 1 / norm, out=self._r, casting="same_kind")
        self._previous[:] = 0
        self._z[self._margins.inner] = sweep.step_sizes[0] * self._inverse_d * self._r
        self._take_steps(scaled, sweep, first_step=1)

    def _take_steps(self, scaled: Stencil, sweep: Sweep, first_step: int) -> None:
        for k in range(first_step, len(sweep.step_sizes)):
            momentum = sweep.momenta[k]
            step_size = sweep.step_sizes[k]
            self._margins.update(self._z)
            _step(scaled, self._z, self._r, self._inverse_d, momentum, step_size, self._previous)
            self._z, self._previous = self._previous, self._z

    def _write_result(self, sweep: Sweep, norm: float, result: Floats) -> None:
        """Copy the iterate to `result`, and undo the scaling of r and of A."""
        result.reshape(self._r.shape)[:] = self._z[self._margins.inner]
        result *= norm / sweep.mass_bound


@vector_kernel
def _invert_diagonal(chi: Floats, v: Floats, stiffness_bound: float, inverse_d: Floats) -> None:
    """Fill in D⁻¹ at the owned nodes, for a `Sweep` whose mass bound is 1."""
    for k, i, j in np.ndindex(inverse_d.shape):
        d = DIAGONAL_FLOOR
        for corner in range(8):
            dk = corner >> 2
            di = (corner >> 1) & 1
            dj = corner & 1
            cell = (k + dk, i + di, j + dj)
            d += chi[cell] * (1 + stiffness_bound * v[cell])
        inverse_d[k, i, j] = 1 / d


@vector_kernel
def _step(
    stencil: Stencil,
    x: Floats,
    r: Floats,
    inverse_d: Floats,
    momentum: float,
    step_size: float,
    previous: Floats,
) -> None:
    """Overwrite the `previous` iterate with the one that follows x. Only those two are padded."""
    Ax = np.empty(r.shape[2], r.dtype)
    for k in range(r.shape[0]):
        for i in range(r.shape[1]):
            multiply_row(stencil, x, k, i, Ax)
            x_row = x[k + 1, i + 1, 1:]
            out = previous[k + 1, i + 1, 1:]
            r_row = r[k, i]
            inverse_d_row = inverse_d[k, i]
            for j in range(len(Ax)):
                extrapolated = x_row[j] + momentum * (x_row[j] - out[j])
                out[j] = extrapolated + step_size * inverse_d_row[j] * (r_row[j] - Ax[j])


@vector_kernel
def _restrict_residual(stencil: Stencil, x: Floats, r: Floats, coarse: Floats) -> None:
    """Add r − A x at each owned node to its aggregate's entry in `coarse`. Only x is padded."""
    Ax = np.empty(r.shape[2], r.dtype)
    for k in range(r.shape[0]):
        for i in range(r.shape[1]):
            multiply_row(stencil, x, k, i, Ax)
            for j in range(len(Ax)):
                aggregate = (k // AGGREGATE_SIDE, i // AGGREGATE_SIDE, j // AGGREGATE_SIDE)
                coarse[aggregate] += r[k, i, j] - Ax[j]
