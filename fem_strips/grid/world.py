"""The map from a result's coordinates to those of the scanner or the map, for the option `world`.

It is made from what the file has stated, as a result's `reading` keeps it.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from fem_strips.grid.declared import ASSUMED, GIVEN
from fem_strips.grid.placement import Placement
from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Floats, Ints

_NEEDS_METADATA = "world needs a file that states its size or its place"


@dataclass(frozen=True)
class World:
    """An affine map to world coordinates, from coordinates that already have the true lengths."""

    matrix: Floats  # (d, d + 1), with the translation in the last column.

    @classmethod
    def of_volume(
        cls, reading: dict[str, Any], spacing: tuple[float, ...], spacing_source: str | None
    ) -> "World":
        """Return the map to a scanner's coordinates, or raise a ValueError if too little is known.

        If the file states its spacing but no place, the map is the identity.

        Args:
            reading: The result's `reading`.
            spacing: The distances between slices, rows and columns.
            spacing_source: The words for where the spacing comes from, if the result has them.
        """
        if spacing_source is None:
            raise ValueError(
                f"{_NEEDS_METADATA}, and an earlier release saved this result without it"
            )
        if ASSUMED in spacing_source:
            raise ValueError(
                f"{_NEEDS_METADATA}, but the spacing is {spacing_source}; "
                "leave world out, and give the spacing"
            )
        if "transform" in reading:
            # The file's transform takes indices, and a result has them multiplied by the spacing.
            from_indices = np.array(reading["transform"])
            return cls(from_indices / [*spacing[::-1], 1])
        if spacing_source == GIVEN:
            raise ValueError(f"{_NEEDS_METADATA}; the spacing that was given applies without it")
        return cls(np.eye(3, 4))

    @classmethod
    def of_source(cls, volume: Source) -> "World":
        """Return the map for an open volume, or raise a ValueError if it states too little."""
        return cls.of_volume(volume.declared.facts(), volume.spacing or (), volume.spacing_source)

    @classmethod
    def scaling(cls, steps: Floats, origin: Floats) -> "World":
        """Return the map that multiplies each coordinate by its step, and adds the `origin`."""
        return cls(np.column_stack([np.diag(steps), origin]))

    def then(self, other: "World") -> "World":
        """Compose two maps, of which this one applies first."""
        linear_part = other._linear_part @ self._linear_part
        return World(np.column_stack([linear_part, other.points(self.matrix[:, -1])]))

    @property
    def is_mirror(self) -> bool:
        """Whether the map reverses the orientation of cells."""
        return bool(np.linalg.det(self._linear_part) < 0)

    def points(self, points: Floats) -> Floats:
        """Map points, with their coordinates on the last axis, to world coordinates."""
        return points @ self._linear_part.T + self.matrix[:, -1]

    @property
    def inverse(self) -> "World":
        """The map back from world coordinates."""
        linear_part = np.linalg.inv(self._linear_part)
        return World(np.column_stack([linear_part, -linear_part @ self.matrix[:, -1]]))

    @property
    def side_permutation(self) -> Ints:
        """For each side of the outer boundary, the side that it most nearly faces once mapped.

        The sides count from 0, in the order: least x, greatest x, least y, and so on.
        """
        directions = self._linear_part / np.linalg.norm(self._linear_part, axis=0)
        axes = list(range(len(directions)))

        def alignment(assignment: tuple[int, ...]) -> float:
            return float(np.abs(directions[assignment, axes]).sum())

        world_axes = np.array(max(permutations(axes), key=alignment))
        is_reversed = directions[world_axes, axes] < 0
        lower_sides = 2 * world_axes + is_reversed
        upper_sides = 2 * world_axes + ~is_reversed
        return np.column_stack([lower_sides, upper_sides]).ravel()

    @property
    def _linear_part(self) -> Floats:
        return self.matrix[:, :-1]


def place_in_world(
    size: tuple[int, ...],
    reading: dict[str, Any],
    pixel_size: Any = 1,
    origin: Any = (0, 0),
    y_up: bool = True,
) -> tuple[Placement, World | None]:
    """Place an image as its file says, or raise a ValueError if the user's arguments conflict.

    Args:
        size: The numbers of rows and columns.
        reading: The result's `reading`, which must have a pixel size.
        pixel_size: The user's argument, which must have been left at 1.
        origin: The user's argument. It must have been left at 0 for an image on a map.
        y_up: The user's argument. It does not apply to an image on a map.

    Returns:
        A placement that gives the pixels their true size. For an image on a map, also the `World`
        that then takes them there, which is never a mirror.
    """
    if "pixel_size" not in reading:
        raise ValueError(f"{_NEEDS_METADATA}, and this picture comes with neither")
    if np.any(np.not_equal(pixel_size, 1)):
        raise ValueError("world takes the pixel_size from the file, so give only one of them")
    if "transform" not in reading:
        return Placement.of(size, reading["pixel_size"], origin, y_up=y_up), None
    if np.any(origin):
        raise ValueError("world takes the origin from this file, so give only one of them")

    # If the transform is a mirror, the placement does the mirroring, by a negative step in y.
    from_indices = np.array(reading["transform"])
    orientation = np.sign(np.linalg.det(from_indices[:, :2]))
    step = reading["pixel_size"] * np.array([1, orientation])
    placement = Placement(size, step, offset=np.zeros(2))
    return placement, World(from_indices / [*step, 1])
