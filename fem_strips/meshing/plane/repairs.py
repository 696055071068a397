"""The removal of what would force slivers: crossings, near misses, short edges and narrow wedges.

The outline comes from `tracing`. Where they can choose, the repairs move a curve and not the
boundary. Each returns the very same `Outline` object if it finds nothing to repair.
"""

from typing import NamedTuple

import numpy as np
import shapely

from fem_strips.geometry.touching import split_edges
from fem_strips.meshing.plane.outline import SLIT, TINY, Outline
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

# What rounding errors may leave where there should be nothing, as a fraction of a length.
ROUNDING_TOLERANCE = 1e-6
# A narrower wedge between two edges is blunted.
MIN_WEDGE_ANGLE = np.radians(28)
# A collapsed edge leaves the end with the greater weight. That is the number of its edges, plus
# these for a point on the boundary and for a pin.
BOUNDARY_WEIGHT = 10
PIN_WEIGHT = 100
# The factor of Knuth's multiplicative hash: a prime near 2³² divided by the golden ratio.
_HASH_FACTOR = 2654435761


class _NearMisses(NamedTuple):
    """Pairs of an edge and a point that lies very near it."""

    edge: Ints
    point: Ints
    foot: Floats  # (n, 2): the nearest position on the edge.

    def selected(self, rows: Ints | Bools) -> "_NearMisses":
        return _NearMisses(self.edge[rows], self.point[rows], self.foot[rows])


def repair_once(outline: Outline, min_length: float) -> Outline:
    """Remove crossings, narrow gaps, edges below `min_length` and narrow wedges, once each.

    All of those would force slivers on the mesh. A repair may leave new faults.

    Returns:
        The repaired outline, or the same object if there was no fault.
    """
    outline = _join_crossings(outline)
    outline = _close_gaps(outline, max_gap=min_length / 4)
    outline = _collapse_short_edges(outline, min_length)
    return _blunt_wedges(outline, width=2 * min_length)


def make_meshable(outline: Outline, min_length: float) -> Outline:
    """Remove the faults that gmsh cannot get past, if rounds of `repair_once` have left any."""
    outline = _join_crossings(outline)
    return _collapse_short_edges(outline, min_length / 100)


def _join_crossings(outline: Outline) -> Outline:
    """Give edges that cross a point in common, and drop the parts that stick out of the domain.

    Curves that ran side by side may have come to cross when they were simplified or moved.
    """
    lines = shapely.linestrings(outline.points[outline.edges])
    crossing = _crossing_edges(outline.edges, lines)
    if len(crossing) == 0:
        return outline
    parts = shapely.get_parts(shapely.node(shapely.multilinestrings(lines[crossing])))

    # Each part takes the greatest kind among the old edges on which its midpoint lies.
    midpoints = shapely.centroid(parts)
    tolerance = ROUNDING_TOLERANCE * outline.lengths[crossing].max()
    part, parent = shapely.STRtree(lines[crossing]).query(midpoints, "dwithin", tolerance)
    part_kinds = np.zeros(len(parts), int)
    np.maximum.at(part_kinds, part, outline.kinds[crossing[parent]])

    is_boundary = part_kinds >= SLIT
    is_kept = is_boundary | outline.are_inside(shapely.get_coordinates(midpoints))
    starts = shapely.get_coordinates(shapely.get_point(parts[is_kept], 0))
    stops = shapely.get_coordinates(shapely.get_point(parts[is_kept], -1))
    new_edges = len(outline.points) + np.arange(2 * len(starts)).reshape(2, -1).T
    return _replace_edges(
        outline, crossing, np.concatenate([starts, stops]), new_edges, part_kinds[is_kept]
    )


def _crossing_edges(edges: Ints, lines: Array) -> Ints:
    """Find the edges whose Shapely `lines` meet that of an edge with which they share no point."""
    first, second = shapely.STRtree(lines).query(lines)
    share_no_point = (edges[first, :, None] != edges[second, None, :]).all(axis=(1, 2))
    first = first[share_no_point]
    second = second[share_no_point]
    return np.unique(first[shapely.intersects(lines[first], lines[second])])


