"""The outer boundary of an image, which runs round its frame and round its missing pixels."""

import numpy as np
from scipy import ndimage

from fem_strips.runtime.arrays import Bools, Floats, Ints

# The outer boundary goes round a patch of missing pixels only if it has at least so many.
MIN_HOLE_PIXELS = 9


def outer_boundary(present: Bools) -> Floats:
    """Return the (n, 2, 2) segments between the `present` pixels and the rest of the plane."""
    if not present.all():
        hole, _ = ndimage.label(~present, np.ones((3, 3)))
        is_small = np.bincount(hole.ravel()) < MIN_HOLE_PIXELS
        present = present | is_small[hole]

    # The corners of the pixels are numbered row by row.
    corners_per_row = present.shape[1] + 1
    padded = np.pad(present, 1)
    tops = np.flatnonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    vertical = np.column_stack([tops, tops + corners_per_row])
    row, column = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    lefts = row * corners_per_row + column
    horizontal = np.column_stack([lefts, lefts + 1])

    corners, segments = np.unique(np.concatenate([vertical, horizontal]), return_inverse=True)
    segments = segments.reshape(-1, 2)
    row, column = np.divmod(corners, corners_per_row)
    points = np.column_stack([column, row]) - 0.5
    return _without_staircase(points, segments, present.shape)[segments]


def _without_staircase(points: Floats, segments: Ints, shape: tuple[int, ...]) -> Floats:
    """Smooth the outlines of missing pixels by one Laplacian step, or they would be too long.

    The points on the frame of the image, which has this (rows, columns) `shape`, stay in place.
    """
    to_neighbours = np.zeros_like(points)
    np.add.at(to_neighbours, segments, points[segments[:, ::-1]] - points[segments])
    last_pixel = np.array(shape[::-1]) - 1
    is_on_frame = ((points < 0) | (points > last_pixel)).any(axis=1)
    to_neighbours[is_on_frame] = 0
    return points + to_neighbours / 4
