"""Where the points and the edges of a graph touch without being joined, as at a slit."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.edge_lists import lengths
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

TOUCH = 1e-3  # What is closer to an edge than this share of its length lies on it.


class Feet(NamedTuple):
    """The perpendiculars to edges, from the points in the circles that have them as diameters."""

    edge: Ints
    point: Ints
    place: Floats
    touches: Bools


def feet_on(points: Floats, edges: Ints) -> Feet:
    """Without those at the very ends of an edge."""
    length = lengths(points, edges)
    edge, point = _within(points, points[edges].mean(axis=1), length / 2)
    start, way = points[edges[edge, 0]], np.diff(points[edges[edge]], axis=1)[:, 0]
    share = ((points[point] - start) * way).sum(axis=1) / length[edge] ** 2
    place = start + share[:, None] * way
    touches = np.linalg.norm(points[point] - place, axis=1) < TOUCH * length[edge]
    is_inner = np.abs(share - 0.5) < 0.5 - TOUCH / 2
    return Feet(edge[is_inner], point[is_inner], place[is_inner], touches[is_inner])


def twins(points: Floats, reach: Floats) -> Ints:
    """Numbers that a point shares with those within its `reach`. They rise with the first."""
    return components(len(points), np.column_stack(_within(points, points, reach)))


def through(points: Floats, edges: Ints, edge: Ints, point: Ints) -> tuple[Ints, Ints]:
    """With each `edge` led through its `point`: the new edges, and the edge that each came from."""
    parent, starts = np.append(np.arange(len(edges)), edge), np.append(edges[:, 0], point)
    order = np.lexsort([lengths(points, np.column_stack([edges[parent, 0], starts])), parent])
    parent, starts = parent[order], starts[order]
    stops = np.where(np.diff(parent, append=-1) == 0, np.roll(starts, -1), edges[parent, 1])
    return np.column_stack([starts, stops]), parent


def _within(points: Floats, centres: Floats, radii: Floats) -> tuple[Ints, Ints]:
    """Each circle with each point in it."""
    found = KDTree(points).query_ball_point(centres, radii)
    circle = np.arange(len(centres)).repeat([len(each) for each in found])
    return circle, np.fromiter(chain.from_iterable(found), np.int64)
