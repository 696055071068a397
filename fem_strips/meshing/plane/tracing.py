"""The simplification of the borders between regions to an outline with few points.

The borders have about one element in each pixel. The algorithm of Douglas and Peucker thins them
out, and the remaining points then move so that each region has its area again. The corners, notches
and slits of a user's own mesh stay.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.geometry.curves.segments import douglas_peucker
from fem_strips.geometry.edge_lists import pair_keys, paths
from fem_strips.geometry.touching import TOUCH_TOLERANCE, feet_on, group_close_points, split_edges
from fem_strips.meshing.plane.outline import BORDER, CRACK, OUTER, SLIT, TINY, Outline
from fem_strips.regions.borders import FIELD_BOUNDARY_TOLERANCE, Borders
from fem_strips.regions.polygons import polygon_measures
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A curve may move by this fraction of the mesh size.
RELATIVE_TOLERANCE = 0.05
# The bounds on that distance, in pixels or mesh sizes, whichever is less.
MIN_TOLERANCE = 0.1
MAX_TOLERANCE = 0.5
# The curves round a small region move by at most this fraction of the square root of its area.
SMALL_REGION_TOLERANCE = 0.04
# A greater `Outline.boundary_turns` makes a corner, which stays. This is a turn by 50°.
MIN_CORNER_TURN = 0.85
# Up to this `Outline.boundary_turns`, the boundary counts as straight.
MAX_STRAIGHT_TURN = 1e-7
# Where the boundary of a user's mesh comes within so many of its cells of itself, no bend is lost.
NOTCH_WIDTH = 0.5

# The kind of the edge after the last point of a polyline, where there is none.
_NO_EDGE = -1


class _Polylines(NamedTuple):
    """Polylines, one after another, with a row for each of their points."""

    nodes: Ints  # The row of `Outline.points`.
    kinds: Ints  # The kind of the edge that follows, or `_NO_EDGE`.
    tolerances: Floats  # How far that edge may move.


def trace_outline(
    borders: Borders,
    size: float,
    is_wanted: Bools,
    *,
    required_points: Floats,
    all_are_cracks: bool,
) -> Outline:
    """Make a simplified outline of the whole boundary, and of the curves at the wanted regions.

    The boundary is that of the domain, with its holes. The curves are the borders inside it.

    Args:
        borders: The whole borders of the regions.
        size: The side of a cell along the curves.
        is_wanted: For each label from 0, whether its region is to be meshed.
        required_points: (n, 2) positions on the boundary. The point nearest to each stays.
        all_are_cracks: Whether a curve between two wanted regions counts as a crack too.
    """
    right, left = borders.sides.T
    is_outer = np.minimum(left, right) == 0
    is_curve = ~is_outer & (is_wanted[left] | is_wanted[right])
    is_crack = left == right
    if all_are_cracks:
        is_crack |= is_wanted[left] & is_wanted[right]

    boundary, stand_in = _weld_slits(borders.points, borders.elements[is_outer])
    curve_edges = stand_in[borders.elements[is_curve]]
    curve_kinds = np.where(is_crack[is_curve], CRACK, BORDER)
    outline = Outline(
        borders.points,
        edges=np.concatenate([curve_edges, boundary.edges]),
        kinds=np.append(curve_kinds, boundary.kinds),
        pins=_choose_pins(boundary, borders, required_points),
    )

    unit = min(borders.unit, size)
    max_shift = np.clip(RELATIVE_TOLERANCE * size, MIN_TOLERANCE * unit, MAX_TOLERANCE * unit)
    curve_tolerances = _element_tolerances(borders, max_shift)[is_curve]
    boundary_tolerances = np.full(len(boundary.edges), borders.boundary_tolerance * borders.unit)
    return _simplify(outline, np.append(curve_tolerances, boundary_tolerances), max_shift)


def _element_tolerances(borders: Borders, max_shift: float) -> Floats:
    """Return how far each element may move: by `max_shift`, or less beside a small region."""
    area_of_label = np.append(np.inf, np.abs(polygon_measures(borders).volume))
    smaller_area = area_of_label[borders.sides].min(axis=1)
    tolerances: Floats = SMALL_REGION_TOLERANCE * np.sqrt(smaller_area)
    return tolerances.clip(MIN_TOLERANCE * max_shift, max_shift)


def _weld_slits(points: Floats, edges: Ints) -> tuple[Outline, Ints]:
    """Merge the two faces of each slit into one curve, which is cut open in the finished mesh.

    A slit is a notch of no width in the outer boundary, as a user's own mesh may have.

    Args:
        points: The points of all borders.
        edges: The (n, 2) elements of the boundary.

    Returns:
        The boundary with edges of the kinds `SLIT` and `OUTER`, and for each point the one that
        stands in for it there. Most points stand for themselves.
    """
    stand_in, kept = _merge_close_points(Outline(points, edges, np.full(len(edges), OUTER)))
    row_in_kept = np.empty(len(points), int)
    row_in_kept[kept] = np.arange(len(kept))
    edges = row_in_kept[stand_in[edges]]
    edges = edges[edges[:, 0] != edges[:, 1]]

    # The nodes of the two faces need not lie opposite each other, so each gets those of the other.
    feet = feet_on(points[kept], edges)
    edges, _ = split_edges(points[kept], edges, feet.edge[feet.touches], feet.point[feet.touches])
    edges = kept[edges]

    _, first_copy, copies = np.unique(pair_keys(edges), return_index=True, return_counts=True)
    kinds = np.where(copies % 2 == 0, SLIT, OUTER)
    return Outline(points, edges[first_copy], kinds), stand_in


def _merge_close_points(boundary: Outline) -> tuple[Ints, Ints]:
    """Merge the points of the boundary that are far closer together than their edges are long.

    Returns:
        For each point, the one that stands in for it. Then the boundary's points that remain.
    """
    longest_at_point = np.zeros(len(boundary.points))
    np.maximum.at(longest_at_point, boundary.edges, boundary.lengths[:, None])

    # The first point of each group stays, so the sharpest corners come first.
    nodes = np.unique(boundary.edges)
    turns = boundary.boundary_turns()[nodes].round(3)
    nodes = nodes[np.argsort(-turns, kind="stable")]
    groups = group_close_points(boundary.points[nodes], TOUCH_TOLERANCE * longest_at_point[nodes])
    _, first_of_group = np.unique(groups, return_index=True)
    kept = nodes[first_of_group]

    stand_in = np.arange(len(boundary.points))
    stand_in[nodes] = kept[groups]
    return stand_in, kept


def _choose_pins(boundary: Outline, borders: Borders, required_points: Floats) -> Floats:
    """Return the positions of the points on the boundary that must stay.

    These are its corners, and the point nearest to each of the `required_points`. On a user's own
    mesh they are also all bends along slits and narrow notches, whose faces might otherwise cross.
    """
    turns = boundary.boundary_turns()
    is_pinned = turns > MIN_CORNER_TURN

    nodes = np.unique(boundary.edges)
    _, nearest = KDTree(boundary.points[nodes]).query(required_points)
    is_pinned[nodes[nearest]] = True

    is_users_mesh = borders.boundary_tolerance <= FIELD_BOUNDARY_TOLERANCE
    if is_users_mesh:
        bends = np.flatnonzero(turns > MAX_STRAIGHT_TURN)
        is_pinned[_points_in_notches(boundary, bends, NOTCH_WIDTH * borders.unit)] = True
    return boundary.points[is_pinned]


def _points_in_notches(boundary: Outline, candidates: Ints, width: float) -> Ints:
    """Find the `candidates` that lie on a slit, or within `width` of an edge not their own."""
    tree = shapely.STRtree(shapely.linestrings(boundary.points[boundary.edges]))
    row, edge = tree.query(shapely.points(boundary.points[candidates]), "dwithin", width)
    point = candidates[row]
    is_foreign = (boundary.edges[edge] != point[:, None]).all(axis=1)
    on_slits = np.intersect1d(candidates, boundary.edges[boundary.kinds == SLIT])
    return np.append(point[is_foreign], on_slits)


def _simplify(outline: Outline, tolerances: Floats, max_shift: float) -> Outline:
    """Replace runs of edges with chords, and move their ends so that the regions keep their areas.

    Args:
        outline: Its pins and junctions stay, as do the points at which the kind of edge changes.
        tolerances: For each edge, how far a chord that starts with it may lie from the curve.
        max_shift: How far a point may be moved to restore an area.
    """
    nodes, kinds, tolerances = _chain_edges(outline, tolerances)
    positions = outline.points[nodes] - outline.points[0]  # Smaller numbers round less.
    is_fixed = kinds != np.roll(kinds, 1)  # This includes both ends of each polyline.
    kept = np.flatnonzero(douglas_peucker(positions, is_fixed, tolerances))

    may_move = ~is_fixed[kept] & (kinds[kept] == BORDER)
    points = outline.points.copy()
    shifts = _area_restoring_shifts(positions, kept, may_move, max_shift)
    np.add.at(points, nodes[kept[1:-1]], shifts)

    chords = np.column_stack([nodes[kept[:-1]], nodes[kept[1:]]])
    chord_kinds = kinds[kept[:-1]]
    is_edge = chord_kinds != _NO_EDGE
    return outline.rebuilt(points, chords[is_edge], chord_kinds[is_edge])


def _chain_edges(outline: Outline, tolerances: Floats) -> _Polylines:
    """Chain edges with these `tolerances` into polylines, which end at junctions and at pins."""
    entries, starts = paths(outline.edges, outline.is_pinned[: outline.edges.max() + 1])

    # The edge k has the ends 2k and 2k + 1, and a path lists the end by which it enters each.
    node_at_end = outline.edges.ravel()
    edge = entries // 2
    stops = starts[1:]
    last_exits = entries[stops - 1] ^ 1
    return _Polylines(
        nodes=np.insert(node_at_end[entries], stops, node_at_end[last_exits]),
        kinds=np.insert(outline.kinds[edge], stops, _NO_EDGE),
        tolerances=np.insert(tolerances[edge], stops, 0),
    )


def _area_restoring_shifts(
    positions: Floats, kept: Ints, may_move: Bools, max_shift: float
) -> Floats:
    """Compute shifts of a polyline's kept points, which win back the area that its chords lose.

    Args:
        positions: The (n, 2) points of the whole polyline.
        kept: The rising indices of the k points that remain, with the first and the last.
        may_move: Which of those may be shifted.
        max_shift: The greatest length of a shift.

    Returns:
        The (k − 2, 2) shifts of all kept points but the first and the last.
    """
    # Each chord's loss is shared among those of its two ends that may move.
    moving_ends = may_move[:-1].astype(int) + may_move[1:]
    area_per_end = _areas_cut_off(positions, kept) / np.maximum(moving_ends, 1)
    area_to_gain = area_per_end[:-1] + area_per_end[1:]

    # A point that moves by d across the line through its neighbours gains d × their distance / 2.
    chords = positions[kept[1:]] - positions[kept[:-1]]
    base = chords[:-1] + chords[1:]
    base_length = np.linalg.norm(base, axis=1) + TINY
    distance = (2 * area_to_gain / base_length).clip(-max_shift, max_shift) * may_move[1:-1]
    normal_to_right = base[:, ::-1] * [1, -1]
    shifts: Floats = (distance / base_length)[:, None] * normal_to_right
    return shifts


def _areas_cut_off(positions: Floats, kept: Ints) -> Floats:
    """Return the area between a polyline and each chord that joins two of its `kept` points.

    It is positive where the polyline runs to the right of the chord.
    """
    # The shoelace formula, with each chord's start as the origin for the segments that it replaces.
    origins = positions[kept[:-1].repeat(np.diff(kept))]
    x0, y0 = (positions[:-1] - origins).T
    x1, y1 = (positions[1:] - origins).T
    areas: Floats = np.add.reduceat(x0 * y1 - y0 * x1, kept[:-1]) / 2
    return areas
