"""The simplification of the borders between regions to an outline with few points.

The borders have about one element in each pixel. The algorithm of Douglas and Peucker thins them
out, and the remaining points then move so that each region has its area again. The corners, notches
and slits of a user's own mesh stay, and so do as many points as keep the curves from meeting.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.geometry.curves.segments import douglas_peucker
from fem_strips.geometry.edge_lists import pair_keys, paths
from fem_strips.geometry.touching import TOUCH_TOLERANCE, feet_on, group_close_points, split_edges
from fem_strips.meshing.plane.collisions import are_repeated, encounters, may_collide
from fem_strips.meshing.plane.outline import BORDER, CRACK, OUTER, SLIT, TINY, Outline
from fem_strips.regions.borders import Borders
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
    sides: Ints  # (n, 2): the labels to the right and to the left of that edge.
    tolerances: Floats  # How far that edge may move.
    max_shifts: Floats  # How far the size there lets a curve move. It is ∞ on the boundary.


def trace_outline(
    borders: Borders,
    sizes: Floats,
    is_wanted: Bools,
    *,
    required_points: Floats,
    all_are_cracks: bool,
    is_intact: Bools | None = None,
) -> Outline:
    """Make a simplified outline of the whole boundary, and of the curves at the wanted regions.

    The boundary is that of the domain, with its holes. The curves are the borders inside it.

    Args:
        borders: The whole borders of the regions.
        sizes: The side of a cell at each of their elements.
        is_wanted: For each label from 0, whether its region is to be meshed.
        required_points: (n, 2) positions on the boundary. The point nearest to each stays.
        all_are_cracks: Whether a curve between two wanted regions counts as a crack too.
        is_intact: Marks the elements that are no cracks after all. Within a region they are left
            out, and between two they are plain borders.
    """
    right, left = borders.sides.T
    is_outer = np.minimum(left, right) == 0
    is_curve = ~is_outer & (is_wanted[left] | is_wanted[right])
    is_crack = left == right
    if all_are_cracks:
        is_crack |= is_wanted[left] & is_wanted[right]
    if is_intact is not None:
        is_crack &= ~is_intact
        is_curve &= is_crack | (left != right)

    sides = np.where(is_wanted[borders.sides], borders.sides, 0)
    outer_kinds = np.full(np.count_nonzero(is_outer), OUTER)
    outer = Outline(borders.points, borders.elements[is_outer], outer_kinds, sides[is_outer])
    boundary, stand_in = _weld_slits(outer, curve_points=borders.elements[is_curve].ravel())
    curve_edges = stand_in[borders.elements[is_curve]]
    curve_kinds = np.where(is_crack[is_curve], CRACK, BORDER)
    outline = Outline(
        borders.points,
        edges=np.concatenate([curve_edges, boundary.edges]),
        kinds=np.append(curve_kinds, boundary.kinds),
        sides=np.concatenate([sides[is_curve], boundary.sides]),
        pins=_choose_pins(boundary, borders, required_points),
    )

    units = sizes.clip(max=borders.unit)
    max_shifts = np.clip(RELATIVE_TOLERANCE * sizes, MIN_TOLERANCE * units, MAX_TOLERANCE * units)
    curve_tolerances = _element_tolerances(borders, max_shifts)[is_curve]
    boundary_tolerances = np.full(len(boundary.edges), borders.boundary_tolerance * borders.unit)
    lines = _chain_edges(
        outline,
        tolerances=np.append(curve_tolerances, boundary_tolerances),
        max_shifts=np.append(max_shifts[is_curve], np.full(len(boundary.edges), np.inf)),
    )
    return _simplify(outline, lines)


def _element_tolerances(borders: Borders, max_shifts: Floats) -> Floats:
    """Return how far each element may move: by its `max_shifts`, or less beside a small region."""
    area_of_label = np.append(np.inf, np.abs(polygon_measures(borders).volume))
    smaller_area = area_of_label[borders.sides].min(axis=1)
    tolerances: Floats = SMALL_REGION_TOLERANCE * np.sqrt(smaller_area)
    return tolerances.clip(MIN_TOLERANCE * max_shifts, max_shifts)


def _weld_slits(outer: Outline, curve_points: Ints) -> tuple[Outline, Ints]:
    """Merge the two faces of each slit into one curve, which is cut open in the finished mesh.

    A slit is a notch of no width in the outer boundary, as a user's own mesh may have.

    Args:
        outer: The points of all borders, and the elements of the boundary.
        curve_points: The indices of the points on the curves.

    Returns:
        The boundary with edges of the kinds `SLIT` and `OUTER`, and for each point the one that
        stands in for it there. Most points stand for themselves.
    """
    points = outer.points
    stand_in, kept = _merge_close_points(outer, curve_points)
    row_in_kept = np.empty(len(points), int)
    row_in_kept[kept] = np.arange(len(kept))
    edges = row_in_kept[stand_in[outer.edges]]
    has_length = edges[:, 0] != edges[:, 1]
    edges = edges[has_length]

    # The nodes of the two faces need not lie opposite each other, so each gets those of the other.
    feet = feet_on(points[kept], edges)
    edges, parents = split_edges(
        points[kept], edges, feet.edge[feet.touches], feet.point[feet.touches]
    )
    sides = outer.sides[has_length][parents]
    return _with_faces_merged(points, kept[edges], sides), stand_in


def _with_faces_merged(points: Floats, edges: Ints, sides: Ints) -> Outline:
    """Make an outline of the boundary, in which two edges that coincide are one `SLIT`."""
    _, first_copy, group, copies = np.unique(
        pair_keys(edges), return_index=True, return_inverse=True, return_counts=True
    )
    is_reversed = edges[:, 0] != edges[first_copy[group], 0]
    merged_sides = np.zeros((len(copies), 2), sides.dtype)
    np.maximum.at(merged_sides, group, np.where(is_reversed[:, None], sides[:, ::-1], sides))
    kinds = np.where(copies % 2 == 0, SLIT, OUTER)
    return Outline(points, edges[first_copy], kinds, merged_sides)


def _merge_close_points(boundary: Outline, curve_points: Ints) -> tuple[Ints, Ints]:
    """Merge the points of the boundary that are far closer together than their edges are long.

    Those along one stretch of the boundary stay apart if several of them are `curve_points`, since
    a region reaches the boundary between those.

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
    _, first_of_group, point_counts = np.unique(groups, return_index=True, return_counts=True)
    stand_in = np.arange(len(boundary.points))
    stand_in[nodes] = nodes[first_of_group][groups]

    starts, stops = stand_in[boundary.edges].T
    edge_counts = np.bincount(starts[starts == stops], minlength=len(stand_in))
    is_one_stretch = edge_counts[nodes[first_of_group]] >= point_counts - 1
    junction_counts = np.bincount(groups, np.isin(nodes, curve_points))
    apart = nodes[(is_one_stretch & (junction_counts > 1))[groups]]
    stand_in[apart] = apart
    return stand_in, nodes[stand_in[nodes] == nodes]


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

    if borders.is_of_field:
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


