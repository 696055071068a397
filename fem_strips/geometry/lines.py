"""The polylines and segments of a result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.polylines import Curve, median_widths, split, trace
from fem_strips.geometry.segments import fitted_segments
from fem_strips.geometry.straight_lines import as_polylines, in_rows, whole_segments, without_twins
from fem_strips.geometry.strips import in_order
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase

NO_WALLS = np.empty((0, 2, 2))
# The gap, in cells, that a thin line may always cross. Where f stays deep beyond an end, the scale
# of its edgel allows more.
THIN_GAP = 3.0
CROSSING = 4.0  # Thin lines cross more often than they turn, so a bridge pays this much for turns.


class LineLengths(NamedTuple):
    """The lengths that decide how edgels become lines."""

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
    edgels: Array,
    lengths: LineLengths,
    walls: Floats = NO_WALLS,
    feature: str = "edges",
    are_smooth: bool = False,
) -> Lines:
    """The lines through the edgels of all ranks, in whatever order those come."""
    cell_size, gap, least_curve, tolerance, least_segment = lengths
    edgels = in_order(edgels[edgels["covered"]], cell_size)
    if feature == "straight":
        edgels = without_twins(edgels, cell_size)
        segments, strengths = whole_segments(edgels, cell_size, walls), edgels["strength"]
        polylines = as_polylines(segments, cell_size * edgels["scale"])
        return Lines(polylines, strengths.astype(float), segments, strengths.astype(float))
    if feature == "edges":
        curves = trace(edgels, gap, least_curve, walls, 1.0, are_smooth) if len(edgels) else []
        return Lines(*split(curves), *fitted_segments(curves, tolerance, least_segment, gap))
    # Only here, since Shapely and SciPy's trees are slow to import.
    from fem_strips.geometry.branches import tidied
    from fem_strips.geometry.junctions import joined_at_crossings, sharpened

    curves = (
        trace(edgels, THIN_GAP * cell_size, 2 * least_curve, walls, CROSSING) if len(edgels) else []
    )
    curves = sharpened(tidied(joined_at_crossings(curves)))
    segments, strengths = fitted_segments(curves, tolerance, least_segment, gap)
    return Lines(
        *split(curves), *in_rows(segments, strengths, tolerance, gap), median_widths(curves)
    )


def with_segments(polylines: list[Floats], strengths: Floats, lengths: LineLengths) -> Lines:
    curves = [
        Curve(points, np.full(len(points), strength), np.zeros(len(points)), np.empty(0, int))
        for points, strength in zip(polylines, strengths, strict=True)
    ]
    limits = lengths.segment_tolerance, lengths.least_segment, lengths.gap
    return Lines(polylines, strengths, *fitted_segments(curves, *limits))


def no_lines() -> Lines:
    """What a solid has."""
    return Lines([], np.empty(0), np.empty((0, 2, 3)), np.empty(0))


def _lengths(polylines: list[Floats]) -> Floats:
    return np.array([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in polylines])
