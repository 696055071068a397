"""The shape of a lattice in any dimension, and the numbers of its nodes."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.chunks import CHUNK, chunks

type Box = tuple[slice, ...]


def share(count: int, part: int, parts: int) -> slice:
    """The `part`-th of `parts` nearly equal runs of range(count)."""
    return slice(count * part // parts, count * (part + 1) // parts)


def overlap(a: slice, b: slice) -> slice:
    start = max(a.start, b.start)
    return slice(start, max(start, min(a.stop, b.stop)))


def within(part: slice, whole: slice) -> slice:
    """`part`, counted from the start of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def shape_of(box: tuple[slice, ...]) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def format_shape(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def flat_indices(box: tuple[slice, ...], shape: Sequence[int]) -> Ints:
    """The place of each node of the `box` among all, counted row after row."""
    number: Ints = np.zeros((), np.int64)
    for index, length in zip(np.ogrid[box], shape, strict=True):
        number = number * length + index
    return number


def corners_of(number: Ints) -> Ints:
    """From the number of each node to the nodes of each cell, in Basix's order."""
    corners = [number[box] for box in product((np.s_[:-1], np.s_[1:]), repeat=number.ndim)]
    cells = np.empty((*corners[0].shape, len(corners)), number.dtype)
    for part in chunks(len(cells), max(CHUNK // max(cells[:1, ..., 0].size, 1), 1)):
        np.stack([each[part] for each in corners], axis=-1, out=cells[part])
    return cells.reshape(-1, len(corners))
