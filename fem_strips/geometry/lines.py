"""The polylines and segments of a result, from the edge elements that its search has found.

A `Tracer` chooses the steps that suit each feature. The steps themselves are in `curves`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.curves import in_tiles
from fem_strips.geometry.curves.collinear import merge_collinear
from fem_strips.geometry.curves.curve import NO_JUNCTIONS, Curve, branches_of, mean_of_each
from fem_strips.geometry.curves.segments import fit_segments
from fem_strips.geometry.curves.straight_lines import (
    merge_flanks,
    reach_of_neighbours,
    sample_segments,
    snapped_segments,
)
from fem_strips.geometry.curves.tracing import LINK_REACH, trace_curves
from fem_strips.geometry.strips import positions, sort_by_position, sorting_keys
from fem_strips.grid.tiles import Tiles
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.communicator import SERIAL, Comm
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.halo import with_nearby
from fem_strips.runtime.mpi.sorting import global_sort
from fem_strips.runtime.mpi.statistics import extremes

# The gap, in cells, that a thin line may always cross. Where f stays dark (or bright) beyond an
# end, the scale of its edge element allows more.
THIN_LINE_GAP = 3.0
# Thin lines cross more often than they turn, so their bridges pay so many times as much for turns.
THIN_TURN_PENALTY = 4.0

# A tile's margin is as wide as so many gaps and so many links together, each at its longest. That
# is about how far one step of the tracing after another can pass a change on.
MARGIN_GAPS = 4
MARGIN_LINKS = 8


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


@dataclass(frozen=True)
class Tracer:
    """Turns the edge elements that lie under strips into lines.

    Attributes:
        lengths: The gaps to bridge, and the least lengths to keep.
        boundary: The (n, 2, 2) facets of the outer boundary. Lines that end near it go on to it.
        feature: What was searched for: "edges", "straight", or else thin lines.
        are_smooth: Whether edges keep bending on their way to the boundary.
        image_shape: The rows and columns of an image, which is traced in tiles if it is large. A
            field has none, and is traced whole.
    """

    lengths: LineLengths
    boundary: Floats
    feature: str = "edges"
    are_smooth: bool = False
    image_shape: tuple[int, ...] | None = None

    @timed("contours")
    def lines(self, edgels: Array) -> Lines:
        """Make all polylines and segments, from all EDGEL records in any order. Not collective."""
        if self.feature == "straight":
            return self._straight_lines(SERIAL, edgels)
        curves = self._curves(SERIAL, edgels)
        segments, strengths = _segments_of(curves, self.lengths)
        if self._traces_thin_lines:
            tolerance = self.lengths.segment_tolerance
            segments, strengths = merge_collinear(segments, strengths, tolerance, self.lengths.gap)
        return self._polylines_of(curves)._replace(segments=segments, segment_strengths=strengths)

    @timed("contours")
    def own_polylines(self, comm: Comm, edgels: Array) -> Lines:
        """Share the making of an image's polylines, given this rank's EDGEL records. Collective.

        Returns:
            Some of the polylines of `lines`, which follow those of the rank before. No segments are
            fitted to them.
        """
        if self.feature == "straight":
            return self._straight_lines(comm, edgels)
        curves = self._curves(comm, edgels)
        with failing_together(comm):
            return self._polylines_of(curves)

    @property
    def _traces_thin_lines(self) -> bool:
        return self.feature not in ("edges", "straight")

    @property
    def _gap(self) -> float:
        """The widest gap that tracing bridges, before an edge element's scale widens it."""
        if self._traces_thin_lines:
            return THIN_LINE_GAP * self.lengths.cell_size
        return self.lengths.gap

    def _curves(self, comm: Comm, edgels: Array) -> list[Curve]:
        """Trace this rank's share of the curves of edges or of thin lines. Collective."""
        trace = self._trace_thin_lines if self._traces_thin_lines else self._trace_edges
        shape = self.image_shape
        if comm.size == 1 and (shape is None or max(shape) <= in_tiles.MAX_TILE_SIDE):
            return trace(edgels)
        assert shape is not None
        _, longest_gap = extremes(comm, np.maximum(self._gap * edgels["scale"], edgels["width"]))
        _, longest_link = extremes(comm, LINK_REACH * edgels["half_length"])
        margin = math.ceil(MARGIN_GAPS * longest_gap + MARGIN_LINKS * longest_link)
        tiles = Tiles.squares(comm, shape, in_tiles.MAX_TILE_SIDE, margin)
        return in_tiles.trace_in_tiles(tiles, edgels, trace)

    def _trace_edges(self, edgels: Array) -> list[Curve]:
        return trace_curves(
            sort_by_position(edgels, self.lengths.cell_size),
            max_gap=self._gap,
            min_length=self.lengths.min_curve_length,
            boundary=self.boundary,
            are_smooth=self.are_smooth,
        )

    def _trace_thin_lines(self, edgels: Array) -> list[Curve]:
        """Trace dark or bright lines, and mend their junctions."""
        # These modules load Shapely and SciPy's trees, which are slow to import.
        from fem_strips.geometry.curves.branches import prune_branches
        from fem_strips.geometry.curves.junctions import join_at_crossings, sharpen_junctions

        curves = trace_curves(
            sort_by_position(edgels, self.lengths.cell_size),
            max_gap=self._gap,
            min_length=2 * self.lengths.min_curve_length,
            boundary=self.boundary,
            turn_penalty=THIN_TURN_PENALTY,
        )
        curves = join_at_crossings(curves)
        curves = prune_branches(curves)
        return sharpen_junctions(curves)

    def _polylines_of(self, curves: list[Curve]) -> Lines:
        """Split curves at their junctions. Edges are turned to have the higher u on their left."""
        branches = branches_of(curves)
        polylines = [branch.points for branch in branches]
        widths = None
        if self._traces_thin_lines:
            widths = np.array([branch.median_width for branch in branches], float)
        else:
            rises = mean_of_each([branch.rises for branch in branches])
            for k in np.flatnonzero(rises < 0):
                polylines[k] = polylines[k][::-1]
        return Lines(
            polylines=[points.copy() for points in polylines],
            polyline_strengths=mean_of_each([branch.strengths for branch in branches]),
            segments=np.empty((0, 2, 2)),
            segment_strengths=np.empty(0),
            polyline_widths=widths,
        )

    def _straight_lines(self, comm: Comm, edgels: Array) -> Lines:
        """Make one segment, and one polyline along it, of each long edge element. Collective.

        Each rank makes those in a band of the picture, for which it also looks at those nearby.
        """
        cell_size = self.lengths.cell_size
        own = global_sort(comm, sorting_keys(edgels, cell_size), edgels)
        _, reach = extremes(comm, reach_of_neighbours(own, cell_size))
        edgels = with_nearby(comm, own, positions(own), reach, around=positions(own))
        with failing_together(comm):
            order = argsort_rows(sorting_keys(edgels, cell_size))
            edgels, is_kept = merge_flanks(edgels[order], cell_size)
            is_own = order[is_kept] < len(own)
            segments = snapped_segments(edgels, cell_size, self.boundary)[is_own]
            edgels = edgels[is_own]

            has_higher_side_right = edgels["rise"] < 0
            segments[has_higher_side_right] = segments[has_higher_side_right, ::-1]
            polylines = sample_segments(segments, cell_size * edgels["scale"])
            strengths = edgels["strength"].astype(float)
            return Lines(polylines, strengths, segments, strengths.copy())


def with_segments(polylines: list[Floats], strengths: Floats, lengths: LineLengths) -> Lines:
    """Complete finished polylines, each with one strength, by fitting segments to them."""
    curves = [
        Curve(
            points=points,
            strengths=np.full(len(points), strength),
            widths=np.zeros(len(points)),
            rises=np.zeros(len(points)),
            junctions=NO_JUNCTIONS,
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


def _segments_of(curves: list[Curve], lengths: LineLengths) -> tuple[Floats, Floats]:
    """Return (n, 2, 2) segments along the curves' straight parts, and the strength of each."""
    return fit_segments(curves, lengths.segment_tolerance, lengths.min_segment_length, lengths.gap)


def _arc_lengths(polylines: list[Floats]) -> Floats:
    return np.array([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in polylines])
