"""The resampling between an image and the reduced copy that the option `scale` solves on.

An image is reduced by averaging over areas, and enlarged by linear interpolation. Both work on one
axis at a time, as a sparse matrix. A volume is never reduced.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fem_strips.grid.placement import Placement
from fem_strips.runtime.arrays import Array, Floats, Ints

# A resampled pixel is missing unless at least this much of its weight lies on pixels with data.
MIN_PRESENT_WEIGHT = 0.5

# SciPy's `csr_array`, which is imported only once an image is resampled.
type SparseMatrix = Any


@dataclass(frozen=True)
class Scaling:
    """The sizes of a grid and of its reduced copy, whose pixels cover the same area."""

    full: tuple[int, ...]
    reduced: tuple[int, ...]

    @classmethod
    def of(cls, size: tuple[int, ...], scale: float | None) -> "Scaling":
        """Check the user's `scale`, and reduce each axis by it, to no fewer than 2 pixels."""
        scale = 1.0 if scale is None else scale
        if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale <= 1:
            raise ValueError(f"scale must be greater than 0 and at most 1, not {scale!r}")
        reduced = tuple(max(round(length * scale), 2) for length in size)
        return cls(size, reduced)

    @property
    def is_identity(self) -> bool:
        """Whether the grid keeps its size."""
        return self.full == self.reduced

    @property
    def pixel(self) -> list[float]:
        """The width and the height of a reduced pixel, in original pixels."""
        by_axis = [full / reduced for full, reduced in zip(self.full, self.reduced, strict=True)]
        return by_axis[::-1]

    @property
    def placement(self) -> Placement:
        """The places of the reduced pixels in the original's (column, row)."""
        step = np.array(self.pixel)
        return Placement(self.reduced, step, offset=(step - 1) / 2)

    def to_full(self, strips: Array) -> Array:
        """Move strips or edge elements from the reduced grid to the original's coordinates."""
        return strips if self.is_identity else self.placement.strips(strips)

    def reduced_cells(self, axis: int) -> Ints:
        """Return for each of the original's cells along an axis the reduced cell at its middle."""
        # Cell i lies between the centres of pixels i and i + 1, so its middle is i + 1 from the
        # edge of the image.
        middles = np.arange(1, self.full[axis])
        reduced_positions = middles * self.reduced[axis] / self.full[axis] - 0.5
        last_cell = self.reduced[axis] - 2
        return reduced_positions.astype(int).clip(0, last_cell)

    def shrinking(self, axis: int, wanted: slice) -> tuple[SparseMatrix, slice]:
        """Build the matrix that averages original pixels into the `wanted` reduced ones.

        Returns:
            The matrix, and the original pixels along the axis that its columns stand for.
        """
        width = self.full[axis] / self.reduced[axis]
        starts = np.arange(wanted.start, wanted.stop)[:, None] * width
        pixels = np.floor(starts) + np.arange(int(width) + 2)  # All that a reduced one can touch.
        overlaps = np.minimum(pixels + 1, starts + width) - np.maximum(pixels, starts)
        weights = overlaps.clip(0) / width
        last_pixel = self.full[axis] - 1
        return _sparse_matrix(np.minimum(pixels, last_pixel), weights)

    def enlarging(self, axis: int, wanted: slice) -> tuple[SparseMatrix, slice]:
        """Build the matrix that interpolates reduced pixels at the `wanted` original ones.

        Returns:
            The matrix, and the reduced pixels along the axis that its columns stand for.
        """
        last_pixel = self.reduced[axis] - 1
        centres = np.arange(wanted.start, wanted.stop) + 0.5
        positions = centres * self.reduced[axis] / self.full[axis] - 0.5
        positions = positions.clip(0, last_pixel)[:, None]
        pixels = np.minimum(np.floor(positions), last_pixel - 1) + np.arange(2)
        weights = 1 - np.abs(pixels - positions)
        return _sparse_matrix(pixels, weights)


def _sparse_matrix(pixels: Array, weights: Floats) -> tuple[SparseMatrix, slice]:
    """Build a matrix whose row i has `weights[i]` for `pixels[i]`.

    Returns:
        The matrix, and the range of pixels that its columns stand for.
    """
    from scipy.sparse import csr_array

    used = slice(int(pixels.min()), int(pixels.max()) + 1) if pixels.size else slice(0, 0)
    row_count, entries_per_row = pixels.shape
    row_starts = np.arange(row_count + 1) * entries_per_row
    columns = pixels.ravel().astype(int) - used.start
    shape = (row_count, used.stop - used.start)
    return csr_array((weights.ravel(), columns, row_starts), shape=shape), used


def resampled(values: Floats, down: SparseMatrix, across: SparseMatrix) -> Floats:
    """Resample an image from those of its pixels that have data. Where most have none, give NaN.

    Args:
        values: An array (rows, columns, channels).
        down: The matrix for axis 0, from `Scaling.shrinking` or `Scaling.enlarging`.
        across: The matrix for axis 1.
    """

    def weighted_sums(plane: Array) -> Floats:
        sums: Floats = (across @ (down @ plane).T).T
        return sums

    channel_count = values.shape[2]
    result = np.empty((down.shape[0], across.shape[0], channel_count))
    for channel in range(channel_count):
        plane = values[:, :, channel]
        has_data = np.isfinite(plane)
        totals = weighted_sums(np.where(has_data, plane, 0))
        weights = weighted_sums(has_data)
        weights[weights < MIN_PRESENT_WEIGHT] = np.nan
        result[:, :, channel] = totals / weights
    return result
