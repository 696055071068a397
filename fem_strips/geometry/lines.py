"""The polylines and segments of a result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.polylines import median_widths, split, trace
from fem_strips.geometry.segments import straight_pieces
from fem_strips.geometry.straight_lines import as_polylines, in_rows, whole_segments, without_twins
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase

NO_WALLS = np.empty((0, 2, 2))
# The gap, in cells, that a thin line may always cross. Where f stays deep beyond an end, the scale
# of its piece allows more.
THIN_GAP = 3.0
CROSSING = 4.0  # Thin lines cross more often than they turn, so a bridge pays this much for turns.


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
    polyline_widths: Floats | None = None  # Of thin lines.

    def moved(self, move: Callable[[Floats], Floats]) -> "Lines":
        """The same after an affine change of coordinates, which acts on the last axis."""
        polylines = [move(points) for points in self.polylines]
        widths = self.polyline_widths
        if widths is not None:  # A line's area changes as every area does.
            growth = abs(np.linalg.det(move(np.eye(2)) - move(np.zeros(2))))
            widths = widths * growth * _lengths(self.polylines) / _lengths(polylines)
        return self._replace(
            polylines=polylines, segments=move(self.segments), polyline_widths=widths
        )


@phase("contours")
def lines_of(
    pieces: Array, lengths: LineLengths, walls: Floats = NO_WALLS, feature: str = "edges"
) -> Lines:
    """The lines through the edge pieces of all ranks, in whatever order those come."""
    cell_size, gap, least_curve, tolerance, least_segment = lengths
    pieces = pieces[pieces["covered"]]
    pieces = pieces[np.lexsort([np.rint(pieces[axis] * 16 / cell_size) for axis in "xy"])]
    if feature == "straight":
        pieces = without_twins(pieces, cell_size)
        segments, strengths = whole_segments(pieces, cell_size, walls), pieces["strength"]
        polylines = as_polylines(segments, cell_size * pieces["scale"])
        return Lines(polylines, strengths.astype(float), segments, strengths.astype(float))
    if feature == "edges":
        curves = trace(pieces, gap, least_curve, walls) if len(pieces) else []
        return Lines(*split(curves), *straight_pieces(curves, tolerance, least_segment, gap))
    # Only here, since Shapely and SciPy's graphs are slow to import.
    from fem_strips.geometry.branches import tidied
    from fem_strips.geometry.junctions import joined_at_crossings, sharpened

    curves = (
        trace(pieces, THIN_GAP * cell_size, 2 * least_curve, walls, CROSSING) if len(pieces) else []
    )
    curves = sharpened(tidied(joined_at_crossings(curves)))
    segments, strengths = straight_pieces(curves, tolerance, least_segment, gap)
    return Lines(
        *split(curves), *in_rows(segments, strengths, tolerance, gap), median_widths(curves)
    )


def _lengths(polylines: list[Floats]) -> Floats:
    return np.array([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in polylines])
