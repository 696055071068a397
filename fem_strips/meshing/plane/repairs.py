"""The removal of what would force slivers, in such a way that the regions keep their topology.

The outline comes from `tracing`. Short edges are collapsed where that is harmless, and `widening`
pushes apart whatever is still too narrow. No region is lost or broken, and none comes to touch
another. Each repair returns the very same `Outline` object if it finds nothing to do.
"""

from collections.abc import Callable

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.meshing.plane.collisions import are_repeated, encounters, may_collide
from fem_strips.meshing.plane.outline import SLIT, Outline
from fem_strips.meshing.plane.widening import split_narrow_wedges, widen
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

# What rounding errors may leave where there should be nothing, as a fraction of a length.
ROUNDING_TOLERANCE = 1e-6
# The least gap, and the least length of an edge that cannot be collapsed, as a fraction of the
# length below which edges are collapsed.
MIN_GAP = 0.25
# The length over which a wedge opens, in the same unit. Its tip must be too long to collapse again.
WEDGE_TIP_LENGTH = 1.1
# Where many details lie within a pixel, there is no room to widen them all. So the length below
# which edges are collapsed is at most this fraction of the radius that holds so many points.
MAX_LENGTH_IN_CLUSTER = 0.4
CLUSTER_POINT_COUNT = 12
# A collapsed edge leaves the end with the greater weight. That is the number of its edges, plus
# these for a point on the boundary and for a pin.
BOUNDARY_WEIGHT = 10
PIN_WEIGHT = 100
# The factor of Knuth's multiplicative hash: a prime near 2³² divided by the golden ratio.
_HASH_FACTOR = 2654435761


def repair_once(outline: Outline, min_lengths: Callable[[Outline], Floats]) -> Outline:
    """Collapse short edges, and widen narrow gaps and wedges, by one step each.

    A repair may leave new faults.

    Args:
        outline: Edges that do not cross.
        min_lengths: Gives for each point of an outline the length below which an edge is short.

    Returns:
        The repaired outline, or the same object if there was no fault.
    """

    def local_lengths(current: Outline) -> Floats:
        return _lowered_where_dense(current, min_lengths(current))

    outline = _collapse_short_edges(outline, local_lengths(outline))
    outline = split_narrow_wedges(outline, tip_lengths=WEDGE_TIP_LENGTH * local_lengths(outline))
    return widen(outline, min_gaps=MIN_GAP * local_lengths(outline))


def _lowered_where_dense(outline: Outline, min_lengths: Floats) -> Floats:
    """Lower the least length of the edges at each point, where many other points are near."""
    reach = min_lengths.max() / MAX_LENGTH_IN_CLUSTER
    tree = KDTree(outline.points)
    radii, _ = tree.query(outline.points, [CLUSTER_POINT_COUNT], distance_upper_bound=reach)
    lowered: Floats = np.minimum(MAX_LENGTH_IN_CLUSTER * radii[:, 0], min_lengths)
    return lowered


def join_crossings(outline: Outline) -> Outline:
    """Give edges that cross a point in common, and drop the parts that stick out of the domain.

    No step of the mesher makes a crossing, but the smoothing of a field's borders may have.
    """
    lines = shapely.linestrings(outline.points[outline.edges])
    crossing = _crossing_edges(outline.edges, lines)
    if len(crossing) == 0:
        return outline
    parts = shapely.get_parts(shapely.node(shapely.multilinestrings(lines[crossing])))

    # Each part descends from the edge of the greatest kind on which its midpoint lies.
    midpoints = shapely.centroid(parts)
    tolerance = ROUNDING_TOLERANCE * outline.lengths[crossing].max()
    part, row = shapely.STRtree(lines[crossing]).query(midpoints, "dwithin", tolerance)
    by_kind = outline.kinds[crossing[row]].argsort(kind="stable")
    parents = np.empty(len(parts), int)
    parents[part[by_kind]] = crossing[row[by_kind]]  # The last one written stays.

    is_boundary = outline.kinds[parents] >= SLIT
    is_kept = is_boundary | outline.are_inside(shapely.get_coordinates(midpoints))
    starts = shapely.get_coordinates(shapely.get_point(parts[is_kept], 0))
    stops = shapely.get_coordinates(shapely.get_point(parts[is_kept], -1))
    new_edges = len(outline.points) + np.arange(2 * len(starts)).reshape(2, -1).T
    untouched = np.delete(np.arange(len(lines)), crossing)
    joined = outline.with_edges(
        points=np.concatenate([outline.points, starts, stops]),
        edges=np.concatenate([outline.edges[untouched], new_edges]),
        parents=np.append(untouched, parents[is_kept]),
    )
    return joined.tidied()


