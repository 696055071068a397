"""Chebyshev sweeps on the pixels of an image, in single precision and tile by tile.

All steps of a `Sweep` run on one tile, which fits in the processor's cache, before the next tile is
read. Each step spoils one more ring of a tile's nodes, so a tile is read with an overlap of one
ring for each step, and of one more for the residual of a cycle.

Within a tile the arrays are flat. A node's neighbours to the east and to the south are 1 and
`width` entries further on, and a cell has the index of its north-western corner. The loops run over
shifted views from index 0, or use unsigned indices. Neither needs a test for a negative index, so
the compiler can vectorise them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32, uint64

from fem_strips.fem.operators.aggregates import AGGREGATE_SIDE, prolong
from fem_strips.fem.operators.chebyshev import DIAGONAL_FLOOR, Sweep
from fem_strips.fem.operators.pixels import PIXEL_MARGIN
from fem_strips.fem.operators.stencil import ADJACENT_CORNER, OPPOSITE_CORNER, SAME_CORNER, Stencil
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, long_subroutine
from fem_strips.runtime.mpi.margins import Margins

# The size of a tile without its overlap, in nodes. A tile consists of whole aggregates.
TILE_ROWS = 16 * AGGREGATE_SIDE
TILE_COLUMNS = 32 * AGGREGATE_SIDE
# The entries of a tile's array in one line of the processor's cache.
CACHE_LINE = 16
# The entries that one vector instruction loads. A tile's rows are padded to a multiple of this.
VECTOR_LENGTH = 8


class PixelSweeps:
    """The `Sweeps` of an image. From `presmooth` to `postsmooth`, r stays in `scratch`."""

    def __init__(self, margins: Margins, scratch: Floats) -> None:
        self._margins = margins
        self._owned_shape = shape_of(margins.inner)
        self._r = scratch
        self._z = margins.zeros(float32)
        self._buffers = _tile_buffers()

    def solve(self, stencil: Stencil, sweep: Sweep, r: Floats, norm: float, result: Floats) -> None:
        """Sweep from z = 0, and put `norm` times z into `result`."""
        self._margins.fill(self._r, r)
        no_coarse = np.empty((0, 0))
        result = result.reshape(self._owned_shape)
        self._sweep(stencil, sweep, norm, no_coarse, result, from_zero=True)

    def presmooth(
        self, stencil: Stencil, sweep: Sweep, r: Floats, norm: float, coarse_residual: Floats
    ) -> None:
        """Sweep from z = 0, and add each aggregate's residual to `coarse_residual`."""
        self._margins.fill(self._r, r)
        no_result = np.empty((0, 0))
        self._sweep(stencil, sweep, norm, coarse_residual, no_result, from_zero=True)

    def postsmooth(
        self, stencil: Stencil, sweep: Sweep, correction: Floats, norm: float, result: Floats
    ) -> None:
        """Add the aggregates' `correction` to z, sweep, and put `norm` times z into `result`."""
        prolong(correction, self._z, self._margins)
        self._margins.update(self._z)
        no_coarse = np.empty((0, 0))
        result = result.reshape(self._owned_shape)
        self._sweep(stencil, sweep, norm, no_coarse, result, from_zero=False)

    def _sweep(
        self,
        stencil: Stencil,
        sweep: Sweep,
        norm: float,
        coarse: Floats,
        result: Floats,
        *,
        from_zero: bool,
    ) -> None:
        _sweep_tiles(
            stencil, sweep, self._r, norm, self._z, coarse, result, from_zero, self._buffers
        )


class _Tile(NamedTuple):
    """The linear system on one tile with its overlap, as flat arrays."""

    diagonal: Floats  # The diagonal of A.
    east: Floats  # The entry of A that joins each node to its eastern neighbour.
    south: Floats  # The entry of A that joins each node to its southern neighbour.
    across: Floats  # The entry of A that joins opposite corners of each cell.
    inverse_d: Floats  # The diagonal of the sweep's D⁻¹.
    r: Floats
    width: int  # The number of nodes in a row.


class _Inner(NamedTuple):
    """The place of a tile's own nodes in its flat arrays, without the overlap."""

    start: int
    rows: int
    columns: int
    width: int  # From one row to the next.


class _StepWeights(NamedTuple):
    """The factors of the four vectors that `_step` adds up."""

    current: float32  # Of x.
    previous: float32  # Of the x before it.
    preconditioned: float32  # Of D⁻¹ (r − A x).
    residual: float32  # Of r − A x.


def _tile_buffers() -> Floats:
    """Allocate the six arrays of the largest `_Tile`, and two more for its iterates.

    `_step` starts from the second column, so that entry of each array begins a line of the cache.
    Most of its loads then lie within one line.
    """
    rows = TILE_ROWS + TILE_ROWS // 2 + 2 * PIXEL_MARGIN
    columns = TILE_COLUMNS + TILE_COLUMNS // 2 + 2 * PIXEL_MARGIN + VECTOR_LENGTH
    # With an odd number of lines each, the arrays do not compete for the same sets of the cache.
    line_count = math.ceil(rows * columns / CACHE_LINE) | 1
    length = line_count * CACHE_LINE
    memory = np.zeros(8 * length + CACHE_LINE, float32)
    second_entry = memory.ctypes.data // memory.itemsize + 1
    start = -second_entry % CACHE_LINE
    return memory[start : start + 8 * length].reshape(8, length)


