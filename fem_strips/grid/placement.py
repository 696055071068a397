"""Where the pixels of an image lie in physical space."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_strips.runtime.arrays import Array, Floats


@dataclass(frozen=True)
class Placement:
    """Pixel (row, column) lies at `offset + step * (column, row)`."""

    size: tuple[int, ...]  # Rows and columns.
    step: Floats
    offset: Floats

    @classmethod
    def of(cls, size: tuple[int, ...], pixel_size: Any, origin: Any, y_up: bool) -> "Placement":
        """`origin` is the centre of the first pixel in the top row, or with `y_up` in the last."""
        step, offset = np.array(pixel_size, float), np.array(origin, float)
        if step.shape not in ((), (2,)) or not ((step > 0) & np.isfinite(step)).all():
            raise ValueError(f"pixel_size must be one or two positive numbers, not {pixel_size!r}")
        if offset.shape != (2,) or not np.isfinite(offset).all():
            raise ValueError(f"origin must be two finite numbers, x and y, not {origin!r}")
        step = step * np.ones(2)
        if y_up:
            offset[1] += step[1] * (size[0] - 1)
            step[1] *= -1
        return cls(size, step, offset)

    def then(self, other: "Placement") -> "Placement":
        return Placement(self.size, self.step * other.step, other.points(self.offset))

    @property
    def pixel(self) -> float:
        """The side of a square with the area of one."""
        return float(np.abs(self.step).prod() ** 0.5)

    def points(self, pixels: Floats) -> Floats:
        """From (column, row) on the last axis to (x, y)."""
        return self.offset + self.step * pixels

    def pixels(self, points: Floats) -> Floats:
        return (points - self.offset) / self.step

    def strips(self, strips: Array) -> Array:
        """Strips or edgels at their new places and angles."""
        moved = strips.copy()
        for axis, name in enumerate("xy"):
            moved[name] = self.offset[axis] + self.step[axis] * strips[name]
        run, rise = self.step[0] * np.cos(strips["angle"]), self.step[1] * np.sin(strips["angle"])
        moved["angle"] = np.arctan2(rise, run) % np.pi % np.pi  # The first can round up to π.
        if "half_length" in (strips.dtype.names or ()):
            moved["half_length"] *= np.hypot(run, rise)
        return moved
