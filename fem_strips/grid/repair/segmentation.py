"""Segmentations: images of labels, in which a step of 1 is as much a border as a step of 1000."""

from collections import defaultdict
from itertools import count
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.source import Layout, Source
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import extremes, failing_together
from fem_strips.runtime.partition import share

MOST_BORDERS = 0.15  # Of all pairs of neighbours. More are a photograph's, or an enlarged one's.
MOST_LONE = 0.12  # For each such pair: pixels in no flat square of four, as anti-aliasing makes.
FAINT = 1 / 4  # Steps above this share of the range are found as they are.
FEW, MOST_COLOURS, MOST_NEIGHBOURS = 25, 256, 8
RAMP, LONG_RAMP = 0.6, 12  # The share of the borders that the least steps have there; and how many.
SKIPPED = 4  # Numbers still count up from 0 if they leave so many out.
PROBE = 16  # Rows.


class Segmentation(NamedTuple):
    source: Source  # Two channels, in which regions that touch lie far apart.
    number: int


def as_segmentation(comm: MPI.Comm, source: Source) -> Segmentation | None:
    """None unless this is an image of labels, and some that touch are close. Collective."""
    if source.layout.is_volume:
        return None
    (rows, columns), bands = source.layout.size, source.band_rows()
    own: list[Floats] = [np.empty((0, 4))]
    lone, length, ends = 0, 0.0, []
    with failing_together(comm):
        middle = (
            slice(max(n // 2 - k, 0), n // 2 + k) for n, k in ((rows, PROBE // 2), (columns, 512))
        )
        probe = _keys(source.colour(*middle))
        is_busy = (np.abs(np.diff(probe)) > 0).mean() > 2 * MOST_BORDERS
        for band in [] if is_busy else bands[share(len(bands), comm.rank, comm.size)]:
            values = source.colour(slice(band.start, band.stop + 1))
            keys = _keys(values)
            borders, is_lone = _borders(values, keys, band.stop - band.start), _lone(keys)
            flat = values[~is_lone & np.isfinite(values[..., 0])]
            ends += [flat.min(initial=np.inf), flat.max(initial=-np.inf)]
            own.append(borders)
            lone, length = (
                lone + int(is_lone[1:-1, 1:-1].sum()),
                length + float(borders[:, -1].sum()),
            )
            if length > 2 * MOST_BORDERS * rows * columns:
                break
    lone, length = comm.allreduce(lone), comm.allreduce(length)
    if not (0 < length <= 2 * MOST_BORDERS * rows * columns and lone <= MOST_LONE * length):
        return None

    borders = _summed(join(comm, np.concatenate(own)))
    keys, pairs = np.unique(borders[:, :2], return_inverse=True)
    pairs, (step, lengths) = pairs.reshape(-1, 2), borders[:, 2:].T
    black, white = extremes(comm, np.array(ends))  # A hot pixel is no label.
    is_whole = source.layout.channels == 1 and (keys == keys.round()).all()
    are_few = len(keys) < FEW or (
        (is_whole or len(keys) <= MOST_COLOURS) and len(pairs) <= MOST_NEIGHBOURS * len(keys)
    )
    if not are_few or step.min() > FAINT * (white - black):
        return None
    is_counted = is_whole & np.logical_and.accumulate(np.diff(keys, prepend=0) <= SKIPPED)
    level = 1 / 255 if white <= 1 else 1.0 if white <= 255 else 0.0
    if _is_shading(pairs, step, lengths, is_counted[pairs].all(axis=1), level):
        return None
    codes = _coloured(pairs, len(keys))
    turn = 2 * np.pi * codes / (codes.max() + 1)  # On a circle, all steps are about equal.
    shades = np.column_stack([1 + np.cos(turn), 1 + np.sin(turn)]) / 2

    def window(rows: slice, columns: slice) -> Floats:
        key = _keys(source.colour(rows, columns))
        return np.where(
            np.isnan(key)[..., None], np.nan, shades.take(keys.searchsorted(key), 0, mode="clip")
        )

    return Segmentation(
        Source(Layout.of((rows, columns, 2), 2), window, value_range=(0, 1)), len(keys)
    )


def _keys(values: Floats) -> Floats:
    """One number for each colour."""
    keys: Floats = (values * (1e3 * np.pi) ** np.arange(values.shape[2])).sum(axis=2)
    return keys


def _borders(values: Floats, keys: Floats, rows: int) -> Floats:
    """Those of the first `rows`. Each has two keys, the step between them, and its length."""
    found = []
    for one, other in (np.s_[1:], np.s_[:-1]), (np.s_[:rows, 1:], np.s_[:rows, :-1]):
        differ = np.abs(keys[one] - keys[other]) > 0
        pair = np.sort([keys[one][differ], keys[other][differ]], axis=0)
        step = np.abs(values[one][differ] - values[other][differ]).max(axis=1)
        found.append(np.column_stack([*pair, step, np.ones(len(step))]))
    return _summed(np.concatenate(found))


def _lone(keys: Floats) -> Bools:
    """The pixels that lie in no flat square of four."""
    last = keys[1:, 1:]
    flat = np.pad((last == keys[1:, :-1]) & (last == keys[:-1, 1:]) & (last == keys[:-1, :-1]), 1)
    is_lone: Bools = ~(
        flat[1:, 1:] | flat[1:, :-1] | flat[:-1, 1:] | flat[:-1, :-1] | np.isnan(keys)
    )
    return is_lone


def _summed(borders: Floats) -> Floats:
    _, first, which = np.unique(borders[:, 0] + 1j * borders[:, 1], True, True)
    return np.column_stack([borders[first, :-1], np.bincount(which, borders[:, -1])])


def _is_shading(
    pairs: Ints, step: Floats, lengths: Floats, is_counted: Bools, level: float
) -> bool:
    """Whether the least steps are those of quantised shading, in which each level leads on.

    `is_counted` marks the borders between numbers that count up from 0, as only labels do. `level`
    is a step of an 8-bit picture.
    """
    is_least = step <= 2.001 * step.min()
    is_chain = (is_least & ~is_counted).sum() >= 3 and np.bincount(
        pairs[is_least].ravel()
    ).max() <= 2
    if lengths[is_least].sum() > RAMP * lengths.sum() and (is_chain or is_least.sum() >= LONG_RAMP):
        return True
    # Beside true edges, shading has only a few borders. Labels so close would also skip numbers.
    is_gentle, skips = (
        ~is_counted & (step < 1.5 * level),
        (step > 2.5 * level) & (step < 10 * level),
    )
    return bool(is_gentle.sum() >= 3 and lengths[is_gentle].sum() > lengths[skips].sum())


def _coloured(pairs: Ints, size: int) -> Ints:
    """Few numbers, which differ within each pair."""
    neighbours, codes = defaultdict(list), [-1] * size
    for a, b in pairs.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    for label in sorted(range(size), key=lambda k: -len(neighbours[k])):
        taken = {codes[k] for k in neighbours[label]}
        codes[label] = next(code for code in count() if code not in taken)
    return np.array(codes)
