"""Samples of the smoothed image u, which tell of borders where the search has found no curve."""

from typing import NamedTuple

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.tiles import Tile, Tiles
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.statistics import extremes, interpolated_quantile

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


class IntensityScale(NamedTuple):
    """What the intensities of a whole image are measured against."""

    value_range: float  # The greatest value less the least.
    unit_step: float  # The height of a step of the strength 1, as a fraction of that range.

    @classmethod
    def of(cls, comm: Comm, u: Source) -> "IntensityScale":
        """Measure the range and the background variation of a smoothed image. Collective."""
        band_extremes: list[float] = []
        band_differences: list[Floats] = [np.empty(0)]

        def measure(band: Tile) -> None:
            band_extremes.append(np.fmin.reduce(band.values, None))
            band_extremes.append(np.fmax.reduce(band.values, None))
            band_differences.append(_lagged_differences(band.values))

        Tiles.bands(comm, u).map(measure, u)
        low, high = extremes(comm, np.array(band_extremes))
        value_range = high - low if high > low else 1.0

        differences = np.concatenate(band_differences)
        known = differences[np.isfinite(differences)]
        variation = interpolated_quantile(comm, known, VARIATION_QUANTILE) / value_range
        return cls(value_range, UNIT_STEP_OF_RANGE + UNIT_STEP_OF_VARIATION * variation)


class Intensities(NamedTuple):
    """The values of a smoothed image in the window of a tile, divided by the image's range."""

    tile: Tile
    scale: IntensityScale

    def at(self, points: Floats) -> Floats:
        """Return the (..., channels) values of the pixels nearest to these (..., 2) points."""
        values = self.tile.values
        rows, columns, _ = values.shape
        nearest = np.rint(points).astype(int) - self.tile.origin
        nearest = nearest.clip(0, [columns - 1, rows - 1])
        sampled: Floats = values[nearest[..., 1], nearest[..., 0]]
        return sampled / self.scale.value_range

    def step_strengths(self, point_pairs: Floats) -> Floats:
        """Compute the strength of the step in u between each of (n, 2, 2) pairs of points.

        The channel with the highest step counts. The strength is 0 where a pixel is missing.
        """
        values = self.at(point_pairs)
        heights: Floats = np.nan_to_num(np.abs(values[:, 0] - values[:, 1]).max(axis=1))
        return heights / self.scale.unit_step


def _lagged_differences(band: Floats) -> Floats:
    """Sample how much pixels `VARIATION_LAG` apart differ, in the channel that differs most."""
    rows = band[::VARIATION_STRIDE]
    right = rows[:, VARIATION_LAG::VARIATION_STRIDE]
    left = rows[:, :-VARIATION_LAG:VARIATION_STRIDE]
    differences: Floats = np.abs(right - left).max(axis=2).ravel()
    return differences
