"""Bilinear and nearest-neighbour interpolation of an image, such as at the nodes of a mesh.

Points are arrays (n, 2) of (column, row), with whole numbers at the centres of the pixels.
"""

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Bools, Floats, Ints

# In pixels. A point so near a pixel's centre or side lies on it.
POSITION_TOLERANCE = 1e-6


def are_within_image(source: Source, pixels: Floats, margin: float) -> Bools:
    """Tell for each point whether it is at most `margin` pixels past the outer pixels' centres."""
    middle = _last_pixel(source) / 2
    max_distance = middle + margin + POSITION_TOLERANCE
    is_within: Bools = (np.abs(pixels - middle) <= max_distance).all(axis=1)
    return is_within


def interpolate_image(source: Source, pixels: Floats, inside: Bools, nearest: bool) -> Floats:
    """Interpolate an image at some points. Only the box round them is read.

    Args:
        source: The image.
        pixels: The points.
        inside: Which points get a value. Any of these that lie beyond the image are moved onto it.
        nearest: Whether to take the nearest pixel's value, and not to interpolate bilinearly.

    Returns:
        An array (channels, n), with NaN for the other points and where data are missing.
    """
    values = np.full((source.layout.channels, len(pixels)), np.nan)
    if inside.any():
        points = pixels[inside].clip(0, _last_pixel(source))
        nearest_centres = np.floor(points + 0.5 + POSITION_TOLERANCE)
        snaps = nearest | (np.abs(points - nearest_centres) < POSITION_TOLERANCE)
        points = np.where(snaps, nearest_centres, points)
        values[:, inside] = _bilinear(source, points).T
    return values


def _bilinear(source: Source, points: Floats) -> Floats:
    """Interpolate between the four pixels round each point, and return an array (n, channels)."""
    first_corners = np.minimum(points.astype(int), _last_pixel(source) - 1)
    start = first_corners.min(axis=0)
    stop = first_corners.max(axis=0) + 2
    image = source.colour(slice(start[1], stop[1]), slice(start[0], stop[0]))

    values = np.zeros((len(points), source.layout.channels))
    for corner in np.ndindex(2, 2):
        weights = np.prod(1 - np.abs(points - first_corners - corner), axis=1, keepdims=True)
        columns, rows = (first_corners - start + corner).T
        # A missing pixel that has no weight must not spread its NaN.
        values += np.where(weights > 0, image[rows, columns], 0) * weights
    return values


def _last_pixel(source: Source) -> Ints:
    """Return the (column, row) of the image's last pixel."""
    rows, columns = source.layout.size
    return np.array([columns - 1, rows - 1])