def _simplify(outline: Outline, lines: _Polylines) -> Outline:
    """Replace runs of edges with chords, and move their ends so that the regions keep their areas.

    Args:
        outline: Its pins and junctions stay, as do the points at which the kind of edge changes.
        lines: The polylines into which its edges are chained.
    """
    nodes = lines.nodes
    positions = outline.points[nodes] - outline.points[0]  # Smaller numbers round less.
    is_fixed = lines.kinds != np.roll(lines.kinds, 1)  # This includes both ends of each polyline.
    tolerances = _chord_tolerances(lines, positions, is_fixed)
    while True:
        kept = np.flatnonzero(douglas_peucker(positions, is_fixed, tolerances))
        may_move = ~is_fixed[kept] & (lines.kinds[kept] == BORDER)
        points = outline.points.copy()
        shifts = _area_restoring_shifts(positions, kept, may_move, lines.max_shifts[kept])
        np.add.at(points, nodes[kept[1:-1]], shifts)

        needed = _points_to_fix(outline.points, lines, kept, points)
        if is_fixed[needed].all():
            break
        is_fixed[needed] = True

    starts, stops = _chords(lines, kept).T
    chords = np.column_stack([nodes[starts], nodes[stops]])
    return Outline(points, chords, lines.kinds[starts], lines.sides[starts], outline.pins).tidied()


def _chord_tolerances(lines: _Polylines, positions: Floats, is_fixed: Bools) -> Floats:
    """Return how far a chord that starts at each row of `lines` may lie from the curve.

    A chord that would lead from coarse cells into fine ones gets the tolerance of the finest.
    """
    is_kept = douglas_peucker(positions, is_fixed, lines.tolerances)
    least_of_chord = np.minimum.reduceat(lines.max_shifts, np.flatnonzero(is_kept))
    tolerances: Floats = np.minimum(lines.tolerances, least_of_chord[is_kept.cumsum() - 1])
    return tolerances


