"""The test that keeps the topology of an outline while its points move.

Regions are lost, broken or brought into contact only if a point passes through an edge. Seen from
a point, an edge stays within the convex hull of its old and its new ends, as long as all move along
straight lines. So the two cannot collide if that hull does not hold the point.
"""

from typing import NamedTuple

import numpy as np
import shapely

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.meshing.plane.outline import Outline, as_complex
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

# A hull counts as holding a point if it leaves no more free round it than π plus this angle.
ANGLE_MARGIN = 1e-7
# A move that collides is halved so many times, before it is given up.
MAX_HALVINGS = 4


class Encounters(NamedTuple):
    """Pairs of a point and an edge that does not end at it."""

    point: Ints
    edge: Ints

    def selected(self, is_kept: Bools) -> "Encounters":
        return Encounters(self.point[is_kept], self.edge[is_kept])


def encounters(
    outline: Outline, targets: Floats, reach: float = 0, among: Ints | None = None
) -> Encounters:
    """Pair the points and edges whose boxes come within `reach`, on their way to the `targets`.

    If `among` lists some points, the others are left out.
    """
    among = np.arange(len(targets)) if among is None else among
    low = np.minimum(outline.points, targets)
    high = np.maximum(outline.points, targets)
    starts, stops = outline.edges.T
    edge_low = np.minimum(low[starts], low[stops]) - reach
    edge_high = np.maximum(high[starts], high[stops]) + reach
    tree = shapely.STRtree(shapely.box(*low[among].T, *high[among].T))
    edge, row = tree.query(shapely.box(*edge_low.T, *edge_high.T))
    point = among[row]
    is_foreign = (starts[edge] != point) & (stops[edge] != point)
    return Encounters(point, edge).selected(is_foreign)


def may_collide(outline: Outline, targets: Floats, pairs: Encounters) -> Bools:
    """Mark the pairs whose point may meet its edge, while all points move to their `targets`."""
    ends = outline.edges[pairs.edge]
    old = as_complex(outline.points)
    new = as_complex(targets)
    old_ends = old[ends] - old[pairs.point, None]
    new_ends = new[ends] - new[pairs.point, None]
    moves = (old_ends != new_ends).any(axis=1)
    collides: Bools = moves & _surround_origin(np.hstack([old_ends, new_ends]))
    return collides


def moved_without_collisions(outline: Outline, targets: Floats) -> Floats:
    """Return the points, moved as far toward their `targets` as they can without meeting edges."""
    pairs = encounters(outline, targets)
    positions = targets.copy()
    halvings = np.zeros(len(targets), int)
    while (collides := may_collide(outline, positions, pairs)).any():
        involved = np.union1d(pairs.point[collides], outline.edges[pairs.edge[collides]])
        positions[involved] = (positions[involved] + outline.points[involved]) / 2
        halvings[involved] += 1
        is_given_up = halvings > MAX_HALVINGS
        positions[is_given_up] = outline.points[is_given_up]
    return positions


def are_repeated(edges: Ints) -> Bools:
    """Mark the (n, 2) edges that join the same points as another, so that no room is between."""
    _, group, copies = np.unique(pair_keys(edges), return_inverse=True, return_counts=True)
    are_repeated: Bools = copies[group] > 1
    return are_repeated


def _surround_origin(corners: Array) -> Bools:
    """Mark the rows of complex numbers whose convex hull holds 0."""
    angles = np.sort(np.angle(corners), axis=1)
    gaps = np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi)
    surround: Bools = (gaps.max(axis=1) < np.pi + ANGLE_MARGIN) | (corners == 0).any(axis=1)
    return surround
