"""The kernels of the matrix-free operator for an image, under the names that `voxels` has too."""

import numpy as np

from fem_strips.fem.operators.aggregates import coarse_matrix, prolong
from fem_strips.fem.operators.chebyshev import Sweep, room_for_tiles, smooth
from fem_strips.fem.operators.stencil import PAD, Stencil, apply
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.margins import Margins

__all__ = ["PAD", "apply", "coarse_matrix"]


class PixelSweeps:
    """The two sweeps of a cycle, for A z = r / `unit`. They use the padded `room`. Collective."""

    def __init__(self, padding: Margins, room: Floats) -> None:
        self._padding, self._r, self._z = padding, room, padding.zeros(np.float32)
        self._tiles = room_for_tiles()

    def alone(self, stencil: Stencil, sweep: Sweep, r: Floats, unit: float, result: Floats) -> None:
        """From 0, for a sweep that is enough."""
        self._padding.fill(self._r, r)
        result = result.reshape(self._z[self._padding.inner].shape)
        smooth(stencil, sweep, self._r, unit, self._z, np.empty((0, 0)), result, True, self._tiles)

    def down(self, stencil: Stencil, sweep: Sweep, r: Floats, unit: float, coarse: Floats) -> None:
        """From 0. It adds each aggregate's residual to `coarse`."""
        self._padding.fill(self._r, r)
        smooth(stencil, sweep, self._r, unit, self._z, coarse, np.empty((0, 0)), True, self._tiles)

    def up(
        self, stencil: Stencil, sweep: Sweep, coarse: Floats, unit: float, result: Floats
    ) -> None:
        """From the first sweep's z and the `coarse` correction."""
        prolong(coarse, self._z, self._padding)
        self._padding.update(self._z)
        result = result.reshape(self._z[self._padding.inner].shape)
        smooth(stencil, sweep, self._r, unit, self._z, coarse, result, False, self._tiles)
