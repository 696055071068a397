"""The junctions of thin lines."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.geometry.polylines import Curve
from fem_strips.runtime.arrays import Floats, Ints

NEAR_A_JUNCTION = 3  # In links. Curves that meet there already need no second junction.
SHARP, TURN_REACH = np.radians(55), 4  # The turn between the chords over so many links.
BENDS = np.array([1.5, 2.5, 3.5])  # How far a bend may reach, in widths.
TRUE_AIM = 0.15  # Branches that miss their common point by more widths than this stay as they are.


def joined_at_crossings(curves: list[Curve]) -> list[Curve]:
    """On each of two curves that cross, the nearest point moves there and becomes a junction."""
    if not curves:
        return curves
    sizes = np.array([len(curve.points) for curve in curves])
    points, firsts = np.concatenate([curve.points for curve in curves]), sizes.cumsum() - sizes
    is_node = np.zeros(len(points), bool)
    for curve, first in zip(curves, firsts, strict=True):
        is_node[first + np.array([0, *curve.junctions, len(curve.points) - 1])] = True
    starts = np.delete(np.arange(len(points)), firsts + sizes - 1)
    links = shapely.linestrings(np.stack([points[starts], points[starts + 1]], axis=1))
    pairs = shapely.STRtree(links).query(links, "intersects")
    pairs = pairs[:, starts[pairs[1]] - starts[pairs[0]] > 1]
    places = shapely.get_coordinates(shapely.centroid(shapely.intersection(*links[pairs])))
    pairs = starts[pairs].T
    pairs += np.linalg.norm(points[np.array([pairs, pairs + 1])] - places[:, None], axis=3).argmin(
        axis=0
    )
    kisses = _kisses(curves, points)
    places = np.concatenate([places, points[kisses].mean(axis=1)])
    for pair, place in zip(np.concatenate([pairs, kisses]), places, strict=True):
        are_taken = [
            is_node[max(k - NEAR_A_JUNCTION, 0) : k + NEAR_A_JUNCTION + 1].any() for k in pair
        ]
        if not all(are_taken) and not is_node[pair].any():
            points[pair], is_node[pair] = place, True
    return [
        curve._replace(points=own, junctions=np.flatnonzero(nodes[1:-1]) + 1)
        for curve, own, nodes in zip(
            curves, np.split(points, firsts[1:]), np.split(is_node, firsts[1:]), strict=True
        )
    ]


def _kisses(curves: list[Curve], points: Floats) -> Ints:
    """Pairs of `points`, the closest first, at which two curves both turn away from a crossing."""
    sizes = np.array([len(curve.points) for curve in curves])
    last, here, z = (sizes.cumsum() - 1).repeat(sizes), np.arange(len(points)), points @ [1, 1j]
    before, after = (
        z[(here + k).clip(last + 1 - sizes.repeat(sizes), last)] for k in (-TURN_REACH, TURN_REACH)
    )
    turning = np.flatnonzero(np.abs(np.angle((after - z) * np.conj(z - before))) > SHARP)
    widths = np.concatenate([curve.widths for curve in curves])
    reach = widths + np.abs(after - before) / TURN_REACH
    near = KDTree(points[turning]).query_pairs(reach[turning].max(initial=0), output_type="ndarray")
    i, j = turning[near].T
    distance = np.abs(z[i] - z[j])
    are_two = (last[i] != last[j]) | (np.abs(i - j) > 4 * TURN_REACH) & (
        z[last[i]] != z[last[i] + 1 - sizes.repeat(sizes)[i]]
    )
    kept = np.flatnonzero(are_two & (distance < np.minimum(reach[i], reach[j])))
    pairs: Ints = np.column_stack([i, j])[kept[distance[kept].argsort(kind="stable")]]
    return pairs


def sharpened(curves: list[Curve]) -> list[Curve]:
    """Wide lines merge, and bend, before they meet. So each branch runs straight to its junction.

    The junction moves to where the branches point from beyond that bend.
    """
    curves = [curve._replace(points=curve.points.copy()) for curve in curves]
    meeting = defaultdict(list)
    for curve in curves:
        for first, last in pairwise([0, *curve.junctions, len(curve.points) - 1]):
            points, widths = curve.points[first : last + 1], curve.widths[first : last + 1]
            for step in (1, -1):  # These are views, which start at the junction.
                meeting[tuple(points[::step][0])].append((points[::step], widths))
    for branches in meeting.values():
        if len(branches) > 2:
            width = float(np.median([np.median(widths) for _, widths in branches]))
            _straighten([points for points, _ in branches], width)
    return curves


def _straighten(branches: list[Floats], width: float) -> None:
    junction = branches[0][0].copy()
    distances = [np.linalg.norm(points - junction, axis=1) for points in branches]
    best, lowest = None, TRUE_AIM * width
    for reach in BENDS * width:  # The narrower a fork, the longer its bend.
        if min(distance[len(distance) // 2] for distance in distances) < reach:
            break
        marks = [
            (d >= [[reach], [min(reach + 2 * width, d.max())]]).argmax(axis=1) for d in distances
        ]
        near, far = np.stack([points[k] for points, k in zip(branches, marks, strict=True)], axis=1)
        normal = (far - near)[:, ::-1] * [-1, 1]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300
        aside = ((near - junction) * normal).sum(axis=1)
        shift = np.linalg.lstsq(normal, aside, rcond=0.1)[0]
        miss = np.abs(normal @ shift - aside).max()
        if miss < lowest and np.linalg.norm(shift) < reach:
            best, lowest = (junction + shift, [k[0] for k in marks]), miss
    if best:
        for points, k in zip(branches, best[1], strict=True):
            points[: k + 1] = np.linspace(best[0], points[k], k + 1)
