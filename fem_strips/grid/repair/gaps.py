"""Values for a band that has a gap where other bands have data."""

from mpi4py import MPI

import numpy as np

from fem_strips.grid.window import Window
from fem_strips.runtime.arrays import Floats

FINEST = 4  # The side of the squares whose means are interpolated.


def fill_gaps(comm: MPI.Comm, window: Window) -> int:
    """In place, so that the rim of a gap is no edge. Returns how many were filled. Collective.

    A band is predicted from those that have no gaps, and what that leaves is interpolated smoothly.
    """
    is_present, owned = np.isfinite(window.values).any(axis=2), window.part(window.owned)
    lacks = np.isnan(owned) & np.isfinite(owned).any(axis=2, keepdims=True)
    counts, shape = comm.allreduce(lacks.sum(axis=(0, 1))), -(-np.array(window.size) // FINEST)
    row, column = np.ogrid[window.owned]
    for k in np.flatnonzero(counts):
        known = np.isfinite(owned[..., k])
        others, band = owned[known][:, counts == 0], owned[known, k]
        slopes = _regression(comm, others, band)
        square = (row // FINEST * shape[1] + column // FINEST)[known]
        sums = np.array(
            [np.bincount(square, w, shape.prod()) for w in (band - others @ slopes, None)], float
        )
        comm.Allreduce(MPI.IN_PLACE, sums)
        gaps = np.nonzero(is_present & np.isnan(window.values[..., k]))
        places = np.array([at + span.start for at, span in zip(gaps, window.span, strict=True)])
        rest = _at(_filled(*sums.reshape(2, *shape)), places, FINEST)
        window.values[..., k][gaps] = window.values[gaps][:, counts == 0] @ slopes + rest
    return int(counts.sum())


def _regression(comm: MPI.Comm, others: Floats, band: Floats) -> Floats:
    """The slopes of the least-squares fit over all ranks."""
    others = others - comm.allreduce(others.sum(axis=0)) / max(comm.allreduce(len(band)), 1)
    gram, load = comm.allreduce(others.T @ others), comm.allreduce(others.T @ band)
    slopes: Floats = np.linalg.pinv(gram, 1e-6) @ load
    return slopes


def _filled(total: Floats, weight: Floats) -> Floats:
    """The means. Where there is none, it comes from squares twice as large."""
    means: Floats = total / np.maximum(weight, 1)
    if means.size > 1 and not weight.all():
        rows, columns = (np.arange(0, n, 2) for n in means.shape)
        halved = (
            np.add.reduceat(np.add.reduceat(a, rows), columns, axis=1) for a in (total, weight)
        )
        means[weight == 0] = _at(_filled(*halved), np.array(np.nonzero(weight == 0)), 2)
    return means


def _at(coarse: Floats, places: Floats, side: int) -> Floats:
    from scipy.ndimage import map_coordinates

    values: Floats = map_coordinates(coarse, (places + 0.5) / side - 0.5, order=1, mode="nearest")
    return values
