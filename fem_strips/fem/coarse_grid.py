"""A coarse grid of squares that is laid over any mesh, for solves that reach far."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.operators.chebyshev import AGGREGATE
from fem_strips.fem.operators.matrix_free import MatrixFreeOperator
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.solver import vector
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.kernels import bare_kernel
from fem_strips.runtime.mpi.partition import moved_between
from fem_strips.runtime.mpi.statistics import extremes

STRIDE = 3.0  # Typical cells for each square.
MARGIN = 4  # In squares: so far beyond its own cells a rank can cut and read.
MOST_FACTORED = 50_000  # Up to so many aggregates, every rank solves for them exactly.
FAR_PREFIX = "fem_strips_far_"  # A user's options are for the mesh, and may not suit this α.


class CoarseGrid:
    """Arrays cover this rank's `window` of the nodes, which lies around its cells.

    Points are counted in squares from that window's corner. All but `local` is collective.
    """

    def __init__(self, cells: Cells) -> None:
        comm = self._comm = cells.comm
        self._cells = cells
        low, high = np.array([extremes(comm, side) for side in cells.box.T]).T
        count = comm.allreduce(len(cells)) / (2 if cells.corners.shape[1] == 3 else 1)
        # Every square must hold cells, and there must be far fewer squares than cells.
        typical = max(cells.typical_size, (np.prod(high - low) / count) ** 0.5)
        self.spacing = max(STRIDE * typical, 1.5 * extremes(comm, cells.size)[1])
        squares = np.maximum(np.ceil((high - low) / self.spacing - 1e-3), 1).astype(int)
        # The solve stops early, so its preconditioner must be the same on any number of ranks.
        self._grid = PixelGrid(comm, (squares[1] + 1, squares[0] + 1), unit=AGGREGATE)
        self._held = [self._grid.partition.held(rank) for rank in range(comm.size)]
        origin = (low + high - squares * self.spacing) / 2
        first = last = np.zeros(2, int)
        if len(cells):
            ends = ((cells.box - origin) / self.spacing).astype(int)
            ends += np.array([[-MARGIN], [MARGIN + 2]])
            first, last = ends.clip(0, squares + 1)
        self._windows = comm.allgather((slice(first[1], last[1]), slice(first[0], last[0])))
        self._corner, self.shape = origin + first * self.spacing, tuple((last - first)[::-1])

    def local(self, points: Floats) -> Floats:
        local: Floats = (points - self._corner) / self.spacing
        return local

    def means(self, values: Floats, known: Bools) -> Floats:
        """At the nodes that this rank holds: x, y and the means of the (cells, k) `values`.

        All are NaN where there is no `known` cell.
        """
        cells, sums = self._cells, np.zeros((*self.shape, values.shape[1] + 1))
        for part in chunks(len(cells)):
            area = (cells.size[part] / self.spacing) ** 2 * known[part]
            _deposit(self.local(cells.midpoints[part]), area, values[part], sums)
        sums = moved_between(self._comm, sums, self._windows, self._held, np.add)
        weight = np.where(sums[:, :, :1] > 1e-3, sums[:, :, :1], np.nan)
        places = np.moveaxis(np.mgrid[self._grid.window][::-1], 0, 2) + 0 * weight
        return np.concatenate([places, sums[:, :, 1:] / weight], axis=2)

    def smoothed(self, f: Floats, v: Floats, alpha: float, tolerance: float) -> tuple[Floats, int]:
        """u for each channel of `f`, which is like the `means`, and the CG iterations.

        α is counted in squares. A square has the least `v` that any rank gives to its first node.
        """
        comm, grid, partition = self._comm, self._grid, self._grid.partition
        v = moved_between(comm, v, self._windows, self._held, np.minimum, 1.0)[:-1, :-1]
        has = np.isfinite(f[:, :, 0])
        known = has[1:, 1:] & has[1:, :-1] & has[:-1, 1:] & has[:-1, :-1]
        u = np.moveaxis(np.nan_to_num(partition.owned_part(comm.rank, f)), 2, 0).copy()
        present = partition.owned_part(comm.rank, has)
        totals = comm.allreduce(np.append(u.sum(axis=(1, 2)), present.sum()))
        u -= totals[:-1, None, None] / max(totals[-1], 1) * present  # As for a `Channel`.
        iterations = _solve(comm, grid, known.ravel(), v.ravel(), alpha, tolerance, u)
        owned = [partition.owned(rank) for rank in range(comm.size)]
        return moved_between(comm, np.moveaxis(u, 0, 2), owned, self._windows), iterations


def _solve(
    comm: MPI.Comm, grid: PixelGrid, known: Bools, v: Floats, alpha: float, rtol: float, f: Any
) -> int:
    """Turn each channel of f into its u."""
    operator, solver, iterations = MatrixFreeOperator(grid), None, 0
    try:
        operator.set_holes(known)
        operator.reset(alpha)
        operator.set_diffusivity(v)  # Before the set-up, since the coarse levels must see the cuts.
        is_small = math.prod(grid.shape) <= MOST_FACTORED * AGGREGATE**2
        coarse = {"pc_type": "redundant", "redundant_pc_type": "lu"} if is_small else {}
        solver = operator.solver(alpha, 1.0, {"ksp_rtol": rtol}, FAR_PREFIX, coarse)
        for channel in f:
            load, channel[:] = operator.mass(channel.ravel()), 0
            with vector(comm, load) as b, vector(comm, channel) as x:
                iterations += solver.solve(b, x)
    finally:
        if solver is not None:
            solver.destroy()
        operator.destroy()
    return iterations


@bare_kernel
def _deposit(points: Floats, weights: Floats, values: Floats, sums: Floats) -> None:
    for i in range(len(points)):
        column = min(max(int(points[i, 0]), 0), sums.shape[1] - 2)
        row = min(max(int(points[i, 1]), 0), sums.shape[0] - 2)
        s, t = points[i, 0] - column, points[i, 1] - row
        for corner in range(4 * (weights[i] > 0)):
            down, along = corner // 2, corner % 2
            weight = weights[i] * (s if along else 1 - s) * (t if down else 1 - t)
            sums[row + down, column + along, 0] += weight
            for k in range(values.shape[1]):
                sums[row + down, column + along, k + 1] += weight * values[i, k]