def _chords(lines: _Polylines, kept: Ints) -> Ints:
    """Return the (n, 2) rows of `lines` at the ends of the chords between their `kept` rows."""
    is_chord = lines.kinds[kept[:-1]] != _NO_EDGE
    return np.column_stack([kept[:-1][is_chord], kept[1:][is_chord]])


def _points_to_fix(old_points: Floats, lines: _Polylines, kept: Ints, new_points: Floats) -> Ints:
    """Find the rows of `lines` that must stay in place, lest chords change the topology.

    A chord does harm if it has no length, if it coincides with another, or if its curve sweeps over
    a kept point on the way to it. Then its ends and the middle of its curve must stay.

    Args:
        old_points: The positions of the outline's points.
        lines: The polylines through those.
        kept: The rows of `lines` that remain.
        new_points: The same positions, with the kept points shifted.
    """
    chords = _chords(lines, kept)
    chord_nodes = lines.nodes[chords]
    rows = np.flatnonzero(lines.kinds != _NO_EDGE)  # Each stands for the edge that follows it.
    edges = np.column_stack([lines.nodes[rows], lines.nodes[rows + 1]])
    curves = Outline(old_points, edges, lines.kinds[rows], lines.sides[rows])
    chord_of_edge = chords[:, 0].searchsorted(rows, side="right") - 1

    # Each point that is dropped goes to its chord, at the same fraction of the way along.
    arc = np.zeros(len(lines.nodes))
    arc[rows + 1] = curves.lengths
    arc = arc.cumsum()
    kept_positions = new_points[lines.nodes[kept]]
    is_dropped = np.ones(len(arc), bool)
    is_dropped[kept] = False
    targets = new_points.copy()
    for axis in (0, 1):
        on_chords = np.interp(arc[is_dropped], arc[kept], kept_positions[:, axis])
        targets[lines.nodes[is_dropped], axis] = on_chords

    pairs = encounters(curves, targets, among=np.unique(chord_nodes))
    pairs = pairs.selected((chord_nodes[chord_of_edge[pairs.edge]] != pairs.point[:, None]).all(1))
    swept = pairs.selected(may_collide(curves, targets, pairs))
    does_harm = are_repeated(chord_nodes) | (chord_nodes[:, 0] == chord_nodes[:, 1])
    does_harm[chord_of_edge[swept.edge]] = True

    harmful = chords[does_harm]
    swept_rows = np.flatnonzero(np.isin(lines.nodes, swept.point))
    return np.concatenate([harmful.ravel(), harmful.sum(axis=1) // 2, swept_rows])


def _chain_edges(outline: Outline, tolerances: Floats, max_shifts: Floats) -> _Polylines:
    """Chain edges with these limits into polylines, which end at junctions and at pins."""
    entries, starts = paths(outline.edges, outline.is_pinned[: outline.edges.max() + 1])

    # The edge k has the ends 2k and 2k + 1, and a path lists the end by which it enters each.
    node_at_end = outline.edges.ravel()
    edge = entries // 2
    stops = starts[1:]
    last_exits = entries[stops - 1] ^ 1
    runs_backward = entries % 2 == 1
    sides = np.where(runs_backward[:, None], outline.sides[edge, ::-1], outline.sides[edge])
    return _Polylines(
        nodes=np.insert(node_at_end[entries], stops, node_at_end[last_exits]),
        kinds=np.insert(outline.kinds[edge], stops, _NO_EDGE),
        sides=np.insert(sides, stops, 0, axis=0),
        tolerances=np.insert(tolerances[edge], stops, 0),
        max_shifts=np.insert(max_shifts[edge], stops, np.inf),
    )


def _area_restoring_shifts(
    positions: Floats, kept: Ints, may_move: Bools, max_shifts: Floats
) -> Floats:
    """Compute shifts of a polyline's kept points, which win back the area that its chords lose.

    Args:
        positions: The (n, 2) points of the whole polyline.
        kept: The rising indices of the k points that remain, with the first and the last.
        may_move: Which of those may be shifted.
        max_shifts: The greatest length of the shift of each of those.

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
    limit = np.where(may_move, max_shifts, 0)[1:-1]
    distance = (2 * area_to_gain / base_length).clip(-limit, limit)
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
