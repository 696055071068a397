"""The polylines and segments of a result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.polylines import split, trace
from fem_strips.geometry.segments import straight_pieces
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase

NO_WALLS = np.empty((0, 2, 2))


class LineLengths(NamedTuple):
    """The lengths that decide how edge pieces become lines."""

    cell_size: float
    gap: float  # The widest that is bridged.
    least_curve: float
    segment_tolerance: float
    least_segment: float


class Lines(NamedTuple):
    polylines: list[Floats]
    polyline_strengths: Floats
    segments: Floats
    segment_strengths: Floats

    def moved(self, move: Callable[[Floats], Floats]) -> "Lines":
        """The same after a change of coordinates, which acts on the last axis."""
        polylines = [move(points) for points in self.polylines]
        return self._replace(polylines=polylines, segments=move(self.segments))


@phase("contours")
def lines_of(pieces: Array, lengths: LineLengths, walls: Floats = NO_WALLS) -> Lines:
    """The lines through the edge pieces of all ranks, in whatever order those come."""
    cell_size, gap, least_curve, tolerance, least_segment = lengths
    pieces = pieces[pieces["covered"]]
    if len(pieces) == 0:
        return Lines([], np.empty(0), np.empty((0, 2, 2)), np.empty(0))
    pieces = pieces[np.lexsort([np.rint(pieces[axis] * 16 / cell_size) for axis in "xy"])]
    curves = trace(pieces, gap, least_curve, walls)
    return Lines(*split(curves), *straight_pieces(curves, tolerance, least_segment, gap))
