"""The places of an image's pixels in physical space, given their size and an origin."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_strips.runtime.arrays import Array, Floats


@dataclass(frozen=True)
class Placement:
    """The map that puts the centre of a pixel at (x, y) = `offset + step * (column, row)`."""

    size: tuple[int, ...]  # The numbers of rows and columns.
    step: Floats  # In x and y. The second is negative if y points up.
    offset: Floats

    @classmethod
    def of(cls, size: tuple[int, ...], pixel_size: Any, origin: Any, y_up: bool) -> "Placement":
        """Check a user's arguments, and place an image by them.

        Args:
            size: The numbers of rows and columns.
            pixel_size: The side of a pixel, or its width and its height.
            origin: The (x, y) of the centre of the top left pixel, or with `y_up` the bottom left.
            y_up: Whether y grows toward the top row.
        """
        step = np.array(pixel_size, float)
        offset = np.array(origin, float)
        are_lengths = (step > 0) & np.isfinite(step)
        if step.shape not in ((), (2,)) or not are_lengths.all():
            raise ValueError(f"pixel_size must be one or two positive numbers, not {pixel_size!r}")
        if offset.shape != (2,) or not np.isfinite(offset).all():
            raise ValueError(f"origin must be two finite numbers, x and y, not {origin!r}")

        step = np.full(2, step)
        if y_up:
            last_row = size[0] - 1
            offset[1] += step[1] * last_row
            step[1] *= -1
        return cls(size, step, offset)

    def then(self, other: "Placement") -> "Placement":
        """Compose two placements, so that `other` takes this one's (x, y) for its (column, row)."""
        return Placement(self.size, self.step * other.step, other.points(self.offset))

    @property
    def pixel(self) -> float:
        """The side of a square that has the area of a pixel."""
        area = np.abs(self.step).prod()
        return float(area**0.5)

    def points(self, pixels: Floats) -> Floats:
        """Convert (column, row) on the last axis to (x, y)."""
        return self.offset + self.step * pixels

    def pixels(self, points: Floats) -> Floats:
        """Convert (x, y) on the last axis to (column, row)."""
        return (points - self.offset) / self.step

    def strips(self, strips: Array) -> Array:
        """Copy records of strips or edge elements from pixel coordinates to physical ones."""
        moved = strips.copy()
        for axis, name in enumerate("xy"):
            moved[name] = self.offset[axis] + self.step[axis] * strips[name]

        tangent_x = self.step[0] * np.cos(strips["angle"])
        tangent_y = self.step[1] * np.sin(strips["angle"])
        # The first remainder can round up to π, which the second takes to 0.
        moved["angle"] = np.arctan2(tangent_y, tangent_x) % np.pi % np.pi
        if "half_length" in (strips.dtype.names or ()):
            moved["half_length"] *= np.hypot(tangent_x, tangent_y)
        return moved
