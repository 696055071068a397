"""Multilinear and nearest-neighbour interpolation of an image or a volume, as at a mesh's nodes.

Points are arrays (n, d) of (column, row) or (column, row, slice), with whole numbers at the centres
of the pixels. Voxels count as pixels here.
"""

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Bools, Floats, Ints

# In pixels. A point so near a pixel's centre or side lies on it.
POSITION_TOLERANCE = 1e-6


def are_within_image(source: Source, pixels: Floats, margin: float) -> Bools:
    """Tell for each point whether it is at most `margin` pixels past the outer pixels' centres."""
    middle = last_pixel(source) / 2
    max_distance = middle + margin + POSITION_TOLERANCE
    is_within: Bools = (np.abs(pixels - middle) <= max_distance).all(axis=1)
    return is_within


def interpolate_image(source: Source, pixels: Floats, inside: Bools, nearest: bool) -> Floats:
    """Interpolate an image at some points. Only the box round them is read.

    Args:
        source: The image.
        pixels: The points.
        inside: Which points get a value. Any of these that lie beyond the image are moved onto it.
        nearest: Whether to take the nearest pixel's value, and not to interpolate linearly.

    Returns:
        An array (channels, n), with NaN for the other points and where data are missing.
    """
    values = np.full((source.layout.channels, len(pixels)), np.nan)
    if inside.any():
        points = pixels[inside].clip(0, last_pixel(source))
        nearest_centres = np.floor(points + 0.5 + POSITION_TOLERANCE)
        snaps = nearest | (np.abs(points - nearest_centres) < POSITION_TOLERANCE)
        points = np.where(snaps, nearest_centres, points)
        values[:, inside] = _multilinear(source, points).T
    return values


def read_between(source: Source, first: Ints, last: Ints) -> Floats:
    """Read the `colour` of the box from one pixel to another, both included."""
    starts = first[::-1].tolist()  # A box has its axes in the order of the array's.
    stops = (last[::-1] + 1).tolist()
    return source.colour(*map(slice, starts, stops))


def last_pixel(source: Source) -> Ints:
    """Return the point at the image's last pixel."""
    return np.array([length - 1 for length in source.layout.size[::-1]])


def _multilinear(source: Source, points: Floats) -> Floats:
    """Interpolate between the pixels round each point, and return an array (n, channels)."""
    first_corners = np.minimum(points.astype(int), last_pixel(source) - 1)
    start = first_corners.min(axis=0)
    image = read_between(source, start, first_corners.max(axis=0) + 1)

    values = np.zeros((len(points), source.layout.channels))
    for corner in np.ndindex((2,) * points.shape[1]):
        distances = np.abs(points - first_corners - corner)
        weights = np.prod(1 - distances, axis=1, keepdims=True)
        indices = (first_corners - start + corner).T[::-1]
        # A missing pixel that has no weight must not spread its NaN.
        values += np.where(weights > 0, image[*indices], 0) * weights
    return values
