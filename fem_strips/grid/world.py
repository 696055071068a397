"""From a result's coordinates to those of the scanner or the map that its file speaks of."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from fem_strips.grid.declared import ASSUMED, GIVEN
from fem_strips.grid.placement import Placement
from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Floats, Ints

_UNSTATED = "world needs a file that states its size or its place"


@dataclass(frozen=True)
class World:
    matrix: Floats  # (d, d + 1), with the shift in the last column.

    @classmethod
    def of_volume(
        cls, reading: dict[str, Any], spacing: tuple[float, ...], spacing_source: str | None
    ) -> "World":
        """Raises a ValueError if the file states too little."""
        if spacing_source is None:
            raise ValueError(f"{_UNSTATED}, and an earlier release saved this result without it")
        if ASSUMED in spacing_source:
            raise ValueError(
                f"{_UNSTATED}, but the spacing is {spacing_source}; "
                "leave world out, and give the spacing"
            )
        if "transform" in reading:
            return cls(np.array(reading["transform"]) / [*spacing[::-1], 1])
        if spacing_source == GIVEN:
            raise ValueError(f"{_UNSTATED}; the spacing that was given applies without it")
        return cls(np.eye(3, 4))

    @classmethod
    def of_source(cls, volume: Source) -> "World":
        return cls.of_volume(volume.declared.facts(), volume.spacing or (), volume.spacing_source)

    @property
    def is_mirror(self) -> bool:
        return bool(np.linalg.det(self.matrix[:, :-1]) < 0)

    def points(self, points: Floats) -> Floats:
        return points @ self.matrix[:, :-1].T + self.matrix[:, -1]

    @property
    def walls(self) -> Ints:
        """The walls count from 0, at the least x. For each, the one that it comes nearest to."""
        axes = self.matrix[:, :-1] / np.linalg.norm(self.matrix[:, :-1], axis=0)
        own = np.arange(len(axes))
        nearest = np.array(max(permutations(own), key=lambda to: np.abs(axes[to, own]).sum()))
        is_reversed = axes[nearest, own] < 0
        walls: Ints = (2 * nearest[:, None] + (is_reversed[:, None] ^ [0, 1])).ravel()
        return walls


def placed_picture(
    size: tuple[int, ...],
    reading: dict[str, Any],
    pixel_size: Any = 1,
    origin: Any = (0, 0),
    y_up: bool = True,
) -> tuple[Placement, World | None]:
    """Pixels of their true size; and on a map, the motion that takes them there unmirrored."""
    if "pixel_size" not in reading:
        raise ValueError(f"{_UNSTATED}, and this picture comes with neither")
    if np.any(np.not_equal(pixel_size, 1)):
        raise ValueError("world takes the pixel_size from the file, so give only one of them")
    if "transform" not in reading:
        return Placement.of(size, reading["pixel_size"], origin, y_up), None
    if np.any(origin):
        raise ValueError("world takes the origin from this file, so give only one of them")
    transform = np.array(reading["transform"])
    step = reading["pixel_size"] * np.array([1, np.sign(np.linalg.det(transform[:, :2]))])
    return Placement(size, step, np.zeros(2)), World(transform / [*step, 1])
