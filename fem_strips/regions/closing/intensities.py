"""Samples of the smoothed image u, which tell of borders where the search has found no curve."""

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Floats

# A step has the strength 1 if it is as high as this fraction of the range of u, plus so many times
# the background variation. Fitted by benchmarks/tune.py.
UNIT_STEP_OF_RANGE = 0.04
# The factor on the background variation. Fitted by benchmarks/tune.py.
UNIT_STEP_OF_VARIATION = 3.0
# The background variation is this quantile of the differences between pixels of one row.
# Fitted by benchmarks/tune.py.
VARIATION_QUANTILE = 0.3
VARIATION_LAG = 16  # The distance between those pixels.
VARIATION_STRIDE = 4  # Only one in so many rows and columns is looked at.


class Intensities:
    """The values of a smoothed image, divided by their range. It is read a few rows at a time."""

    def __init__(self, u: Source) -> None:
        self._u = u
        low = np.inf
        high = -np.inf
        band_differences: list[Floats] = [np.empty(0)]
        for _, band in u.bands():
            band_differences.append(_lagged_differences(band))
            low = np.fmin.reduce(band, None, initial=low)
            high = np.fmax.reduce(band, None, initial=high)
        self._range = high - low if high > low else 1.0

        differences = np.concatenate(band_differences)
        known = differences[np.isfinite(differences)]
        variation = 0.0
        if len(known):
            variation = float(np.quantile(known, VARIATION_QUANTILE)) / self._range
        self._unit_step = UNIT_STEP_OF_RANGE + UNIT_STEP_OF_VARIATION * variation

    def at(self, points: Floats) -> Floats:
        """Return the (..., channels) values of the pixels nearest to these (..., 2) points."""
        layout = self._u.layout
        last_pixel = np.array(layout.size[::-1]) - 1
        nearest = np.rint(points).astype(int).clip(0, last_pixel)
        column = nearest[..., 0]
        row = nearest[..., 1]
        values = np.empty((*row.shape, layout.channels))
        for rows, band in self._u.bands():
            in_band = (row >= rows.start) & (row < rows.stop)
            values[in_band] = band[row[in_band] - rows.start, column[in_band]]
        return values / self._range

    def step_strengths(self, point_pairs: Floats) -> Floats:
        """Compute the strength of the step in u between each of (n, 2, 2) pairs of points.

        The channel with the highest step counts. The strength is 0 where a pixel is missing.
        """
        values = self.at(point_pairs)
        heights: Floats = np.nan_to_num(np.abs(values[:, 0] - values[:, 1]).max(axis=1))
        return heights / self._unit_step


def _lagged_differences(band: Floats) -> Floats:
    """Sample how much pixels `VARIATION_LAG` apart differ, in the channel that differs most."""
    rows = band[::VARIATION_STRIDE]
    right = rows[:, VARIATION_LAG::VARIATION_STRIDE]
    left = rows[:, :-VARIATION_LAG:VARIATION_STRIDE]
    differences: Floats = np.abs(right - left).max(axis=2).ravel()
    return differences
