"""The simplification of an outline's polylines, which keeps the regions' areas and topology.

The algorithm of Douglas and Peucker replaces runs of edges with chords. The points that remain then
move, so that each region has its area again. Where a chord would pass over another curve, more
points are fixed, and both steps are repeated.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.curves.segments import douglas_peucker
from fem_strips.geometry.edge_lists import paths
from fem_strips.meshing.plane.collisions import are_repeated, encounters, may_collide
from fem_strips.meshing.plane.outline import BORDER, TINY, Outline
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The kind of the edge after the last point of a polyline, where there is none.
_NO_EDGE = -1


class _Polylines(NamedTuple):
    """Polylines, one after another, with a row for each of their points."""

    nodes: Ints  # The row of `Outline.points`.
    kinds: Ints  # The kind of the edge that follows, or `_NO_EDGE`.
    sides: Ints  # (n, 2): the labels to the right and to the left of that edge.
    tolerances: Floats  # How far that edge may move.
    max_shifts: Floats  # How far the size there lets a curve move. It is ∞ on the boundary.


def simplified(outline: Outline, tolerances: Floats, max_shifts: Floats) -> Outline:
    """Replace runs of edges with chords, and move their ends so that the regions keep their areas.

    Args:
        outline: Its pins and junctions stay, as do the points at which the kind of edge changes.
        tolerances: How far each edge may lie from its chord.
        max_shifts: How far the mesh size at each edge lets a curve move. It is ∞ on the boundary.
    """
    lines = _chain_edges(outline, tolerances, max_shifts)
    nodes = lines.nodes
    positions = outline.points[nodes] - outline.points[0]  # Smaller numbers round less.
    is_fixed = lines.kinds != np.roll(lines.kinds, 1)  # This includes both ends of each polyline.
    chord_tolerances = _chord_tolerances(lines, positions, is_fixed)
    while True:
        kept = np.flatnonzero(douglas_peucker(positions, is_fixed, chord_tolerances))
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

    targets = _flattened_onto_chords(lines, kept, new_points, curves.lengths)

    pairs = encounters(curves, targets, among=np.unique(chord_nodes))
    is_foreign = (chord_nodes[chord_of_edge[pairs.edge]] != pairs.point[:, None]).all(axis=1)
    pairs = pairs.selected(is_foreign)
    swept = pairs.selected(may_collide(curves, targets, pairs))
    does_harm = are_repeated(chord_nodes) | (chord_nodes[:, 0] == chord_nodes[:, 1])
    does_harm[chord_of_edge[swept.edge]] = True

    harmful = chords[does_harm]
    middle_rows = harmful.sum(axis=1) // 2
    swept_rows = np.flatnonzero(np.isin(lines.nodes, swept.point))
    return np.concatenate([harmful.ravel(), middle_rows, swept_rows])


def _flattened_onto_chords(
    lines: _Polylines, kept: Ints, points: Floats, edge_lengths: Floats
) -> Floats:
    """Return the `points`, with each that is dropped moved onto its chord.

    It lies at the same fraction of the chord's length as it did of the curve's.
    """
    step_lengths = np.zeros(len(lines.nodes))
    step_lengths[1 + np.flatnonzero(lines.kinds != _NO_EDGE)] = edge_lengths
    arc_lengths = step_lengths.cumsum()
    dropped = np.delete(np.arange(len(lines.nodes)), kept)

    flattened = points.copy()
    for axis, kept_coordinates in enumerate(points[lines.nodes[kept]].T):
        on_chords = np.interp(arc_lengths[dropped], arc_lengths[kept], kept_coordinates)
        flattened[lines.nodes[dropped], axis] = on_chords
    return flattened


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
