"""Drawing of edge elements into the `edges` and `strength` images of a result.

Each element is drawn as a digital line. The picture is then thinned to a width of one pixel by Guo
and Hall's algorithm with two subiterations.
"""

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.costs import timed

THINNING_PASSES = 6  # Each takes one layer of pixels off a blob.
# Each pass looks two pixels far. So a band of rows that is drawn with this many more on either side
# is exactly that band of the whole picture.
MARGIN = 2 * THINNING_PASSES + 1
# Added to a coordinate before it is rounded down. It is a little over a half, so that an edge
# halfway between two pixels goes to the second, whatever the solver's noise.
PIXEL_ROUNDING = 0.52


@timed("contours")
def draw(edgels: Array, size: tuple[int, ...], rows: slice) -> tuple[Bools, Floats]:
    """Draw edge elements into a band of an image.

    Args:
        edgels: EDGEL records in pixel coordinates: at least all that reach the band or its margin.
        size: The height and the width of the whole image.
        rows: The rows of the band.

    Returns:
        The band of `edges`, which marks the elements that strips cover, and that of `strength`,
        which shows the weak elements too.
    """
    top = max(rows.start - MARGIN, 0)
    bottom = min(rows.stop + MARGIN, size[0])
    strength = np.zeros((bottom - top, size[1]), np.float32)
    covered = np.zeros(strength.shape, bool)
    _draw_edgels(np.ascontiguousarray(edgels), top, strength, covered)

    edges = thinned(covered)
    if edgels["covered"].all():
        weak_edges = np.zeros_like(edges)
    else:
        weak_edges = thinned(strength > 0) & ~covered
    band = slice(rows.start - top, rows.stop - top)
    return edges[band], (strength * (edges | weak_edges))[band]


def thinned(pixels: Bools) -> Bools:
    """Thin a binary image, as `skimage.morphology.thin(pixels, THINNING_PASSES)` does.

    That function cannot skip the blank pixels, and so is far slower.
    """
    padded = np.pad(pixels, 1)
    _thin_in_place(padded.ravel(), np.flatnonzero(padded), padded.shape[1])
    return padded[1:-1, 1:-1]


@kernel
def _thin_in_place(image: Bools, marked: Ints, width: int) -> None:
    """Run Guo and Hall's subiterations on the `marked` pixels of a flattened, padded image."""
    # The steps to the eight neighbours, anticlockwise from the one on the right.
    ring = (1, 1 - width, -width, -1 - width, -1, width - 1, width, width + 1)
    is_deleted = np.zeros(len(marked), np.bool_)
    x = np.zeros(9, np.bool_)  # The neighbours' values, and the first of them once more.
    for subiteration in range(2 * THINNING_PASSES):
        for i, pixel in enumerate(marked):
            # Every other subiteration turns the ring by half, and so thins from the opposite side.
            for k in range(9):
                x[k] = image[pixel + ring[(k + 4 * subiteration) % 8]]
            connectivity = 0
            even_pairs = 0  # The pairs of neighbours with a marked pixel, for both ways to pair.
            odd_pairs = 0
            for k in range(0, 8, 2):
                connectivity += not x[k] and (x[k + 1] or x[k + 2])
                even_pairs += x[k] or x[k + 1]
                odd_pairs += x[k + 1] or x[k + 2]
            is_exposed = not (x[0] and (x[1] or x[2] or not x[7]))
            is_deleted[i] = (
                connectivity == 1 and 2 <= min(even_pairs, odd_pairs) <= 3 and is_exposed
            )
        for i, pixel in enumerate(marked):
            image[pixel] &= not is_deleted[i]


@kernel
def _draw_edgels(edgels: Array, top: int, strength: Floats, covered: Bools) -> None:
    """Draw each element into `strength` and `covered`, whose first row is row `top` of the image.

    An element marks one pixel in each column that it spans, or in each row if it is steep.
    """
    for edgel in edgels:
        cos = np.cos(edgel.angle)
        sin = np.sin(edgel.angle)
        is_flat = abs(cos) >= abs(sin)
        along = edgel.x if is_flat else edgel.y
        across = edgel.y if is_flat else edgel.x
        slope = sin / cos if is_flat else cos / sin
        reach = edgel.half_length * max(abs(cos), abs(sin))
        first = int(np.ceil(along - reach))
        last = int(np.floor(along + reach))
        for i in range(first, last + 1):
            j = int(np.floor(across + (i - along) * slope + PIXEL_ROUNDING))
            row = (j if is_flat else i) - top
            column = i if is_flat else j
            if 0 <= row < strength.shape[0] and 0 <= column < strength.shape[1]:
                strength[row, column] = max(strength[row, column], edgel.strength)
                covered[row, column] |= edgel.covered