def _close_gaps(outline: Outline, max_gap: float) -> Outline:
    """Lead each edge that passes a point by less than `max_gap` through that point."""
    misses = _near_misses(outline, max_gap)
    if len(misses.edge) == 0:
        return outline
    # A point joins only one edge in a round: that of the greatest kind.
    misses = misses.selected(np.argsort(-outline.kinds[misses.edge], kind="stable"))
    _, first_of_point = np.unique(misses.point, return_index=True)
    misses = misses.selected(first_of_point)

    # The boundary stays in place, so there the point comes to the edge.
    at_boundary = misses.selected(outline.is_boundary_edge[misses.edge])
    points = outline.points.copy()
    points[at_boundary.point] = at_boundary.foot
    edges, parents = split_edges(points, outline.edges, misses.edge, misses.point)
    return outline.rebuilt(points, edges, outline.kinds[parents])


def _near_misses(outline: Outline, max_gap: float) -> _NearMisses:
    """Find the gaps between an edge and a point that are narrower than `max_gap` and may close."""
    misses = _points_near_edges(outline.points, outline.edges, max_gap)

    # The boundary is never joined to itself, since a notch must stay open however narrow it is.
    is_within_boundary = (
        outline.is_boundary_edge[misses.edge] & outline.is_boundary_point[misses.point]
    )
    misses = misses.selected(~is_within_boundary)
    # A neighbour of one of the edge's ends makes a short edge or a wedge, and not a gap.
    misses = misses.selected(outline.are_apart(misses.edge, misses.point))

    positions = outline.points[misses.point]
    touches = np.linalg.norm(misses.foot - positions, axis=1) < ROUNDING_TOLERANCE * max_gap
    return misses.selected(touches | outline.are_in_sight(misses.foot, positions))


def _points_near_edges(points: Floats, edges: Ints, distance: float) -> _NearMisses:
    """Pair each edge with the points within `distance` of it, other than its own two."""
    starts, stops = points[edges.T]
    left, bottom = (np.minimum(starts, stops) - distance).T
    right, top = (np.maximum(starts, stops) + distance).T
    boxes = shapely.box(left, bottom, right, top)
    edge, point = shapely.STRtree(shapely.points(points)).query(boxes)

    along = (stops - starts)[edge]
    to_point = points[point] - starts[edge]
    fraction = (to_point * along).sum(axis=1) / ((along**2).sum(axis=1) + TINY)
    fraction = fraction.clip(0.01, 0.99)  # A foot must not coincide with an end.
    to_foot = fraction[:, None] * along
    is_near = np.linalg.norm(to_point - to_foot, axis=1) < distance
    is_foreign = (edges[edge] != point[:, None]).all(axis=1)
    return _NearMisses(edge, point, starts[edge] + to_foot).selected(is_near & is_foreign)


def _collapse_short_edges(outline: Outline, min_length: float) -> Outline:
    """Merge the two ends of edges that are shorter than `min_length`.

    Of short edges that share a point, only one is collapsed in a round, so that a row of them does
    not shrink to a single point.
    """
    points = outline.points
    edges = outline.edges
    is_pinned = outline.is_pinned
    is_boundary_point = outline.is_boundary_point
    joins_pins = is_pinned[edges].all(axis=1)
    is_neck = is_boundary_point[edges].all(axis=1) & ~outline.is_boundary_edge
    short = edges[(outline.lengths < min_length) & ~joins_pins & ~is_neck]
    if len(short) == 0:
        return outline

    group_of_point = components(len(points), short[_disjoint_pairs(short, len(points))])
    degree = np.bincount(edges.ravel())
    weight = degree + BOUNDARY_WEIGHT * is_boundary_point + PIN_WEIGHT * is_pinned
    by_weight = np.argsort(weight, kind="stable")
    heaviest_of_group = np.empty(group_of_point.max() + 1, int)
    heaviest_of_group[group_of_point[by_weight]] = by_weight  # The last one written stays.
    stand_in = heaviest_of_group[group_of_point]
    return outline.rebuilt(points, stand_in[edges], outline.kinds)


