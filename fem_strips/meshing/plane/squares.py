"""`Squares`, the cells on one level of a quadtree."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats

# The corners of a square with the side 1 round the origin, anticlockwise.
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


class Squares(NamedTuple):
    """Squares of one size, whose sides run along the axes."""

    centres: Floats  # (n, 2)
    side: float

    @classmethod
    def covering(cls, box: Floats) -> "Squares":
        """Make the least square that covers a box, and begins at its least corner."""
        side = float(np.ptp(box, axis=0).max())
        return cls(box[:1] + side / 2, side)

    @property
    def corners(self) -> Floats:
        """The (n, 4, 2) corners of the squares, anticlockwise."""
        corners: Floats = self.centres[:, None] + self.side * _CORNERS
        return corners

    def selected(self, is_kept: Bools) -> "Squares":
        """Return the marked squares alone."""
        return Squares(self.centres[is_kept], self.side)

    def meeting(self, box: Floats) -> "Squares":
        """Return the squares that overlap the box with these least and greatest corners."""
        low, high = box
        reach = self.side / 2
        overlaps_along_axis = (self.centres > low - reach) & (self.centres < high + reach)
        return self.selected(overlaps_along_axis.all(axis=1))

    def quartered(self) -> "Squares":
        """Cut each square into four, which follow each other in the result."""
        centres = self.centres[:, None] + self.side / 2 * _CORNERS
        return Squares(centres.reshape(-1, 2), self.side / 2)
