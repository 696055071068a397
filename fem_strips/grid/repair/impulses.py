"""Hot pixels, and salt and pepper: single values that have nothing to do with their neighbours."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.window import Window, noise_of
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, subroutine
from fem_strips.runtime.mpi.statistics import mean, quantiles

# A spike stands out from the median of its 5 × 5 pixels by this share of the picture's range, by so
# many deviations of the picture's noise and of those pixels, and by so many photon counts.
OF_RANGE, DEVIATIONS, COUNTS = 0.15, 6.0, 8.0
# Photographs have a few. Above the first share all are repaired, and above the second clumps too.
IMPULSE_NOISE, CROWDED = 0.002, 0.02
CLUMP, PASSES = 6, 3
HALFTONE, BUSY = 4.0, 0.1  # Its neighbours differ far more often than spikes explain, and often.


class Repairs(NamedTuple):
    number: int  # On all ranks.
    places: Ints  # Rows, columns and channels on this one.
    originals: Floats

    def undone(self, values: Floats) -> Floats:
        """In place."""
        values[*self.places[::-1].T] = self.originals[::-1]  # A value may be repaired twice.
        return values

    def within(self, corner: list[int], shape: tuple[int, ...]) -> "Repairs":
        places = self.places - np.array([*corner, 0])
        inside = ((places >= 0) & (places < shape)).all(axis=1)
        return Repairs(self.number, places[inside], self.originals[inside])


_NOWHERE: Ints = np.zeros((0, 3), np.int64)
NO_REPAIRS = Repairs(0, _NOWHERE, np.empty(0))


def repair_impulses(comm: MPI.Comm, window: Window) -> Repairs:
    """Replace them by the median of their neighbours, in place. Collective."""
    triples = window.triples()
    middle = triples[1].clip(np.minimum(*triples[::2]), np.maximum(*triples[::2]))
    lowest, low, high, highest = quantiles(comm, middle, 0, 0.01, 0.99, 1)
    has_two_levels = mean(comm, (triples[1] != lowest) & (triples[1] != highest)) == 0
    are_counts = not has_two_levels and mean(comm, triples[1] != triples[1].round()) == 0
    least = max(OF_RANGE * (high - low), DEVIATIONS * noise_of(comm, triples), COUNTS * are_counts)

    def owned(places: Ints) -> int:
        inside: Bools = np.ones(len(places), bool)
        for axis, (own, span) in enumerate(zip(window.owned, window.span, strict=True)):
            at = places[:, axis] + span.start
            inside &= (own.start <= at) & (at < own.stop)
        return int(comm.allreduce(inside.sum()))

    def replaced(places: Ints, medians: Floats, before: Repairs = NO_REPAIRS) -> Repairs:
        originals, values[*places.T] = np.append(before.originals, values[*places.T]), medians
        return Repairs(before.number + owned(places), np.vstack([before.places, places]), originals)

    values = window.values
    places, medians = _spikes(values, least, 0)
    share = owned(places) / (window.size[0] * window.size[1] * values.shape[2])
    if share < IMPULSE_NOISE:
        is_hot = (values[*places.T] > highest + least) | (values[*places.T] < lowest - least)
        return replaced(places[is_hot], medians[is_hot])
    if has_two_levels and mean(comm, triples[0] != triples[1]) > max(HALFTONE * share, BUSY):
        return NO_REPAIRS  # A halftone, whose dots are its shades.
    repairs = NO_REPAIRS
    for _ in range(PASSES):
        repairs = replaced(*_spikes(values, least, CLUMP * (share > CROWDED)), repairs)
    return repairs


def _spikes(values: Floats, least: float, clump: int) -> tuple[Ints, Floats]:
    """Their rows, columns and channels, and what should be there.

    A pixel is none if others like it lead away from it, unless those are no more than a `clump`.
    """
    is_spike, medians = np.zeros(values.shape, bool), np.empty(values.shape)
    _mark(values, least, clump, is_spike, medians, np.empty((5, 5)), np.empty(25))
    places = np.flatnonzero(is_spike)
    return np.column_stack(np.unravel_index(places, values.shape)), medians.ravel()[places]


@bare_kernel
def _mark(
    values: Floats,
    least: float,
    clump: int,
    is_spike: Bools,
    medians: Floats,
    patch: Floats,
    known: Floats,
) -> None:
    rows, columns, channels = values.shape
    for i in range(rows):
        above, below = max(i - 1, 0), min(i + 1, rows - 1)
        for j in range(columns):
            left, right = max(j - 1, 0), min(j + 1, columns - 1)
            for k in range(channels):
                x = values[i, j, k]
                if not (
                    abs(x - values[i, left, k]) > least or abs(x - values[i, right, k]) > least
                ):
                    continue
                if not (
                    abs(x - values[above, j, k]) > least or abs(x - values[below, j, k]) > least
                ):
                    continue
                count = higher = lower = 0
                for a in range(5):
                    for b in range(5):
                        is_inside = 0 <= i + a - 2 < rows and 0 <= j + b - 2 < columns
                        patch[a, b] = values[i + a - 2, j + b - 2, k] if is_inside else np.nan
                        known[count] = patch[a, b]
                        count += np.isfinite(patch[a, b])
                        higher += patch[a, b] - x > least
                        lower += x - patch[a, b] > least
                if 2 * max(higher, lower) < count:  # The median is near, and takes long to find.
                    continue
                median = _median(known, count)
                for a in range(count):
                    known[a] = abs(known[a] - median)
                if abs(x - median) <= max(least, DEVIATIONS * 1.48 * _median(known, count)):
                    continue
                alike, leads_away, count = _company(patch, median, known)
                if count and (alike <= clump or not leads_away):
                    is_spike[i, j, k], medians[i, j, k] = True, _median(known, count)


@inline
def _company(patch: Floats, median: float, others: Floats) -> tuple[int, bool, int]:
    """How many pixels are like the middle one, and whether they lead from it to the rim.

    Also fills in the `others` among its eight neighbours, and counts them.
    """
    alike, leads_away, count = -1, False, 0
    for a in range(5):
        for b in range(5):
            likeness = (patch[a, b] - median) / (patch[2, 2] - median)
            alike += likeness > 0.5
            if max(abs(a - 2), abs(b - 2)) != 1:
                continue
            others[count] = patch[a, b]
            count += likeness <= 0.5
            for c in range(a - 1, a + 2):
                for d in range(b - 1, b + 2):
                    onward = (patch[c, d] - median) / (patch[2, 2] - median)
                    leads_away |= (
                        likeness > 0.5 and onward > 0.5 and max(abs(c - 2), abs(d - 2)) == 2
                    )
    return alike, leads_away, count


@subroutine
def _median(values: Floats, count: int) -> float:
    """Of the first `count`, which it sorts."""
    for a in range(1, count):
        value, b = values[a], a
        while b and values[b - 1] > value:
            values[b], b = values[b - 1], b - 1
        values[b] = value
    return float(values[count // 2])