def _blunt_wedges(outline: Outline, width: float) -> Outline:
    """Cut off the tip of each narrow wedge between two edges, where the wedge has this `width`.

    The edge of the greater kind stays straight. The other one bends there, to meet it squarely.
    """
    # The edge k gives the rays 2k and 2k + 1, which leave its first and its second point.
    origin = outline.edges.ravel()
    far_end = outline.edges[:, ::-1].ravel()
    vectors = outline.points[far_end] - outline.points[origin]
    rays, angles = _narrow_wedges(outline, origin, vectors)
    if len(rays) == 0:
        return outline

    # Each of the two rays gets a point at the cut, unless its far end is near enough to serve.
    lengths = np.linalg.norm(vectors[rays], axis=2)
    cut_distance = np.minimum(lengths.min(axis=1), width / (np.sin(angles) + TINY))[:, None]
    cut_points = outline.points[origin[rays]] + (cut_distance / lengths)[:, :, None] * vectors[rays]
    cut_numbers = len(outline.points) + np.arange(rays.size).reshape(-1, 2)
    ends_near_cut = lengths - cut_distance < width / 2
    straight_cut, bent_cut = np.where(ends_near_cut, far_end[rays], cut_numbers).T

    straight, bent = rays.T
    new_edges = np.concatenate(
        [
            np.column_stack([origin[straight], straight_cut]),
            np.column_stack([straight_cut, far_end[straight]]),
            np.column_stack([straight_cut, bent_cut]),
            np.column_stack([bent_cut, far_end[bent]]),
        ]
    )
    new_kinds = outline.kinds[np.concatenate([straight, straight, bent, bent]) // 2]
    old_edges = rays.ravel() // 2
    return _replace_edges(outline, old_edges, cut_points.reshape(-1, 2), new_edges, new_kinds)


def _narrow_wedges(outline: Outline, origin: Ints, vectors: Floats) -> tuple[Ints, Floats]:
    """Choose narrow wedges to blunt, of which no two share an edge.

    A wedge between two edges of the boundary is a corner of the domain, and stays.

    Args:
        outline: The edges, of which the edge k has the rays 2k and 2k + 1.
        origin: The point that each ray leaves.
        vectors: The vector from there to the ray's other end.

    Returns:
        The (n, 2) rays of the wedges, with that of the greater kind first, and their angles.
    """
    direction = np.arctan2(vectors[:, 1], vectors[:, 0])
    ray = np.lexsort([direction, origin])
    next_ray = np.roll(ray, -1)  # The next one anticlockwise round the same point.
    is_last_at_point = origin[ray] != origin[next_ray]
    is_first_at_point = np.roll(is_last_at_point, 1)
    next_ray[is_last_at_point] = ray[is_first_at_point]

    rays = np.column_stack([ray, next_ray])
    angles = (direction[next_ray] - direction[ray]) % (2 * np.pi)
    is_corner = outline.is_boundary_edge[rays // 2].all(axis=1)
    narrow = np.flatnonzero((angles < MIN_WEDGE_ANGLE) & (ray != next_ray) & ~is_corner)
    chosen = narrow[_disjoint_pairs(rays[narrow] // 2, len(outline.edges))]

    rays = rays[chosen]
    first_kind, second_kind = outline.kinds[rays // 2].T
    is_reversed = second_kind > first_kind
    rays[is_reversed] = rays[is_reversed, ::-1]
    return rays, angles[chosen]


def _replace_edges(
    outline: Outline, old_edges: Ints, new_points: Floats, new_edges: Ints, new_kinds: Ints
) -> Outline:
    """Remove the edges with these indices, and add others. The new points follow the old ones."""
    points = np.concatenate([outline.points, new_points])
    edges = np.concatenate([np.delete(outline.edges, old_edges, axis=0), new_edges])
    kinds = np.append(np.delete(outline.kinds, old_edges), new_kinds)
    return outline.rebuilt(points, edges, kinds)


def _disjoint_pairs(pairs: Ints, count: int) -> Bools:
    """Mark some of the (n, 2) pairs of numbers below `count`, of which no two share a number.

    Each pair draws a lot, and is chosen if that is the least at both of its numbers.
    """
    # If the lots rose with the index, only the first pair of a whole chain would be chosen.
    lots = np.arange(len(pairs)) * _HASH_FACTOR % 2**32
    least_lot = np.full(count, 2**32)
    np.minimum.at(least_lot, pairs, lots[:, None])
    is_chosen: Bools = (least_lot[pairs] == lots[:, None]).all(axis=1)
    return is_chosen
