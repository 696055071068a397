"""Places where the points and edges of a planar graph touch without being joined, as at a slit.

The functions find such places with a k-d tree, and split edges so that they are joined there.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.edge_lists import lengths
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

# A point lies on an edge if it is closer than this fraction of the edge's length.
TOUCH_TOLERANCE = 1e-3


class Feet(NamedTuple):
    """The feet of perpendiculars from points to edges, with a row for each pair of the two."""

    edge: Ints
    point: Ints
    place: Floats  # (n, 2): the foot itself.
    touches: Bools  # Whether the point lies on the edge.


def feet_on(points: Floats, edges: Ints) -> Feet:
    """Project onto each edge the points in the circle that has this edge as its diameter.

    Feet at the very ends of an edge are left out, and with them the edge's own two points.
    """
    edge_lengths = lengths(points, edges)
    edge, point = _points_in_circles(points, points[edges].mean(axis=1), edge_lengths / 2)
    length = edge_lengths[edge]
    start = points[edges[edge, 0]]
    along = points[edges[edge, 1]] - start
    fraction = ((points[point] - start) * along).sum(axis=1) / length**2
    foot = start + fraction[:, None] * along
    touches = np.linalg.norm(points[point] - foot, axis=1) < TOUCH_TOLERANCE * length
    is_inner = np.abs(fraction - 0.5) < 0.5 - TOUCH_TOLERANCE / 2
    return Feet(edge[is_inner], point[is_inner], foot[is_inner], touches[is_inner])


def group_close_points(points: Floats, reach: Floats) -> Ints:
    """Group each point with all points within its `reach`, and return the group of each.

    The groups are numbered from 0, in the order of their first points.
    """
    pairs = np.column_stack(_points_in_circles(points, points, reach))
    return components(len(points), pairs)


def split_edges(points: Floats, edges: Ints, edge: Ints, point: Ints) -> tuple[Ints, Ints]:
    """Split edges, so that they lead through given points.

    Args:
        points: The (n, 2) coordinates.
        edges: The (m, 2) points of all edges.
        edge: The edge of each split. An edge may be split several times.
        point: The point of each split.

    Returns:
        The new edges, and for each the old edge that it is a part of.
    """
    # A part starts at the start of each old edge, and at each split.
    parents = np.append(np.arange(len(edges)), edge)
    starts = np.append(edges[:, 0], point)
    distance_along = lengths(points, np.column_stack([edges[parents, 0], starts]))
    order = np.lexsort([distance_along, parents])
    parents = parents[order]
    starts = starts[order]

    is_last_part = np.diff(parents, append=-1) != 0
    ends = np.where(is_last_part, edges[parents, 1], np.roll(starts, -1))
    return np.column_stack([starts, ends]), parents


def _points_in_circles(points: Floats, centres: Floats, radii: Floats) -> tuple[Ints, Ints]:
    """Return the circle and the point of each pair in which the point lies in the circle."""
    points_of_circles = KDTree(points).query_ball_point(centres, radii)
    counts = [len(inside) for inside in points_of_circles]
    circle = np.arange(len(centres)).repeat(counts)
    point = np.fromiter(chain.from_iterable(points_of_circles), np.int64)
    return circle, point
