"""The borders of regions as facets on which good triangles can stand."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.geometry.regions.graph import divided, lengths, pair_keys, paths
from fem_strips.geometry.regions.region_map import RegionMap
from fem_strips.geometry.segments import corners_of
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.union_find import components

BORDER, CRACK, RIM = 0, 1, 2  # The kinds of edge. Where two coincide, the later wins.
# A curve may move by this share of the mesh size, but by no less and no more than so many units.
TOLERANCE, LEAST_TOLERANCE, MOST_TOLERANCE = 0.05, 0.1, 0.5
OF_A_SMALL_REGION = 0.04  # Its curves move by no more than this share of the root of its area.
SHORTEST = 0.5  # In units or mesh sizes, whichever is less: a shorter edge becomes a point.
SHARPEST = np.radians(28)  # A narrower wedge is cut off where it is as wide as two such edges.
ROUNDS = 4


class Outline(NamedTuple):
    points: Floats
    edges: Ints
    kinds: Ints

    def cleaned(self) -> "Outline":
        """Without edges of no length, second copies of edges, and unused points."""
        order = np.argsort(-self.kinds, kind="stable")
        order = order[self.edges[order, 0] != self.edges[order, 1]]
        kept = order[np.unique(pair_keys(self.edges[order]), return_index=True)[1]]
        used, edges = np.unique(self.edges[kept], return_inverse=True)
        return Outline(self.points[used], edges.reshape(-1, 2), self.kinds[kept])

    def divided(self, parts: Ints) -> "Outline":
        points, edges, parent = divided(self.points, self.edges, parts)
        return Outline(points, edges, self.kinds[parent])


def outline_of(regions: RegionMap, size: float) -> Outline:
    """Edges of at most `size` that do not cross, and are shorter near small details."""
    unit = min(regions.unit, size)
    tolerance = np.clip(TOLERANCE * size, LEAST_TOLERANCE * unit, MOST_TOLERANCE * unit)
    outline = _simplified(regions, tolerance)
    for _ in range(ROUNDS):
        outline = _blunted(_collapsed(_uncrossed(outline), SHORTEST * unit), 2 * SHORTEST * unit)
    return _graded(_uncrossed(outline), size, SHORTEST * unit / 2)


def _simplified(regions: RegionMap, tolerance: float) -> Outline:
    """With fewer points, which are moved outward until each region has its area again."""
    left, right = regions.left_right.T
    kinds = np.where(left == right, CRACK, np.where(np.minimum(left, right) == 0, RIM, BORDER))
    entries, starts = paths(
        regions.edges, _are_corners(regions.points, regions.edges[kinds == RIM])
    )
    ends = regions.edges.ravel()
    nodes = np.insert(ends[entries], starts[1:], ends[entries[starts[1:] - 1] ^ 1])
    kind = np.insert(kinds[entries // 2], starts[1:], -1)  # Of the edge that follows, if any does.
    line = regions.points[nodes] - regions.points[0]
    is_fixed = kind != np.roll(kind, 1)
    areas = np.append(np.inf, np.abs(regions.measures().volume))[regions.left_right].min(axis=1)
    room = np.insert(OF_A_SMALL_REGION * np.sqrt(areas)[entries // 2], starts[1:], 0)
    room = np.where(
        kind == RIM,
        regions.rim_error * regions.unit,
        room.clip(LEAST_TOLERANCE * min(regions.unit, tolerance), tolerance),
    )
    kept = np.flatnonzero(corners_of(line, is_fixed, room))
    a, b = kept[:-1], kept[1:]

    # The area between a stretch and its chord, positive to the right of the chord.
    start = line[a.repeat(b - a)]
    p, q = line[:-1] - start, line[1:] - start
    lost = np.add.reduceat(p[:, 0] * q[:, 1] - p[:, 1] * q[:, 0], a) / 2
    moves = ~is_fixed[kept] & (kind[kept] == BORDER)
    chord = line[b] - line[a]
    shares = lost / np.maximum(moves[:-1].astype(int) + moves[1:], 1)
    # A corner that moves by d across the line through its neighbours gains d × their distance / 2.
    base, points = chord[:-1] + chord[1:], regions.points.copy()
    reach = np.linalg.norm(base, axis=1) + 1e-300
    shift = (2 * (shares[:-1] + shares[1:]) / reach).clip(-tolerance, tolerance) * moves[1:-1]
    np.add.at(points, nodes[kept[1:-1]], (shift / reach)[:, None] * base[:, ::-1] * [1, -1])
    edges = np.column_stack([nodes[a], nodes[b]])
    return Outline(points, edges[kind[a] >= 0], kind[a][kind[a] >= 0]).cleaned()


def _are_corners(points: Floats, rim: Ints) -> Bools:
    """The points at which the rim turns by more than 50°."""
    direction = (points[rim[:, 1]] - points[rim[:, 0]]) / lengths(points, rim)[:, None]
    turn = np.zeros_like(points)
    np.add.at(turn, rim, np.stack([direction, -direction], axis=1))
    are_corners: Bools = np.linalg.norm(turn, axis=1) > 0.85
    return are_corners


def _uncrossed(outline: Outline) -> Outline:
    """Curves that ran side by side may have come to cross. They get a point in common there."""
    points, edges, kinds = outline
    lines = shapely.linestrings(points[edges])
    first, second = shapely.STRtree(lines).query(lines)
    apart = (edges[first, :, None] != edges[second, None, :]).all(axis=(1, 2))
    first, second = first[apart], second[apart]
    tangled = np.unique(first[shapely.intersects(lines[first], lines[second])])
    if len(tangled) == 0:
        return outline
    stretches = shapely.get_parts(shapely.node(shapely.multilinestrings(lines[tangled])))
    ends = shapely.get_coordinates([shapely.get_point(stretches, k) for k in (0, -1)])
    parent = shapely.STRtree(lines[tangled]).nearest(shapely.centroid(stretches))
    points, numbers = np.unique(np.concatenate([points, ends]), axis=0, return_inverse=True)
    new = len(outline.points) + np.arange(len(ends)).reshape(2, -1).T
    edges = numbers.ravel()[np.concatenate([np.delete(edges, tangled, axis=0), new])]
    return Outline(
        points, edges, np.append(np.delete(kinds, tangled), kinds[tangled[parent]])
    ).cleaned()


def _collapsed(outline: Outline, shortest: float) -> Outline:
    """The ends of each short edge become one. The rim keeps its shape."""
    points, edges, kinds = outline
    rim = edges[kinds == RIM]
    is_corner = _are_corners(points, rim)
    weight = (
        np.bincount(edges.ravel()) + 10 * np.isin(np.arange(len(points)), rim) + 100 * is_corner
    )
    short = edges[(lengths(points, edges) < shortest) & ~is_corner[edges].all(axis=1)]
    group = components(len(points), short[_first_at_both_ends(short, len(points))])
    heaviest = np.empty(group.max() + 1, int)
    order = np.argsort(weight, kind="stable")
    heaviest[group[order]] = order
    return Outline(points, heaviest[group][edges], kinds).cleaned()


def _blunted(outline: Outline, width: float) -> Outline:
    """Of two edges at a narrow angle, one turns to meet the other squarely, at this `width`."""
    points, edges, kinds = outline
    here, there = edges.ravel(), edges[:, ::-1].ravel()
    ray = points[there] - points[here]
    angle, length = np.arctan2(ray[:, 1], ray[:, 0]), np.linalg.norm(ray, axis=1)
    order = np.lexsort([angle, here])
    after = np.roll(order, -1)  # The next edge round the same point.
    is_last = here[order] != here[after]
    after[is_last] = order[np.roll(is_last, 1)]
    wedge = (angle[after] - angle[order]) % (2 * np.pi)
    pairs = np.column_stack([order, after])
    is_narrow = (wedge < SHARPEST) & (order != after) & (kinds[pairs // 2] != RIM).any(axis=1)
    pairs, wedge = pairs[is_narrow], wedge[is_narrow]
    chosen = _first_at_both_ends(pairs // 2, len(edges))
    pairs, wedge = pairs[chosen], wedge[chosen]
    pairs = np.where(kinds[pairs[:, 1:] // 2] > kinds[pairs[:, :1] // 2], pairs[:, ::-1], pairs)

    depth = np.minimum(length[pairs].min(axis=1), width / (np.sin(wedge) + 1e-300))[:, None]
    added = points[here[pairs]] + (depth / length[pairs])[:, :, None] * ray[pairs]
    numbers = len(points) + np.arange(pairs.size).reshape(-1, 2)
    stays, turns = np.where(length[pairs] - depth < width / 2, there[pairs], numbers).T
    first, second = pairs.T
    new = [(here[first], stays), (stays, there[first]), (stays, turns), (turns, there[second])]
    new_kinds = kinds[np.concatenate([first, first, second, second]) // 2]
    return Outline(
        np.concatenate([points, added.reshape(-1, 2)]),
        np.concatenate([np.delete(edges, pairs.ravel() // 2, axis=0), *map(np.column_stack, new)]),
        np.append(np.delete(kinds, pairs.ravel() // 2), new_kinds),
    ).cleaned()


def _first_at_both_ends(pairs: Ints, count: int) -> Bools:
    """Some of the pairs, of which no two share a number."""
    # Scrambled, or in a row of pairs only one would be chosen.
    rank, first = np.arange(len(pairs)) * 2654435761 % 2**32, np.full(count, 2**32)
    np.minimum.at(first, pairs, rank[:, None])
    chosen: Bools = (first[pairs] == rank[:, None]).all(axis=1)
    return chosen


def _graded(outline: Outline, size: float, least: float) -> Outline:
    """Halve each edge that is far longer than a neighbour, or than the way to another point."""
    outline = outline.divided(np.ceil(lengths(*outline[:2]) / size - 1e-9).astype(int).clip(1))
    while True:
        points, edges, _ = outline
        length, shortest = lengths(points, edges), np.full(len(points), np.inf)
        np.minimum.at(shortest, edges, length[:, None])
        distance, nearest = KDTree(points).query(points[edges].mean(axis=1), k=min(4, len(points)))
        # The other side of a wedge comes nearer with every halving, and does not count.
        pairs = np.stack(np.broadcast_arrays(nearest[:, :, None], edges[:, None, :]), axis=3)
        is_next = np.isin(pair_keys(pairs.reshape(-1, 2)), pair_keys(edges))
        is_other = ~is_next.reshape(pairs.shape[:3]).any(axis=2)
        room = np.where(is_other, distance, np.inf).min(axis=1)
        is_long = (length > 2.2 * shortest[edges].min(axis=1)) | (length > 1.7 * room)
        is_long &= length > least
        if not is_long.any():
            return outline
        outline = outline.divided(1 + is_long)
