"""Remove what would force slivers: crossings, near misses, short edges and narrow wedges."""

import numpy as np
import shapely

from fem_strips.geometry.touching import split_edges
from fem_strips.meshing.plane.outline import SLIT, Outline
from fem_strips.runtime.arrays import Bools, Ints
from fem_strips.runtime.arrays.union_find import components

TINY = 1e-6  # Of a length: what rounding errors may leave where there should be nothing.
SHARPEST = np.radians(28)


def mended(outline: Outline, shortest: float) -> Outline:
    """One round, which may leave new faults. It gives the same object if there are none."""
    outline = _collapsed(_pinched(_uncrossed(outline), shortest / 4), shortest)
    return _blunted(outline, 2 * shortest)


def meshable(outline: Outline, shortest: float) -> Outline:
    """Without the faults that gmsh cannot get past, if rounds of `mended` have left any."""
    return _collapsed(_uncrossed(outline), shortest / 100)


def _uncrossed(outline: Outline) -> Outline:
    """Curves that ran side by side may have come to cross. They get a point in common there."""
    points, edges, kinds, _ = outline
    lines = shapely.linestrings(points[edges])
    first, second = shapely.STRtree(lines).query(lines)
    apart = (edges[first, :, None] != edges[second, None, :]).all(axis=(1, 2))
    first, second = first[apart], second[apart]
    tangled = np.unique(first[shapely.intersects(lines[first], lines[second])])
    if len(tangled) == 0:
        return outline
    stretches = shapely.get_parts(shapely.node(shapely.multilinestrings(lines[tangled])))
    middles = shapely.centroid(stretches)
    slack, new_kinds = TINY * outline.lengths[tangled].max(), np.zeros(len(middles), int)
    stretch, parent = shapely.STRtree(lines[tangled]).query(middles, "dwithin", slack)
    np.maximum.at(new_kinds, stretch, kinds[tangled[parent]])
    kept = (new_kinds >= SLIT) | outline.are_inside(shapely.get_coordinates(middles))
    ends = shapely.get_coordinates([shapely.get_point(stretches[kept], k) for k in (0, -1)])
    new = len(points) + np.arange(len(ends)).reshape(2, -1).T
    return outline.redrawn(
        np.concatenate([points, ends]),
        np.concatenate([np.delete(edges, tangled, axis=0), new]),
        np.append(np.delete(kinds, tangled), new_kinds[kept]),
    )


def _pinched(outline: Outline, gap: float) -> Outline:
    """An edge that passes a point by less than this `gap` is led through it."""
    points, edges, kinds, _ = outline
    start, stop = points[edges.T]
    boxes = shapely.box(*(np.minimum(start, stop) - gap).T, *(np.maximum(start, stop) + gap).T)
    edge, point = shapely.STRtree(shapely.points(points)).query(boxes)
    way, to_point = (stop - start)[edge], points[point] - start[edge]
    share = ((to_point * way).sum(axis=1) / ((way**2).sum(axis=1) + 1e-300)).clip(0.01, 0.99)
    is_near = np.linalg.norm(to_point - share[:, None] * way, axis=1) < gap
    is_near &= (kinds[edge] < SLIT) | ~outline.is_on_boundary[point]
    near = np.flatnonzero(is_near & (edges[edge] != point[:, None]).all(axis=1))
    near = near[outline.are_apart(edge[near], point[near])]
    feet = start[edge] + share[:, None] * way
    touches = np.linalg.norm(feet[near] - points[point[near]], axis=1) < TINY * gap
    near = near[touches | outline.are_in_sight(feet[near], points[point[near]])]
    if len(near) == 0:
        return outline
    near = near[np.argsort(-kinds[edge[near]], kind="stable")]
    near = near[np.unique(point[near], return_index=True)[1]]
    moves, points = near[kinds[edge[near]] >= SLIT], points.copy()  # The boundary stays in place.
    points[point[moves]] = feet[moves]
    edges, parent = split_edges(points, edges, edge[near], point[near])
    return outline.redrawn(points, edges, kinds[parent])


def _collapsed(outline: Outline, shortest: float) -> Outline:
    """The ends of each short edge become one. The boundary keeps its shape."""
    points, edges, kinds, _ = outline
    is_pinned, is_on_boundary = outline.is_pinned, outline.is_on_boundary
    must_stay = is_pinned[edges].all(axis=1) | is_on_boundary[edges].all(axis=1) & (kinds < SLIT)
    short = edges[(outline.lengths < shortest) & ~must_stay]
    if len(short) == 0:
        return outline
    weight = np.bincount(edges.ravel()) + 10 * is_on_boundary + 100 * is_pinned
    group = components(len(points), short[_first_at_both_ends(short, len(points))])
    heaviest = np.empty(group.max() + 1, int)
    order = np.argsort(weight, kind="stable")
    heaviest[group[order]] = order
    return outline.redrawn(points, heaviest[group][edges], kinds)


def _blunted(outline: Outline, width: float) -> Outline:
    """Of two edges at a narrow angle, one turns to meet the other squarely, at this `width`."""
    points, edges, kinds, _ = outline
    here, there = edges.ravel(), edges[:, ::-1].ravel()
    ray = points[there] - points[here]
    angle, length = np.arctan2(ray[:, 1], ray[:, 0]), np.linalg.norm(ray, axis=1)
    order = np.lexsort([angle, here])
    after = np.roll(order, -1)  # The next edge round the same point.
    is_last = here[order] != here[after]
    after[is_last] = order[np.roll(is_last, 1)]
    wedge = (angle[after] - angle[order]) % (2 * np.pi)
    pairs = np.column_stack([order, after])
    is_narrow = (wedge < SHARPEST) & (order != after) & (kinds[pairs // 2] < SLIT).any(axis=1)
    if not is_narrow.any():
        return outline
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
    return outline.redrawn(
        np.concatenate([points, added.reshape(-1, 2)]),
        np.concatenate([np.delete(edges, pairs.ravel() // 2, axis=0), *map(np.column_stack, new)]),
        np.append(np.delete(kinds, pairs.ravel() // 2), new_kinds),
    )


def _first_at_both_ends(pairs: Ints, count: int) -> Bools:
    """Some of the pairs, of which no two share a number."""
    # Scrambled, or in a row of pairs only one would be chosen.
    rank, first = np.arange(len(pairs)) * 2654435761 % 2**32, np.full(count, 2**32)
    np.minimum.at(first, pairs, rank[:, None])
    chosen: Bools = (first[pairs] == rank[:, None]).all(axis=1)
    return chosen
