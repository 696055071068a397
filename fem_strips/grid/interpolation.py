"""An image's values at any points."""

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Bools, Floats

ROUNDING = 1e-6  # In pixels. A point so near a pixel's centre or side lies on it.


def are_within(source: Source, pixels: Floats, margin: float) -> Bools:
    """Whether (column, row) is at most `margin` past the outer pixels' centres."""
    middle = (np.array(source.layout.size[::-1]) - 1) / 2
    within: Bools = (np.abs(pixels - middle) <= middle + margin + ROUNDING).all(axis=1)
    return within


def values_at(source: Source, pixels: Floats, inside: Bools, nearest: bool) -> Floats:
    """(channels, n) values at (column, row)."""
    last = np.array(source.layout.size[::-1]) - 1
    values = np.full((source.layout.channels, len(pixels)), np.nan)
    if inside.any():
        at = pixels[inside].clip(0, last)
        whole = np.floor(at + 0.5 + ROUNDING)
        at = np.where(nearest | (np.abs(at - whole) < ROUNDING), whole, at)
        cell = np.minimum(at.astype(int), last - 1)
        low, high = cell.min(axis=0), cell.max(axis=0) + 2
        window = source.colour(slice(low[1], high[1]), slice(low[0], high[0]))
        total = np.zeros((len(at), len(values)))
        for corner in np.ndindex(2, 2):
            weight = np.prod(1 - np.abs(at - cell - corner), axis=1, keepdims=True)
            column, row = (cell - low + corner).T
            total += np.where(weight > 0, window[row, column], 0) * weight
        values[:, inside] = total.T
    return values
