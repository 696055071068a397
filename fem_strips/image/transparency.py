"""Whether transparency marks missing data, or is itself the picture, as in a logo."""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_strips.image.source import Ground, Source
from fem_strips.image.whites import EIGHT_BIT_WHITES
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.parallel import extremes, failing_together
from fem_strips.runtime.partition import share

SHADES = 8  # The ground is chosen by a histogram of so many bins.
GENTLE = 2.5 / 255  # A smaller difference between neighbours is shading or noise, and no step.
FLAT, RARE = 0.8, 0.01  # Shares of all pairs of opaque neighbours.


def with_ground(comm: MPI.Comm, source: Source) -> Source:
    """The source laid on a ground that contrasts with it, if it is a drawing. Collective.

    It is one if its colours show nothing, or if they are flat and its outline is anti-aliased.
    """
    if not source.layout.has_alpha:
        return source
    with failing_together(comm):
        ends = [
            (np.nanmin(band[..., -1], initial=np.inf), np.nanmax(band[..., -1], initial=0))
            for band in _bands(comm, source)
        ]
    clearest, opaque = extremes(comm, np.array(ends))
    if clearest >= opaque / 2:
        return source
    with failing_together(comm):
        highs = [np.nanmax(band, initial=0) for band in _bands(comm, source)]
    high = extremes(comm, np.array(highs))[1]
    white = min((white for white in EIGHT_BIT_WHITES if white >= high), default=high)
    with failing_together(comm):
        counts = np.zeros(5 + SHADES)
        for band in _bands(comm, source):
            counts += _counts(band[..., :-1] / white, band[..., -1] / opaque)
    counts = comm.allreduce(counts)
    (equal, gentle, steps, soft_rim, hard_rim), shades = counts[:5], counts[5:]
    pairs = equal + gentle + steps
    is_flat = equal >= FLAT * pairs and gentle <= RARE * pairs
    if not (is_flat and (steps == 0 or soft_rim > hard_rim / 2)):
        return source
    taken = (np.flatnonzero(shades >= RARE * shades.sum()) + 0.5) / SHADES
    shade = max((1.0, 0.0, 0.5), key=lambda ground: np.abs(taken - ground).min())
    return replace(source, ground=Ground(shade * white, opaque))


def _bands(comm: MPI.Comm, source: Source) -> Iterator[Floats]:
    """This rank's share of the bands. They are the same on any number of ranks."""
    rows, columns = source.band_rows(), slice(0, source.layout.size[1])
    for band in rows[share(len(rows), comm.rank, comm.size)]:
        yield source.stored(band, columns)


def _counts(colour: Floats, alpha: Floats) -> Array:
    is_solid, counts = alpha > 0.5, np.zeros(5)
    for one, other in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        step = np.abs(colour[one] - colour[other]).max(axis=2)[is_solid[one] & is_solid[other]]
        jump = np.abs(alpha[one] - alpha[other])[is_solid[one] != is_solid[other]]
        kinds = step == 0, (step > 0) & (step < GENTLE), step >= GENTLE, jump < 0.99, jump >= 0.99
        counts += [np.count_nonzero(kind) for kind in kinds]
    return np.append(counts, np.histogram(colour[is_solid].mean(axis=1), SHADES, (0, 1))[0])
