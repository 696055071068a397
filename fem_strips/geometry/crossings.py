"""Junctions where curves cross."""

import numpy as np
import shapely

from fem_strips.geometry.polylines import Curve

NEAR_A_JUNCTION = 3  # In links. Curves that meet there already need no second junction.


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