def _crossing_edges(edges: Ints, lines: Array) -> Ints:
    """Find the edges whose Shapely `lines` meet that of an edge with which they share no point."""
    first, second = shapely.STRtree(lines).query(lines)
    share_no_point = (edges[first, :, None] != edges[second, None, :]).all(axis=(1, 2))
    first = first[share_no_point]
    second = second[share_no_point]
    return np.unique(first[shapely.intersects(lines[first], lines[second])])


def _collapse_short_edges(outline: Outline, min_lengths: Floats) -> Outline:
    """Merge the two ends of edges below the `min_lengths` of both, if the topology allows it.

    An edge between two junctions stays, since the regions at its ends would come to touch. Of short
    edges that share a point, only one is collapsed in a round, so that a row of them does not
    shrink to a single point.
    """
    edges = outline.edges
    degree = np.bincount(edges.ravel())
    is_pinned = outline.is_pinned
    joins_pins = is_pinned[edges].all(axis=1)
    joins_junctions = (degree[edges] > 2).all(axis=1)
    is_short = outline.lengths < min_lengths[edges].min(axis=1)
    short = edges[is_short & ~joins_pins & ~joins_junctions]
    if len(short) == 0:
        return outline

    short = short[_disjoint_pairs(short, len(degree))]
    weight = degree + BOUNDARY_WEIGHT * outline.is_boundary_point + PIN_WEIGHT * is_pinned
    by_weight = weight[short].argsort(axis=1, kind="stable")
    lighter, heavier = np.take_along_axis(short, by_weight, axis=1).T
    representative: Ints = np.arange(len(degree))
    representative[lighter] = heavier
    representative = _without_harmful_merges(outline, representative)
    if (representative[lighter] == lighter).all():
        return outline
    return outline._replace(edges=representative[edges]).tidied()


def _without_harmful_merges(outline: Outline, representative: Ints) -> Ints:
    """Take back the merges that would flatten a region, or sweep an edge over a point.

    A new shortcut counts as harm too, since `widen` could not move it away from the boundary. The
    `representative` of a point is the one that it is to merge into, or else itself.
    """
    representative = representative.copy()
    pairs = encounters(outline, outline.points[representative])
    was_shortcut = outline.is_shortcut
    while True:
        merged_edges = representative[outline.edges]
        stays_foreign = (merged_edges[pairs.edge] != representative[pairs.point, None]).all(axis=1)
        collides = stays_foreign & may_collide(outline, outline.points[representative], pairs)
        has_length = merged_edges[:, 0] != merged_edges[:, 1]
        is_harmed = outline._replace(edges=merged_edges).is_shortcut & has_length & ~was_shortcut
        is_harmed |= are_repeated(merged_edges)
        is_harmed[pairs.edge[collides]] = True
        involved = np.union1d(pairs.point[collides], outline.edges[is_harmed])
        if (representative[involved] == involved).all():
            return representative
        representative[involved] = involved


def _disjoint_pairs(pairs: Ints, count: int) -> Bools:
    """Mark some of the (n, 2) pairs of numbers below `count`, of which no two share a number.

    As in Luby's algorithm, a pair is chosen if its hashed key is the least at both of its numbers.
    """
    # If the keys rose with the index, only the first pair of a whole chain would be chosen.
    keys = np.arange(len(pairs)) * _HASH_FACTOR % 2**32
    least_key = np.full(count, 2**32)
    np.minimum.at(least_key, pairs, keys[:, None])
    is_chosen: Bools = (least_key[pairs] == keys[:, None]).all(axis=1)
    return is_chosen