@bare_kernel
def _sweep_tiles(
    stencil: Stencil,
    sweep: Sweep,
    r: Floats,
    norm: float,
    z: Floats,
    coarse: Floats,
    result: Floats,
    from_zero: bool,
    buffers: Floats,
) -> None:
    """Run one sweep for A z = r / `norm` on each tile of this rank's block.

    A sweep from zero that does not solve alone is the first of a cycle. It writes to z and
    `coarse`. Any other sweep writes only to `result`.

    Args:
        stencil: The operator A.
        sweep: The coefficients of the steps.
        r: The right-hand side, padded.
        norm: The divisor of r.
        z: The iterate between the two sweeps of a cycle, padded.
        coarse: The array to which each aggregate's residual is added.
        result: The array, without a margin, that is given `norm` times the last iterate.
        from_zero: Whether to start from 0 in place of z.
        buffers: The memory from `_tile_buffers`.
    """
    owned_rows = z.shape[0] - 2 * PIXEL_MARGIN
    owned_columns = z.shape[1] - 2 * PIXEL_MARGIN
    last_top = _start_of_last_tile(owned_rows, TILE_ROWS)
    last_left = _start_of_last_tile(owned_columns, TILE_COLUMNS)
    steps = len(sweep.step_sizes)
    overlap = steps if sweep.solves_alone else steps + 1

    for top in range(0, last_top + 1, TILE_ROWS):
        for left in range(0, last_left + 1, TILE_COLUMNS):
            rows = TILE_ROWS if top < last_top else owned_rows - top
            columns = TILE_COLUMNS if left < last_left else owned_columns - left
            width = columns + 2 * overlap
            width += -width % VECTOR_LENGTH
            size = (rows + 2 * overlap) * width
            corner = (PIXEL_MARGIN + top - overlap, PIXEL_MARGIN + left - overlap)
            tile = _Tile(
                diagonal=buffers[0, :size],
                east=buffers[1, :size],
                south=buffers[2, :size],
                across=buffers[3, :size],
                inverse_d=buffers[4, :size],
                r=buffers[5, :size],
                width=width,
            )
            inner = _Inner(start=overlap * width + overlap, rows=rows, columns=columns, width=width)
            x = buffers[6, :size]
            previous = buffers[7, :size]

            # The buffers of the iterates hold χ and v until the matrix is assembled.
            _read(stencil.chi, corner, 1.0, x, width)
            _read(stencil.v, corner, 1.0, previous, width)
            _assemble_tile(tile, stencil, sweep, chi=x, v=previous)
            _read(r, corner, 1 / norm, tile.r, width)

            if from_zero:  # The first step then needs no product with A.
                for i in range(size):
                    x[i] = sweep.step_sizes[0] * tile.inverse_d[i] * tile.r[i]
                    previous[i] = 0
            else:
                _read(z, corner, 1.0, x, width)
            for k in range(1 if from_zero else 0, steps):
                _step(tile, x, previous, k + 1, _weights_of_step(sweep, k))
                x, previous = previous, x

            if from_zero and not sweep.solves_alone:
                _write(x, inner, 1.0, z, (PIXEL_MARGIN + top, PIXEL_MARGIN + left))
                residual = previous
                _step(tile, x, residual, overlap, _weights_of_residual())
                aggregates = coarse[top // AGGREGATE_SIDE :, left // AGGREGATE_SIDE :]
                _restrict(residual, inner, aggregates, column_sums=x)
            else:
                _write(x, inner, norm, result, (top, left))


@inline
def _start_of_last_tile(length: int, side: int) -> int:
    """Return where the last tile along an axis begins, or −1 if the axis has no nodes.

    That tile takes in a remainder of less than half a `side`, whose own overlap would cost more
    than the remainder does.
    """
    if length == 0:
        return -1
    return max(length - side // 2, 0) // side * side


@inline
def _weights_of_step(sweep: Sweep, k: int) -> _StepWeights:
    """Return the weights with which `_step` takes step k of the sweep."""
    momentum = sweep.momenta[k]
    return _StepWeights(
        current=float32(1) + momentum,
        previous=-momentum,
        preconditioned=sweep.step_sizes[k],
        residual=float32(0),
    )


@inline
def _weights_of_residual() -> _StepWeights:
    """Return the weights with which `_step` computes r − A x."""
    zero = float32(0)
    return _StepWeights(current=zero, previous=zero, preconditioned=zero, residual=float32(1))


@long_subroutine
def _read(padded: Floats, corner: tuple[int, int], factor: float, flat: Floats, width: int) -> None:
    """Fill a tile's `flat` array with `factor` times the part of `padded` from `corner` on.

    Its columns beyond the end of `padded` get 0.
    """
    top, left = corner
    columns = min(width, padded.shape[1] - left)
    for i in range(len(flat) // width):
        for j in range(columns):
            flat[uint64(i * width + j)] = padded[uint64(top + i), uint64(left + j)] * factor
        for j in range(columns, width):
            flat[uint64(i * width + j)] = 0


@long_subroutine
def _write(
    flat: Floats, inner: _Inner, factor: float, out: Floats, corner: tuple[int, int]
) -> None:
    """Copy `factor` times the `inner` part of a tile's `flat` array to `out`, from `corner` on."""
    top, left = corner
    for i in range(inner.rows):
        start = inner.start + i * inner.width
        for j in range(inner.columns):
            out[uint64(top + i), uint64(left + j)] = flat[uint64(start + j)] * factor


@long_subroutine
def _assemble_tile(tile: _Tile, stencil: Stencil, sweep: Sweep, chi: Floats, v: Floats) -> None:
    """Fill the tile's A and D⁻¹ from χ and v on its cells. This overwrites v with χ v."""
    M = stencil.M
    K = stencil.K
    for i in range(len(chi)):
        v[i] *= chi[i]
        tile.across[i] = float32(M[OPPOSITE_CORNER]) * chi[i] + float32(K[OPPOSITE_CORNER]) * v[i]

    # m and k are the cells' factors of M and K. Node `first` + i has the cells i and i + 1 of the
    # views above it, and those of the views below it.
    first = tile.width + 1
    m_above = chi
    k_above = v
    m_below = chi[tile.width :]
    k_below = v[tile.width :]

    east = tile.east[first:]
    south = tile.south[first:]
    for i in range(len(east)):
        m_east = m_above[i + 1] + m_below[i + 1]
        k_east = k_above[i + 1] + k_below[i + 1]
        m_south = m_below[i] + m_below[i + 1]
        k_south = k_below[i] + k_below[i + 1]
        east[i] = float32(M[ADJACENT_CORNER]) * m_east + float32(K[ADJACENT_CORNER]) * k_east
        south[i] = float32(M[ADJACENT_CORNER]) * m_south + float32(K[ADJACENT_CORNER]) * k_south

    diagonal = tile.diagonal[first:]
    inverse_d = tile.inverse_d[first:]
    for i in range(len(diagonal)):
        m_all = m_above[i] + m_above[i + 1] + m_below[i] + m_below[i + 1]
        k_all = k_above[i] + k_above[i + 1] + k_below[i] + k_below[i + 1]
        diagonal[i] = float32(M[SAME_CORNER]) * m_all + float32(K[SAME_CORNER]) * k_all
        d = float32(sweep.mass_bound) * m_all + float32(sweep.stiffness_bound) * k_all
        inverse_d[i] = float32(1) / (d + float32(DIAGONAL_FLOOR))


@long_subroutine
def _step(tile: _Tile, x: Floats, previous: Floats, spoilt: int, weights: _StepWeights) -> None:
    """Overwrite the `previous` iterate with the weighted sum that `_StepWeights` describes.

    The first and the last `spoilt` rows are skipped. Spoilt columns are computed like all others,
    which keeps the work in one long loop.
    """
    width = tile.width
    first = spoilt * width + 1
    count = len(x) - 2 * first

    # Entries i, i + 1 and i + 2 of these lie in the columns west of, at and east of node i.
    above = x[first - width - 1 :]
    here = x[first - 1 :]
    below = x[first + width - 1 :]
    # Entries i and i + 1 of these lie west and east of node i.
    sideways = tile.east[first - 1 :]
    across_above = tile.across[first - width - 1 :]
    across_below = tile.across[first - 1 :]
    # Entry i of these belongs to node i.
    diagonal = tile.diagonal[first:]
    north = tile.south[first - width :]
    south = tile.south[first:]
    inverse_d = tile.inverse_d[first:]
    r = tile.r[first:]
    out = previous[first:]

    for i in range(count):
        Ax = diagonal[i] * here[i + 1] + sideways[i] * here[i] + sideways[i + 1] * here[i + 2]
        Ax += (
            across_above[i] * above[i]
            + north[i] * above[i + 1]
            + across_above[i + 1] * above[i + 2]
        )
        Ax += (
            across_below[i] * below[i]
            + south[i] * below[i + 1]
            + across_below[i + 1] * below[i + 2]
        )
        extrapolated = weights.current * here[i + 1] + weights.previous * out[i]
        gain = weights.preconditioned * inverse_d[i] + weights.residual
        out[i] = extrapolated + gain * (r[i] - Ax)


@long_subroutine
def _restrict(residual: Floats, inner: _Inner, aggregates: Floats, column_sums: Floats) -> None:
    """Add the `inner` part of a tile's `residual` to its `aggregates`. `column_sums` is scratch."""
    rows = inner.rows
    columns = inner.columns
    for top in range(0, rows, AGGREGATE_SIDE):
        for j in range(columns):
            column_sums[j] = 0
        for i in range(top, min(top + AGGREGATE_SIDE, rows)):
            row = residual[inner.start + i * inner.width :]
            for j in range(columns):
                column_sums[j] += row[j]
        for j in range(columns):
            aggregates[top // AGGREGATE_SIDE, j // AGGREGATE_SIDE] += column_sums[j]
