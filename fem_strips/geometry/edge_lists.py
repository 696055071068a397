"""Small tools for graphs whose edges are pairs of numbers."""

import numpy as np

from fem_strips.geometry.links import FREE, walk
from fem_strips.runtime.arrays import Bools, Floats, Ints


def pair_keys(pairs: Ints) -> Ints:
    """One number for each pair, whichever way round it is."""
    first, second = pairs.astype(np.int64).T
    keys: Ints = np.minimum(first, second) << 32 | np.maximum(first, second)
    return keys


def lengths(points: Floats, edges: Ints) -> Floats:
    found: Floats = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    return found


def triangle_areas(corners: Floats) -> Floats:
    """Of (n, 3, 2) triangles."""
    (x1, y1), (x2, y2) = (corners[:, 1] - corners[:, 0]).T, (corners[:, 2] - corners[:, 0]).T
    areas: Floats = np.abs(x1 * y2 - y1 * x2) / 2
    return areas


def sums_by(groups: Ints, rows: Floats, count: int = 0) -> Floats:
    """The sum of the `rows` of each group, for at least `count` groups."""
    return np.column_stack([np.bincount(groups, column, count) for column in rows.T])


def paths(edges: Ints, stops: Bools | None = None) -> tuple[Ints, Ints]:
    """The edges in runs between forks and `stops`. Edge k has the ends 2k and 2k + 1.

    Returns the end by which each edge is entered, in turn, and where each run starts in that list.
    """
    nodes = edges.ravel()
    order = np.argsort(nodes, kind="stable")
    goes_on = np.bincount(nodes) == 2
    goes_on &= True if stops is None else ~stops
    passing = order[goes_on[nodes[order]]].reshape(-1, 2)
    partner = np.full(len(nodes), FREE, np.int64)
    partner[passing] = passing[:, ::-1]
    return walk(partner)[:2]


def divided(points: Floats, edges: Ints, parts: Ints) -> tuple[Floats, Ints, Ints]:
    """With each edge in so many equal `parts`: the points, the edges, and the edge each came from.

    New points follow the old ones, in the order of the new edges that start at them.
    """
    parent = np.repeat(np.arange(len(edges)), parts)
    step = np.arange(len(parent)) - (parts.cumsum() - parts)[parent]
    first, last = edges[parent].T
    is_new = step > 0
    share = (step / parts[parent])[is_new, None]
    added = points[first[is_new]] + share * (points[last[is_new]] - points[first[is_new]])
    starts = np.where(is_new, len(points) + is_new.cumsum() - 1, first)
    stops = np.where(step == parts[parent] - 1, last, np.roll(starts, -1))
    return np.concatenate([points, added]), np.column_stack([starts, stops]), parent


def are_crossed(lines: Floats, others: Floats) -> Bools:
    """Which of the (n, 2, 2) `lines` an odd number of the `others` cross."""
    if len(lines) == 0 or len(others) == 0:
        return np.zeros(len(lines), bool)
    import shapely  # Only here, since these two are slow to import.
    from scipy.spatial import KDTree

    # A curve along a facet must pass on one side of it, and one through a node on one side of that.
    reach = np.linalg.norm(others[:, 1] - others[:, 0], axis=1)
    others = others + np.median(reach) * np.array([3.0e-3, 1.1e-3])
    bounds = np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1) + reach.max()
    near = np.flatnonzero(
        KDTree(others[:, 0]).query(lines[:, 0], distance_upper_bound=bounds.max())[0] <= bounds
    )
    tree = shapely.STRtree(shapely.linestrings(others))
    hits = tree.query(shapely.linestrings(lines[near].reshape(-1, 2, 2)), "intersects")[0]
    crossed: Bools = np.bincount(near[hits], minlength=len(lines)) % 2 == 1
    return crossed
