"""Divide an outline into the facets of a mesh, whose lengths change gently."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane.outline import CRACK, RIM, SLIT, Outline
from fem_strips.meshing.tag_values import WALLS, outer_tags
from fem_strips.runtime.arrays import Bools, Floats

GROWTH = 0.5  # By this share of its distance from the outline, a cell is larger than the facets.
NEIGHBOUR, ROOM = 2.2, 1.7  # A facet is at most so many times its neighbour, and its room.
TIP = 1.7  # As `Outline.turns` gives it: the end of a notch whose faces are within 64°.
AT_A_TIP = 1 / 6  # Of the size. Solutions are singular there.


def graded(
    outline: Outline, wishes: MeshOptions, least: float, matched: Callable[[Outline], Outline]
) -> Outline:
    """Edges are halved, and then `matched`. Narrow places make none shorter than `least`."""
    outline = matched(_with_fine_tips(outline, wishes))
    longest = np.where(_are_walls(outline), wishes.max_size, wishes.size)
    outline = outline.divided(np.ceil(outline.lengths / longest - 1e-9).astype(int).clip(1))
    finest = outline.lengths[outline.is_pinned[outline.edges].all(axis=1)].min(initial=least)
    while True:
        outline = matched(outline)
        length, shortest = outline.lengths, np.full(len(outline.points), np.inf)
        np.minimum.at(shortest, outline.edges, length[:, None])
        is_long = length > np.maximum(NEIGHBOUR * shortest[outline.edges].min(axis=1), finest)
        is_long |= _lack_room(outline, shortest, least)
        is_long |= _are_too_near_curves(outline, wishes.size)
        if not is_long.any():
            return outline
        outline = outline.divided(1 + is_long)


def _are_walls(outline: Outline) -> Bools:
    """The edges on the bounding box."""
    points = outline.points
    are_walls: Bools = outline.kinds == RIM
    box = points.min(axis=0), points.max(axis=0)
    are_walls[are_walls] = outer_tags(points[outline.edges[are_walls]], *box) < WALLS + 4
    return are_walls


def _with_fine_tips(outline: Outline, wishes: MeshOptions) -> Outline:
    """A point near each tip of a slit, of a notch, or of a crack that is to be opened."""
    points, edges, kinds, _ = outline
    is_open = (kinds >= SLIT) | (kinds == CRACK) & wishes.split
    is_tip = (np.bincount(edges[is_open].ravel(), minlength=len(points)) == 1) | (
        outline.turns() > TIP
    )
    edge, end = np.nonzero(is_tip[edges] & is_open[:, None])
    tips, others = points[edges[edge, end]], points[edges[edge, 1 - end]]
    share = np.minimum(AT_A_TIP * wishes.size / outline.lengths[edge], 1 / 3)
    return outline.through(edge, tips + share[:, None] * (others - tips))


def _lack_room(outline: Outline, shortest: Floats, least: float) -> Bools:
    """The edges that are too long for the way to another point, and for its `shortest` edge."""
    points, edges, _, _ = outline
    length, middles = outline.lengths, points[edges].mean(axis=1)
    distance, nearest = KDTree(points).query(middles, k=min(6, len(points)))
    z = points @ [1, 1j]
    to_ends = np.minimum(*(np.abs(z[nearest] - z[ends, None]) for ends in edges.T))
    room = np.minimum(
        np.minimum(ROOM * distance, NEIGHBOUR * to_ends), distance + shortest[nearest]
    )
    room = room.clip(np.minimum(NEIGHBOUR * shortest, least)[nearest])
    edge, k = np.nonzero((length[:, None] > room) & (to_ends > 0))
    point = nearest[edge, k]
    # The other side of a wedge comes nearer with every halving, and does not count.
    counts = outline.are_apart(edge, point)
    # Nor does what lies across a notch.
    counts[counts] = outline.are_in_sight(middles[edge[counts]], points[point[counts]])
    return np.bincount(edge[counts], minlength=len(edges)) > 0


def _are_too_near_curves(outline: Outline, size: float) -> Bools:
    """The edges of walls that are longer than the cells have grown by there."""
    length = outline.lengths
    is_long = length > size * (1 + 1e-6)
    if is_long.any():
        curves = KDTree(outline.points[np.unique(outline.edges[~_are_walls(outline)])])
        distance = curves.query(outline.points[outline.edges[is_long]].mean(axis=1))[0]
        is_long[is_long] = length[is_long] > 1.4 * (size + GROWTH * distance)
    return is_long
