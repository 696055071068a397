"""The polylines and segments of a result, from the edge elements that its search has found.

This module chooses the steps that suit each feature. The steps themselves are in `curves`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.curves.collinear import merge_collinear
from fem_strips.geometry.curves.curve import Curve, median_widths, split_at_junctions
from fem_strips.geometry.curves.direction import with_higher_side_left
from fem_strips.geometry.curves.segments import fit_segments
from fem_strips.geometry.curves.straight_lines import (
    merge_flanks,
    sample_segments,
    snapped_segments,
)
from fem_strips.geometry.curves.tracing import trace_curves
from fem_strips.geometry.strips import sort_by_position
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import timed

# The gap, in cells, that a thin line may always cross. Where f stays dark (or bright) beyond an
# end, the scale of its edge element allows more.
THIN_LINE_GAP = 3.0
# Thin lines cross more often than they turn, so their bridges pay so many times as much for turns.
THIN_TURN_PENALTY = 4.0

_NO_BOUNDARY = np.empty((0, 2, 2))


class LineLengths(NamedTuple):
    """The lengths that decide how edge elements become lines."""

    cell_size: float
    gap: float  # The widest gap that is bridged.
    min_curve_length: float  # Shorter curves are dropped.
    segment_tolerance: float  # How far a curve may stray from its segment.
    min_segment_length: float  # Shorter segments are dropped.


class Lines(NamedTuple):
    """The curves of a result, both as polylines between junctions and as straight segments."""

    polylines: list[Floats]  # Each has the shape (points, 2).
    polyline_strengths: Floats
    segments: Floats  # (n, 2, 2): the two ends of each.
    segment_strengths: Floats
    polyline_widths: Floats | None = None  # Only thin lines have widths.

    def moved(self, move: Callable[[Floats], Floats]) -> "Lines":
        """Return these lines after the affine map `move`, which acts on an array's last axis.

        If it mirrors them, the polylines are reversed, so that each keeps its left side.
        """
        area_ratio = np.linalg.det(move(np.eye(2)) - move(np.zeros(2)))
        direction = 1 if area_ratio > 0 else -1
        polylines = [move(points[::direction]) for points in self.polylines]
        widths = self.polyline_widths
        if widths is not None:
            # A line's area, which is its width times its length, changes as every area does.
            areas = widths * abs(area_ratio) * _arc_lengths(self.polylines)
            widths = areas / _arc_lengths(polylines)
        segments = move(self.segments)
        return self._replace(polylines=polylines, segments=segments, polyline_widths=widths)


@timed("contours")
def lines_of(
    edgels: Array,
    lengths: LineLengths,
    boundary: Floats = _NO_BOUNDARY,
    feature: str = "edges",
    *,
    are_smooth: bool = False,
) -> Lines:
    """Turn edge elements into polylines and segments. Not collective.

    Args:
        edgels: The EDGEL records of all ranks, in any order. Only those under a strip count.
        lengths: The gaps to bridge, and the least lengths to keep.
        boundary: The (n, 2, 2) facets of the outer boundary. Lines that end near it go on to it.
        feature: What was searched for: "edges", "straight", or else thin lines.
        are_smooth: Whether edges keep bending on their way to the boundary.
    """
    edgels = sort_by_position(edgels[edgels["covered"]], lengths.cell_size)
    if feature == "edges":
        return _edge_lines(edgels, lengths, boundary, are_smooth=are_smooth)
    if feature == "straight":
        return _straight_lines(edgels, lengths.cell_size, boundary)
    return _thin_lines(edgels, lengths, boundary)


def with_segments(polylines: list[Floats], strengths: Floats, lengths: LineLengths) -> Lines:
    """Complete finished polylines, each with one strength, by fitting segments to them."""
    curves = [
        Curve(
            points=points,
            strengths=np.full(len(points), strength),
            widths=np.zeros(len(points)),
            junctions=np.empty(0, int),
        )
        for points, strength in zip(polylines, strengths, strict=True)
    ]
    segments, segment_strengths = _segments_of(curves, lengths)
    return Lines(polylines, strengths, segments, segment_strengths)


def no_lines() -> Lines:
    """Return the empty lines of a three-dimensional result, which has surfaces instead."""
    return Lines(
        polylines=[],
        polyline_strengths=np.empty(0),
        segments=np.empty((0, 2, 3)),
        segment_strengths=np.empty(0),
    )


def _edge_lines(
    edgels: Array, lengths: LineLengths, boundary: Floats, *, are_smooth: bool
) -> Lines:
    """Trace edges, and fit segments to them."""
    curves = trace_curves(
        edgels, lengths.gap, lengths.min_curve_length, boundary, are_smooth=are_smooth
    )
    polylines, polyline_strengths = split_at_junctions(curves)
    polylines = with_higher_side_left(polylines, edgels)
    segments, segment_strengths = _segments_of(curves, lengths)
    return Lines(polylines, polyline_strengths, segments, segment_strengths)


def _straight_lines(edgels: Array, cell_size: float, boundary: Floats) -> Lines:
    """Make one segment, and one polyline along it, of each long edge element."""
    edgels = merge_flanks(edgels, cell_size)
    segments = snapped_segments(edgels, cell_size, boundary)
    has_higher_side_right = edgels["rise"] < 0
    segments[has_higher_side_right] = segments[has_higher_side_right, ::-1]
    polylines = sample_segments(segments, cell_size * edgels["scale"])
    strengths = edgels["strength"].astype(float)
    return Lines(polylines, strengths, segments, strengths.copy())


def _thin_lines(edgels: Array, lengths: LineLengths, boundary: Floats) -> Lines:
    """Trace dark or bright lines, mend their junctions, and fit segments to them."""
    # These modules load Shapely and SciPy's trees, which are slow to import.
    from fem_strips.geometry.curves.branches import prune_branches
    from fem_strips.geometry.curves.junctions import join_at_crossings, sharpen_junctions

    curves = trace_curves(
        edgels,
        max_gap=THIN_LINE_GAP * lengths.cell_size,
        min_length=2 * lengths.min_curve_length,
        boundary=boundary,
        turn_penalty=THIN_TURN_PENALTY,
    )
    curves = join_at_crossings(curves)
    curves = prune_branches(curves)
    curves = sharpen_junctions(curves)
    polylines, polyline_strengths = split_at_junctions(curves)
    segments, segment_strengths = _segments_of(curves, lengths)
    segments, segment_strengths = merge_collinear(
        segments, segment_strengths, lengths.segment_tolerance, lengths.gap
    )
    return Lines(polylines, polyline_strengths, segments, segment_strengths, median_widths(curves))


def _segments_of(curves: list[Curve], lengths: LineLengths) -> tuple[Floats, Floats]:
    """Return (n, 2, 2) segments along the curves' straight parts, and the strength of each."""
    return fit_segments(curves, lengths.segment_tolerance, lengths.min_segment_length, lengths.gap)


def _arc_lengths(polylines: list[Floats]) -> Floats:
    return np.array([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in polylines])
