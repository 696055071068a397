"""Chebyshev smoothing on the pixels, in single precision.

All steps of a sweep run on one tile, which fits in the processor's cache, before the next tile is
read. Each step spoils one more ring of a tile, so tiles overlap by a ring for each step. Within a
tile the arrays are flat, and a node's neighbours are 1 and `width` entries away.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fem_strips.fem.operators.stencil import ACROSS, BESIDE, OWN, PAD, Element, Stencil, full_matrix
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, subroutine

AGGREGATE = 8  # The nodes along each side of one coarse unknown.
TILE_ROWS, TILE_COLUMNS = 16 * AGGREGATE, 32 * AGGREGATE
# Steps for each root of the condition number. They cost less than iterations of CG, which stream
# their vectors from memory, and with this many two or three of those are enough.
STEPS = 1.75
ENOUGH = 4e-5  # A sweep that leaves this share of the error ends a solve in one iteration.
f32 = np.float32


class Sweep(NamedTuple):
    """Step k is x ← x + momentum[k] (x − the x before) + pace[k] D⁻¹ (r − A x).

    Cell by cell, the diagonal D is χ (`mass` + v `stiffness`).
    """

    momentum: Floats
    pace: Floats
    mass: float
    stiffness: float
    is_enough: bool  # Whether it solves the problem with no coarse level and no second sweep.

    @classmethod
    def of(cls, M: Element, K: Element, v: tuple[float, ...]) -> "Sweep":
        """For a diffusivity whose extremes are among the values `v`."""
        # With the greatest eigenvalues of the element matrices in D, those of D⁻¹A stay below 1.
        m, k = full_matrix(M), full_matrix(K)
        mass, stiffness = (float(np.linalg.eigvalsh(each)[-1]) for each in (m, k))
        condition = max((mass + x * stiffness) / np.linalg.eigvalsh(m + x * k)[0] for x in v)
        needed = math.ceil(math.acosh(1 / ENOUGH) / (2 * math.atanh(condition**-0.5)))
        steps = needed if needed < PAD else min(round(STEPS * math.sqrt(condition)), PAD - 1)
        least = 1 / min(condition, 1.5 * steps**2)  # The coarse level takes what lies below.
        centre, radius = (1 + least) / 2, (1 - least) / 2
        momentum, pace, rho = [0.0], [1 / centre], radius / centre
        for _ in range(steps - 1):
            before, rho = rho, 1 / (2 * centre / radius - rho)
            momentum.append(rho * before)
            pace.append(2 * rho / radius)
        return cls(np.array(momentum, f32), np.array(pace, f32), mass, stiffness, needed < PAD)


class _Tile(NamedTuple):
    """A as its diagonal and its couplings to the east, south and south-east, and D⁻¹ and r."""

    own: Floats
    east: Floats
    south: Floats
    across: Floats
    inverse: Floats
    r: Floats
    width: int


def room_for_tiles() -> Floats:
    rows, columns = (side + side // 2 + 2 * PAD for side in (TILE_ROWS, TILE_COLUMNS))
    return np.zeros((8, rows * columns + 16), f32)


@bare_kernel
def smooth(
    stencil: Stencil,
    sweep: Sweep,
    r: Floats,
    unit: float,
    z: Floats,
    coarse: Floats,
    result: Floats,
    is_first: bool,
    room: Floats,
) -> None:
    """One sweep for A z = r / `unit`, where r and z are padded.

    The first sweep starts from 0. It fills z, and adds each aggregate's residual to `coarse`.
    The second starts from z, and puts `unit` times what it reaches into `result`. So does a first
    one that is enough.
    """
    rows, columns, ring = z.shape[0] - 2 * PAD, z.shape[1] - 2 * PAD, len(sweep.pace) + 1
    for top in range(0, _last_start(rows, TILE_ROWS) + 1, TILE_ROWS):
        for left in range(0, _last_start(columns, TILE_COLUMNS) + 1, TILE_COLUMNS):
            height = TILE_ROWS if top < _last_start(rows, TILE_ROWS) else rows - top
            length = TILE_COLUMNS if left < _last_start(columns, TILE_COLUMNS) else columns - left
            width, corner = length + 2 * ring, (PAD + top - ring, PAD + left - ring)
            size = (height + 2 * ring) * width
            own, east, south, across = (
                room[0, :size],
                room[1, :size],
                room[2, :size],
                room[3, :size],
            )
            tile = _Tile(own, east, south, across, room[4, :size], room[5, :size], width)
            x, before = room[6, :size], room[7, :size]

            _read(stencil.chi, corner, 1.0, x, width)
            _read(stencil.v, corner, 1.0, before, width)
            _weigh(tile, stencil, sweep, x, before)
            _read(r, corner, 1 / unit, tile.r, width)
            if is_first:
                for i in range(size):
                    x[i], before[i] = sweep.pace[0] * tile.inverse[i] * tile.r[i], 0
            else:
                _read(z, corner, 1.0, x, width)
            for k in range(int(is_first), len(sweep.pace)):
                momentum, pace = sweep.momentum[k], sweep.pace[k]
                _step(tile, x, before, k + 1, (f32(1) + momentum, -momentum, pace, f32(0)))
                x, before = before, x

            if is_first and not sweep.is_enough:
                _write(x, ring, width, 1.0, z, (PAD + top, PAD + left))
                _step(tile, x, before, ring, (f32(0), f32(0), f32(0), f32(1)))  # The residual.
                _restrict(before, ring, width, coarse[top // AGGREGATE :, left // AGGREGATE :], x)
            else:
                _write(x, ring, width, unit, result, (top, left))


@inline
def _last_start(length: int, side: int) -> int:
    """The last tile takes in a small rest, whose own ring would cost more than it does."""
    return max(length - side // 2, 0) // side * side if length else -1


@subroutine
def _read(padded: Floats, corner: tuple[int, int], factor: float, flat: Floats, width: int) -> None:
    for i in range(len(flat) // width):
        source, target = padded[corner[0] + i, corner[1] :], flat[i * width :]
        for j in range(width):
            target[j] = source[j] * factor


@subroutine
def _write(
    flat: Floats, ring: int, width: int, factor: float, out: Floats, corner: tuple[int, int]
) -> None:
    for i in range(len(flat) // width - 2 * ring):
        source, target = flat[(ring + i) * width + ring :], out[corner[0] + i, corner[1] :]
        for j in range(width - 2 * ring):
            target[j] = source[j] * factor


@subroutine
def _weigh(tile: _Tile, stencil: Stencil, sweep: Sweep, chi: Floats, v: Floats) -> None:
    """The tile's matrix from χ and v on its cells. Overwrites v."""
    M, K, w = stencil.M, stencil.K, tile.width
    for i in range(len(chi)):
        v[i] *= chi[i]
        tile.across[i] = f32(M[ACROSS]) * chi[i] + f32(K[ACROSS]) * v[i]
    m, k, m_below, k_below = chi, v, chi[w:], v[w:]
    east, south = tile.east[w + 1 :], tile.south[w + 1 :]
    for i in range(len(east)):
        m_east, k_east = m[i + 1] + m_below[i + 1], k[i + 1] + k_below[i + 1]
        m_south, k_south = m_below[i] + m_below[i + 1], k_below[i] + k_below[i + 1]
        east[i] = f32(M[BESIDE]) * m_east + f32(K[BESIDE]) * k_east
        south[i] = f32(M[BESIDE]) * m_south + f32(K[BESIDE]) * k_south
    own, inverse = tile.own[w + 1 :], tile.inverse[w + 1 :]
    for i in range(len(own)):
        m_all = m[i] + m[i + 1] + m_below[i] + m_below[i + 1]
        k_all = k[i] + k[i + 1] + k_below[i] + k_below[i + 1]
        own[i] = f32(M[OWN]) * m_all + f32(K[OWN]) * k_all
        inverse[i] = f32(1) / (f32(sweep.mass) * m_all + f32(sweep.stiffness) * k_all + f32(1e-30))


