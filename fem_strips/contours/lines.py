"""The polylines and segments of a result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.arrays import Array, Floats
from fem_strips.contours.polylines import split, trace
from fem_strips.contours.segments import straight_pieces
from fem_strips.costs import phase
from fem_strips.model.options import Parameters


class Lines(NamedTuple):
    polylines: list[Floats]
    polyline_strengths: Floats
    segments: Floats
    segment_strengths: Floats

    def moved(self, move: Callable[[Floats], Floats]) -> "Lines":
        """The same after a change of coordinates, which acts on the last axis."""
        polylines = [move(points) for points in self.polylines]
        return self._replace(polylines=polylines, segments=move(self.segments))


NO_LINES = Lines([], np.empty(0), np.empty((0, 2, 2)), np.empty(0))


@phase("contours")
def lines_of(pieces: Array, p: Parameters) -> Lines:
    """The lines through the edge pieces of all ranks, in whatever order those come."""
    pieces = pieces[pieces["covered"]]
    if len(pieces) == 0:
        return NO_LINES._replace(polylines=[])
    pieces = pieces[np.lexsort([np.rint(pieces[axis] * 16 / p.cell_size) for axis in "xy"])]
    gap = 1.5 * p.epsilon + min(p.alpha**0.5, 2 * p.epsilon)  # Smoothing blurs junctions.
    curves = trace(pieces, gap, least_length=p.epsilon)
    return Lines(
        *split(curves), *straight_pieces(curves, p.segment_tolerance, p.segment_min_length, gap)
    )
