"""Whether transparency marks missing data, or is itself the picture, as in a logo."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.grid.source import Ground, Source
from fem_strips.grid.whites import EIGHT_BIT_WHITES
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.boxes import even_slice
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes

PEAK = 5  # A flat colour keeps within so many grey levels, also if resized or compressed.
ALONE = 4.0  # It is so many times as common as the levels on both sides.
LUMA = 0.3, 0.59, 0.11
FLAT, RARE = 0.7, 0.01  # Shares of the opaque pixels.


def with_ground(comm: MPI.Comm, source: Source) -> Source:
    """The source laid on a ground that contrasts with it, if it is a drawing. Collective.

    It is one if it has a single colour, or if its colours are flat and its outline is anti-aliased.
    """
    if not source.layout.has_alpha:
        return source
    with failing_together(comm):
        ends = np.array([_ends(band) for band in _bands(comm, source)]).reshape(-1, 3)
    clearest, opaque = extremes(comm, ends[:, :2])
    if clearest >= opaque / 2:
        return source
    high = extremes(comm, ends[:, 2])[1]
    white = min((white for white in EIGHT_BIT_WHITES if white >= high), default=high)
    with failing_together(comm):
        counts = np.zeros(2 + 256)
        for band in _bands(comm, source):
            counts += _counts(band[..., :-1] / white, band[..., -1] / opaque)
    counts = comm.allreduce(counts)
    (soft_rim, hard_rim), shares = counts[:2], counts[2:] / max(counts[2:].sum(), 1)
    near = np.convolve(np.pad(shares, PEAK), np.ones(PEAK), "same")
    middle = near[PEAK:-PEAK]
    is_peak = middle > ALONE * (near[: -2 * PEAK] + near[2 * PEAK :])
    flat = shares[np.convolve(is_peak, np.ones(PEAK), "same") > 0].sum()
    if not (middle.max() > 1 - RARE / 10 or (flat >= FLAT and soft_rim > hard_rim / 2)):
        return source
    taken = np.flatnonzero(middle >= min(RARE, middle.max())) / 255
    shade = max((1.0, 0.0, 0.5), key=lambda ground: np.abs(taken - ground).min())
    return replace(source, ground=Ground(shade * white, opaque))


def _bands(comm: MPI.Comm, source: Source) -> Iterator[Floats]:
    """This rank's share of the bands. They are the same on any number of ranks."""
    rows = source.band_rows()
    return map(source.stored, rows[even_slice(len(rows), comm.rank, comm.size)])


def _ends(band: Floats) -> list[Any]:
    """The least and the greatest alpha, and the greatest value of all."""
    alpha = band[..., -1]
    return [np.nanmin(alpha, initial=np.inf), *(np.nanmax(a, initial=0) for a in (alpha, band))]


def _counts(colour: Floats, alpha: Floats) -> Array:
    """The lengths of the soft and of the hard outline, and then the opaque pixels by grey level."""
    is_solid, rim = alpha > 0.5, np.zeros(2)
    for one, other in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        jump = np.abs(alpha[one] - alpha[other])[is_solid[one] != is_solid[other]]
        rim += np.count_nonzero(jump < 0.99), np.count_nonzero(jump >= 0.99)
    grey = colour[is_solid] @ (LUMA if colour.shape[2] == 3 else [1.0])
    return np.append(rim, np.histogram(255 * grey, 256, (-0.5, 255.5))[0])