@subroutine
def _step(tile: _Tile, x: Floats, out: Floats, skipped: int, weights: tuple[Any, ...]) -> None:
    """out ← a x + b out + (c D⁻¹ + d) (r − A x), but for `skipped` rows at the top and bottom."""
    w, (a, b, c, d) = tile.width, weights
    at, count = skipped * w + 1, len(x) - 2 * skipped * w - 2
    up, here, down = x[at - w - 1 :], x[at - 1 :], x[at + w - 1 :]
    own, east, inverse, r = tile.own[at:], tile.east[at - 1 :], tile.inverse[at:], tile.r[at:]
    north, south, out = tile.south[at - w :], tile.south[at:], out[at:]
    above, below = tile.across[at - w - 1 :], tile.across[at - 1 :]
    for i in range(count):
        Ax = own[i] * here[i + 1] + east[i] * here[i] + east[i + 1] * here[i + 2]
        Ax += above[i] * up[i] + north[i] * up[i + 1] + above[i + 1] * up[i + 2]
        Ax += below[i] * down[i] + south[i] * down[i + 1] + below[i + 1] * down[i + 2]
        out[i] = a * here[i + 1] + b * out[i] + (c * inverse[i] + d) * (r[i] - Ax)


@subroutine
def _restrict(residual: Floats, ring: int, width: int, coarse: Floats, sums: Floats) -> None:
    height, length = len(residual) // width - 2 * ring, width - 2 * ring
    for top in range(0, height, AGGREGATE):
        sums[:length] = 0
        for i in range(top, min(top + AGGREGATE, height)):
            row = residual[(ring + i) * width + ring :]
            for j in range(length):
                sums[j] += row[j]
        for j in range(length):
            coarse[top // AGGREGATE, j // AGGREGATE] += sums[j]
