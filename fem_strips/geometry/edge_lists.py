"""Small tools for graphs that are given as an (n, 2) array of edges, each a pair of nodes."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.curves.links import FREE, walk_links
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A small shift in an odd direction, in median lengths of the segments that it moves. After it, a
# curve along a facet passes on one side of that facet, and one through a node on one side of that.
GENERIC_SHIFT = np.array([3.0e-3, 1.1e-3])
# A pair is packed into one int64, with the lesser number above this many bits for the greater.
PAIR_KEY_BITS = 32


class DividedEdges(NamedTuple):
    """A graph whose edges have been cut into parts."""

    points: Floats  # The old points, and then the new ones in the order of the edges they start.
    edges: Ints
    parents: Ints  # The old edge that each new one is a part of.


def pair_keys(pairs: Ints) -> Ints:
    """Pack each of (n, 2) pairs of indices into one int64, the same for (a, b) as for (b, a)."""
    first, second = pairs.astype(np.int64).T
    keys: Ints = (np.minimum(first, second) << PAIR_KEY_BITS) + np.maximum(first, second)
    return keys


def lengths(points: Floats, edges: Ints) -> Floats:
    """Return the Euclidean length of each edge."""
    norms: Floats = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    return norms


def triangle_areas(corners: Floats) -> Floats:
    """Return the unsigned areas of triangles in the plane, given their (n, 3, 2) corners."""
    x1, y1 = (corners[:, 1] - corners[:, 0]).T
    x2, y2 = (corners[:, 2] - corners[:, 0]).T
    areas: Floats = np.abs(x1 * y2 - y1 * x2) / 2
    return areas


def sums_by(groups: Ints, rows: Floats, count: int = 0) -> Floats:
    """Add up the (n, k) `rows` within their `groups`, and return at least `count` sums."""
    return np.column_stack([np.bincount(groups, column, count) for column in rows.T])


def paths(edges: Ints, stops: Bools | None = None) -> tuple[Ints, Ints]:
    """Chain the edges into paths, which go on through the nodes that have exactly two edges.

    Args:
        edges: The (n, 2) nodes. Edge k has the ends 2k and 2k + 1, which index `edges.ravel()`.
        stops: For each node up to the greatest in `edges`, whether paths must end there anyway.

    Returns:
        The end through which each edge is entered, path after path. Then the index in that array at
        which each path starts, followed by the array's length.
    """
    node_of_end = edges.ravel()
    is_passed = np.bincount(node_of_end) == 2
    if stops is not None:
        is_passed &= ~stops
    ends_by_node = np.argsort(node_of_end, kind="stable")
    linked_ends = ends_by_node[is_passed[node_of_end[ends_by_node]]].reshape(-1, 2)
    partner = np.full(len(node_of_end), FREE, np.int64)
    partner[linked_ends] = linked_ends[:, ::-1]
    runs = walk_links(partner)
    return runs.entries, runs.starts


def divide_edges(points: Floats, edges: Ints, parts: Ints) -> DividedEdges:
    """Cut each edge into its number of equal `parts`, which must be at least 1."""
    parents = np.repeat(np.arange(len(edges)), parts)
    first_part = parts.cumsum() - parts
    index_in_parent = np.arange(len(parents)) - first_part[parents]
    parent_start, parent_end = edges[parents].T

    has_new_start = index_in_parent > 0
    fraction = (index_in_parent / parts[parents])[has_new_start, None]
    origins = points[parent_start[has_new_start]]
    new_points = origins + fraction * (points[parent_end[has_new_start]] - origins)

    starts = np.where(has_new_start, len(points) + has_new_start.cumsum() - 1, parent_start)
    is_last_part = index_in_parent == parts[parents] - 1
    ends = np.where(is_last_part, parent_end, np.roll(starts, -1))
    return DividedEdges(
        points=np.concatenate([points, new_points]),
        edges=np.column_stack([starts, ends]),
        parents=parents,
    )


def are_crossed(lines: Floats, others: Floats) -> Bools:
    """Mark the (n, 2, 2) segments in `lines` that an odd number of the (m, 2, 2) `others` cross."""
    if len(lines) == 0 or len(others) == 0:
        return np.zeros(len(lines), bool)
    # These two are slow to import.
    import shapely
    from scipy.spatial import KDTree

    other_lengths = np.linalg.norm(others[:, 1] - others[:, 0], axis=1)
    others = others + np.median(other_lengths) * GENERIC_SHIFT

    # Two segments can cross only if their starts are within the sum of their lengths.
    reach = np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1) + other_lengths.max()
    distance = KDTree(others[:, 0]).query(lines[:, 0], distance_upper_bound=reach.max())[0]
    candidates = np.flatnonzero(distance <= reach)

    tree = shapely.STRtree(shapely.linestrings(others))
    candidate_lines = shapely.linestrings(lines[candidates].reshape(-1, 2, 2))
    crossed, _ = tree.query(candidate_lines, "intersects")
    is_odd: Bools = np.bincount(candidates[crossed], minlength=len(lines)) % 2 == 1
    return is_odd
