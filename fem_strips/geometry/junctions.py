"""The junctions of thin lines."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import shapely

from fem_strips.geometry.polylines import Curve
from fem_strips.runtime.arrays import Floats

NEAR_A_JUNCTION = 3  # In links. Curves that meet there already need no second junction.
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
    for pair, place in zip(starts[pairs].T, places, strict=True):
        pair += np.linalg.norm(points[np.array([pair, pair + 1])] - place, axis=2).argmin(axis=0)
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
            width = max(float(np.median(widths)) for _, widths in branches)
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
