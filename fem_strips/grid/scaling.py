"""Between an image and the reduced copy on which the solves run. A volume is never reduced."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fem_strips.grid.placement import Placement
from fem_strips.runtime.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class Scaling:
    full: tuple[int, ...]
    reduced: tuple[int, ...]

    @classmethod
    def of(cls, size: tuple[int, ...], scale: float | None) -> "Scaling":
        scale = 1.0 if scale is None else scale
        if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale <= 1:
            raise ValueError(f"scale must be greater than 0 and at most 1, not {scale!r}")
        return cls(size, tuple(max(round(length * scale), 2) for length in size))

    @property
    def is_identity(self) -> bool:
        return self.full == self.reduced

    @property
    def pixel(self) -> list[float]:
        """The width and height of a reduced pixel, in original ones."""
        return [full / reduced for full, reduced in zip(self.full, self.reduced, strict=True)][::-1]

    @property
    def placement(self) -> Placement:
        """Of the reduced pixels, in the original's coordinates."""
        step = np.array(self.pixel)
        return Placement(self.reduced, step, (step - 1) / 2)

    def to_full(self, strips: Array) -> Array:
        """Strips or edgels in the original's coordinates."""
        return strips if self.is_identity else self.placement.strips(strips)

    def reduced_cells(self, axis: int) -> Ints:
        """For each row (or column) of the original's cells, the reduced one at its middle."""
        at = np.arange(1, self.full[axis]) * self.reduced[axis] / self.full[axis] - 0.5
        return at.astype(int).clip(0, self.reduced[axis] - 2)

    def shrinking(self, axis: int, wanted: slice) -> tuple[Any, slice]:
        """The matrix that averages original pixels into the `wanted` ones, and which it reads."""
        factor = self.full[axis] / self.reduced[axis]
        start = np.arange(wanted.start, wanted.stop)[:, None] * factor
        pixels = np.floor(start) + np.arange(int(factor) + 2)
        covered = np.minimum(pixels + 1, start + factor) - np.maximum(pixels, start)
        return _matrix(np.minimum(pixels, self.full[axis] - 1), covered.clip(0) / factor)

    def enlarging(self, axis: int, wanted: slice) -> tuple[Any, slice]:
        """The matrix that interpolates the `wanted` original pixels, and which it reads."""
        last = self.reduced[axis] - 1
        at = (np.arange(wanted.start, wanted.stop) + 0.5) * (last + 1) / self.full[axis] - 0.5
        at = at.clip(0, last)[:, None]
        pixels = np.minimum(np.floor(at), last - 1) + np.arange(2)
        return _matrix(pixels, 1 - np.abs(pixels - at))


def _matrix(pixels: Array, weights: Floats) -> tuple[Any, slice]:
    from scipy.sparse import csr_array

    first, stop = (int(pixels.min()), int(pixels.max()) + 1) if pixels.size else (0, 0)
    starts = np.arange(len(pixels) + 1) * pixels.shape[1]
    entries = (weights.ravel(), pixels.ravel().astype(int) - first, starts)
    return csr_array(entries, shape=(len(pixels), stop - first)), slice(first, stop)


def resampled(values: Floats, down: Any, across: Any) -> Floats:
    """(rows, columns, channels) `values` through two such matrices; NaN where most were NaN."""
    result = np.empty((down.shape[0], across.shape[0], values.shape[2]))
    for k, channel in enumerate(np.moveaxis(values, 2, 0)):
        present = np.isfinite(channel)
        total, weight = (
            (across @ (down @ a).T).T for a in (np.where(present, channel, 0), present)
        )
        result[:, :, k] = total / np.where(weight >= 0.5, weight, np.nan)
    return result
