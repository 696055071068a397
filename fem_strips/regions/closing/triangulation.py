"""The Delaunay triangulation of the points of a planar graph, by way of SciPy."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.geometry.strips import TINY
from fem_strips.regions.closing.planar_graph import PlanarGraph
from fem_strips.regions.polygons import crossing_sums
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

# Four points round the others, once those are scaled to a unit square about the origin. They keep
# the outer boundary off the convex hull, where points in a straight line would make flat triangles.
_FRAME = np.array([[-1.1, -1], [1, -1.2], [1.3, 1], [-1, 1.4]])


class Triangulation(NamedTuple):
    """Triangles that cover the domain and some space round it.

    Attributes:
        triangles: The (n, 3) points of each triangle. Those outside may have points of the frame,
            whose indices lie beyond the graph's.
        is_inside: Whether each triangle lies within the outer boundary.
        edges: The (m, 2) points of each side of the triangles inside.
        sides: The (m, 2) triangles to the left and to the right of each edge, if y points up.
        is_slit: Which edges belong to the outer boundary although both their triangles lie inside.
        is_inner: Which edges do not belong to the outer boundary.
    """

    triangles: Ints
    is_inside: Bools
    edges: Ints
    sides: Ints
    is_slit: Bools
    is_inner: Bools

    def labels_joined_across(self, is_open: Bools, is_labelled: Bools) -> Ints:
        """Label some triangles so that those at each open edge agree. All others get 0."""
        joins = self.sides[is_open & is_labelled[self.sides].all(axis=1)]
        return np.where(is_labelled, components(len(self.triangles), joins) + 1, 0)


def triangulate(graph: PlanarGraph) -> Triangulation:
    """Triangulate the graph's points. Its edges are not enforced, so they must be short."""
    delaunay = Delaunay(_framed(graph.points))
    triangles = delaunay.simplices
    neighbours = delaunay.neighbors
    is_inside = _are_inside(graph, triangles)

    # Neighbour k lies opposite corner k. Of two triangles inside, the first lists their edge.
    comes_first = np.arange(len(triangles))[:, None] < neighbours
    left, k = np.nonzero(is_inside[:, None] & (comes_first | ~is_inside[neighbours]))
    edges = np.column_stack([triangles[left, (k + 1) % 3], triangles[left, (k + 2) % 3]])
    sides = np.column_stack([left, neighbours[left, k]])
    del delaunay, neighbours, comes_first, left, k

    has_both_inside = is_inside[sides].all(axis=1)
    is_slit = has_both_inside & np.isin(pair_keys(edges), pair_keys(graph.boundary))
    return Triangulation(triangles, is_inside, edges, sides, is_slit, has_both_inside & ~is_slit)


def circumcentres(corners: Floats) -> Floats:
    """Return the centre of the circle through each triangle's (n, 3, 2) corners."""
    first, second, third = (corners @ [1, 1j]).T
    a = second - first
    b = third - first
    twice_area = (a.conj() * b).imag
    centres = first + 1j * (a * abs(b) ** 2 - b * abs(a) ** 2) / (2 * twice_area + TINY)
    return np.column_stack([centres.real, centres.imag])


def _framed(points: Floats) -> Floats:
    """Scale the points to fit a unit square about the origin, and append the frame."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    scaled = (points - (low + high) / 2) / (high - low).max()
    return np.concatenate([scaled, _FRAME])


def _are_inside(graph: PlanarGraph, triangles: Ints) -> Bools:
    """Mark the triangles whose centroids lie within the outer boundary, by the even-odd rule."""
    is_inside: Bools = (triangles < len(graph.points)).all(axis=1)
    centroids = graph.points[triangles[is_inside]].mean(axis=1)
    segments = graph.points[graph.boundary]
    crossings = crossing_sums(segments, np.ones(len(segments), int), centroids)
    is_inside[is_inside] = crossings % 2 == 1
    return is_inside
