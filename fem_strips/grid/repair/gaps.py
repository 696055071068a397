"""The filling of gaps in one channel of an image, at pixels where other channels have data.

Such gaps come from a file's no-data value, or from a masked array. They are filled so that their
perimeter is no edge. A linear regression predicts the channel from those that have no gaps, and its
residual is interpolated into the gaps from a pyramid of ever coarser means.
"""

import math

from mpi4py import MPI

import numpy as np

from fem_strips.grid.window import Window
from fem_strips.runtime.arrays import Bools, Floats, Ints

# In pixels. The finest level of the pyramid has the means over squares with this side.
SQUARE_SIDE = 4
# The regression ignores singular values of its Gram matrix below this fraction of the largest, so
# that the channels that predict may depend on each other.
SINGULAR_VALUE_CUTOFF = 1e-6


def fill_gaps(comm: MPI.Comm, window: Window) -> int:
    """Fill the gaps in a window in place, and return their number on all ranks. Collective."""
    has_data = np.isfinite(window.values).any(axis=2)
    owned = window.part(window.owned)
    is_owned_gap = np.isnan(owned) & np.isfinite(owned).any(axis=2, keepdims=True)
    gap_counts = comm.allreduce(is_owned_gap.sum(axis=(0, 1)))
    is_predictor = gap_counts == 0
    window_corner = np.array([[side.start] for side in window.box])

    for channel in np.flatnonzero(gap_counts):
        is_known = np.isfinite(owned[..., channel])
        predictors = owned[is_known][:, is_predictor]
        targets = owned[is_known, channel]
        slopes = _regression_slopes(comm, predictors, targets)
        known_residuals = targets - predictors @ slopes
        mean_residuals = _means_over_squares(comm, window, is_known, known_residuals)

        plane = window.values[..., channel]
        gaps = np.nonzero(has_data & np.isnan(plane))
        residuals = _interpolate(mean_residuals, np.array(gaps) + window_corner, SQUARE_SIDE)
        plane[gaps] = window.values[gaps][:, is_predictor] @ slopes + residuals
    return int(gap_counts.sum())


def _regression_slopes(comm: MPI.Comm, predictors: Floats, targets: Floats) -> Floats:
    """Fit n `targets` by (n, k) `predictors` and a constant, and return the k slopes. Collective.

    The fit is by least squares over the values of all ranks.
    """
    sums = comm.allreduce(predictors.sum(axis=0))
    count = comm.allreduce(len(targets))
    centred = predictors - sums / max(count, 1)
    gram_matrix = comm.allreduce(centred.T @ centred)
    right_hand_side = comm.allreduce(centred.T @ targets)
    slopes: Floats = np.linalg.pinv(gram_matrix, SINGULAR_VALUE_CUTOFF) @ right_hand_side
    return slopes


def _means_over_squares(comm: MPI.Comm, window: Window, is_known: Bools, values: Floats) -> Floats:
    """Average values over each square of the whole image, and fill the empty squares. Collective.

    Args:
        comm: The communicator.
        window: This rank's window.
        is_known: Which of its owned pixels have a value.
        values: The values of those pixels, row after row.
    """
    row_count, column_count = (math.ceil(length / SQUARE_SIDE) for length in window.grid_size)
    rows, columns = np.ogrid[window.owned]
    square_of_pixel = rows // SQUARE_SIDE * column_count + columns // SQUARE_SIDE
    squares = square_of_pixel[is_known]

    sums_and_counts = np.empty((2, row_count * column_count))
    sums_and_counts[0] = np.bincount(squares, values, minlength=row_count * column_count)
    sums_and_counts[1] = np.bincount(squares, minlength=row_count * column_count)
    comm.Allreduce(MPI.IN_PLACE, sums_and_counts)
    sums, counts = sums_and_counts.reshape(2, row_count, column_count)
    return _filled_means(sums, counts)


def _filled_means(sums: Floats, counts: Floats) -> Floats:
    """Divide sums by counts. Where the count is 0, interpolate from squares twice as wide."""
    means: Floats = sums / np.maximum(counts, 1)
    if means.size > 1 and not counts.all():
        coarser_means = _filled_means(_coarsen(sums), _coarsen(counts))
        empty = np.nonzero(counts == 0)
        means[empty] = _interpolate(coarser_means, np.array(empty), side=2)
    return means


def _coarsen(values: Floats) -> Floats:
    """Sum a matrix over blocks of 2 × 2 entries."""
    for axis in 0, 1:
        block_starts = np.arange(0, values.shape[axis], 2)
        values = np.add.reduceat(values, block_starts, axis=axis)
    return values


def _interpolate(means: Floats, indices: Ints, side: int) -> Floats:
    """Interpolate the means over squares of `side` entries bilinearly, at (2, n) such entries."""
    from scipy.ndimage import map_coordinates

    positions = (indices + 0.5) / side - 0.5
    values: Floats = map_coordinates(means, positions, order=1, mode="nearest")
    return values
