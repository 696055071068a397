"""Edgels as pixels."""

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.costs import phase

# Thinning takes one layer off a blob in each pass, and looks two pixels far to do so. So a band
# drawn with this margin is exactly that band of the whole picture.
THINNING_PASSES = 6
MARGIN = 2 * THINNING_PASSES + 1
# An edge halfway between two pixels goes to the second, whatever the solver's noise.
ROUNDING = 0.52


@phase("contours")
def draw(edgels: Array, size: tuple[int, ...], rows: slice) -> tuple[Bools, Floats]:
    """`edges` and `strength` in these `rows` of an image of `size`."""
    top, bottom = max(rows.start - MARGIN, 0), min(rows.stop + MARGIN, size[0])
    strength = np.zeros((bottom - top, size[1]), np.float32)
    covered = np.zeros(strength.shape, bool)
    _draw(np.ascontiguousarray(edgels), top, strength, covered)
    edges = thinned(covered)
    weak = np.zeros_like(edges) if edgels["covered"].all() else thinned(strength > 0) & ~covered
    inner = slice(rows.start - top, rows.stop - top)
    return edges[inner], (strength * (edges | weak))[inner]


def thinned(pixels: Bools) -> Bools:
    """What scikit-image's `thin` gives. That cannot skip the blank pixels, and is far slower."""
    padded = np.pad(pixels, 1)
    _thin(padded.ravel(), np.flatnonzero(padded), padded.shape[1])
    return padded[1:-1, 1:-1]


@kernel
def _thin(on: Bools, places: Ints, width: int) -> None:
    """Guo and Hall's two alternating sweeps, over the marked `places` alone."""
    ring = (1, 1 - width, -width, -1 - width, -1, width - 1, width, width + 1)
    goes, x = np.zeros(len(places), np.bool_), np.zeros(9, np.bool_)
    for sweep in range(2 * THINNING_PASSES):
        for i, place in enumerate(places):
            for k in range(9):
                x[k] = on[place + ring[(k + 4 * sweep) % 8]]
            branches = before = after = 0
            for k in range(0, 8, 2):
                branches += not x[k] and (x[k + 1] or x[k + 2])
                before, after = before + (x[k] or x[k + 1]), after + (x[k + 1] or x[k + 2])
            is_exposed = not (x[0] and (x[1] or x[2] or not x[7]))
            goes[i] = branches == 1 and 2 <= min(before, after) <= 3 and is_exposed
        for i, place in enumerate(places):
            on[place] &= not goes[i]


@kernel
def _draw(edgels: Array, top: int, strength: Floats, covered: Bools) -> None:
    for edgel in edgels:
        cos, sin = np.cos(edgel.angle), np.sin(edgel.angle)
        is_flat = abs(cos) >= abs(sin)
        along, across = (edgel.x, edgel.y) if is_flat else (edgel.y, edgel.x)
        slope = sin / cos if is_flat else cos / sin
        reach = edgel.half_length * max(abs(cos), abs(sin))
        for i in range(int(np.ceil(along - reach)), int(np.floor(along + reach)) + 1):
            j = int(np.floor(across + (i - along) * slope + ROUNDING))
            row, column = (j - top, i) if is_flat else (i - top, j)
            if 0 <= row < strength.shape[0] and 0 <= column < strength.shape[1]:
                strength[row, column] = max(strength[row, column], edgel.strength)
                covered[row, column] |= edgel.covered
