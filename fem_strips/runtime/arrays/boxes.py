"""Index arithmetic on the boxes of a grid, in any dimension.

A box has a slice for each axis of an array. Every slice here has a start and a stop, and no step.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.chunks import CHUNK_LENGTH, chunks

type Box = tuple[slice, ...]


def even_slice(count: int, part: int, parts: int) -> slice:
    """Cut range(count) into `parts` slices of nearly equal length, and return number `part`."""
    start = count * part // parts
    stop = count * (part + 1) // parts
    return slice(start, stop)


def within(part: slice, whole: slice) -> slice:
    """Return the slice `part`, counted from the start of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def intersection_within(a: Box, b: Box, frame: Box) -> Box:
    """Return the box in which `a` and `b` overlap, as an index into an array that covers `frame`.

    If they do not overlap, it is empty along some axis.
    """
    sides = []
    for side_a, side_b, frame_side in zip(a, b, frame, strict=True):
        start = max(side_a.start, side_b.start)
        stop = max(start, min(side_a.stop, side_b.stop))
        sides.append(within(slice(start, stop), frame_side))
    return tuple(sides)


def shape_of(box: Box) -> tuple[int, ...]:
    """Return the shape of an array that covers `box`."""
    return tuple(side.stop - side.start for side in box)


def format_shape(shape: Sequence[int]) -> str:
    """Write a shape for a message, such as "480 × 640"."""
    return " × ".join(map(str, shape))


def flat_indices(box: Box, shape: Sequence[int]) -> Ints:
    """Return for each node of `box` its index in a grid of this `shape`, counted row after row."""
    flat_index: Ints = np.zeros((), np.int64)
    for index_along_axis, length in zip(np.ogrid[box], shape, strict=True):
        flat_index = flat_index * length + index_along_axis
    return flat_index


def grid_cell_nodes(node_numbers: Ints) -> Ints:
    """List the nodes of each cell of a grid.

    Args:
        node_numbers: The number of each node, in an array that has the shape of the grid.

    Returns:
        An array (cells, 2^d). The cells come row after row, and their corners in Basix's order.
    """
    lower_and_upper = slice(None, -1), slice(1, None)
    corners = [node_numbers[box] for box in product(lower_and_upper, repeat=node_numbers.ndim)]
    cell_counts = corners[0].shape
    cells = np.empty((*cell_counts, len(corners)), node_numbers.dtype)

    cells_per_row = max(math.prod(cell_counts[1:]), 1)
    rows_per_chunk = max(CHUNK_LENGTH // cells_per_row, 1)
    for rows in chunks(len(cells), rows_per_chunk):
        np.stack([corner[rows] for corner in corners], axis=-1, out=cells[rows])
    return cells.reshape(-1, len(corners))


def widened_box(box: Box, margin: int, grid_size: tuple[int, ...]) -> Box:
    """Widen a box by a margin, as far as the grid reaches. An empty box stays empty."""
    if 0 in shape_of(box):
        return box
    return tuple(
        slice(max(side.start - margin, 0), min(side.stop + margin, length))
        for side, length in zip(box, grid_size, strict=True)
    )
