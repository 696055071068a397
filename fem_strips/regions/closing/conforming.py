"""Points that make the Delaunay triangulation of a planar graph conform to its outer boundary.

A segment is the side of a Delaunay triangle only if some circle through its ends is empty. At a
narrow notch or a slit of a field's mesh, the opposite face leaves no room for one. So each face is
split where the points of the other lie, and where the curves come near.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.geometry.edge_lists import lengths
from fem_strips.geometry.touching import TOUCH_TOLERANCE, feet_on, group_close_points, split_edges
from fem_strips.regions.closing.planar_graph import PlanarGraph

# New points may lie in the circles of other segments, so they are added in up to so many rounds.
MAX_SPLITTING_ROUNDS = 3
# A loose end is joined to a point of the boundary within so many units, in any direction.
MAX_JOINING_DISTANCE = 2.5


def with_conforming_boundary(graph: PlanarGraph) -> PlanarGraph:
    """Split the boundary so that its segments are Delaunay edges, and join near curves to it."""
    if len(graph.boundary) == 0:
        return graph
    graph = _with_crossings(graph)
    graph = _with_split_boundary(graph)
    return _with_ends_joined_to_boundary(graph)


def _with_crossings(graph: PlanarGraph) -> PlanarGraph:
    """Give a curve a point wherever it crosses the boundary, as on both faces of a notch."""
    curve_lines = shapely.linestrings(graph.points[graph.edges])
    boundary_lines = shapely.linestrings(graph.points[graph.boundary])
    segment, edge = shapely.STRtree(curve_lines).query(boundary_lines, "crosses")
    crossings = shapely.intersection(boundary_lines[segment], curve_lines[edge])

    added = len(graph.points) + np.arange(len(edge))
    unit = graph.unit[graph.edges[edge, 0]]
    graph = graph.with_points(shapely.get_coordinates(crossings), graph.edge_strength[edge], unit)
    edges, parents = split_edges(graph.points, graph.edges, edge, added)
    return graph._replace(edges=edges, edge_strength=graph.edge_strength[parents])


def _with_split_boundary(graph: PlanarGraph) -> PlanarGraph:
    """Split each segment at the feet of the points in the circle that has it as its diameter.

    A round leads the segments through the points that lie on them, and adds the feet of the other
    points. Those lie on their segments, so the next round splits there.
    """
    for rounds_done in range(MAX_SPLITTING_ROUNDS + 1):
        graph = graph.contracted(group_close_points(graph.points, TOUCH_TOLERANCE * graph.unit))
        feet = feet_on(graph.points, graph.boundary)
        touches = feet.touches
        segment_lengths = lengths(graph.points, graph.boundary)

        is_moved = touches & ~np.isin(feet.point, graph.boundary)
        graph.points[feet.point[is_moved]] = feet.place[is_moved]
        boundary, _ = split_edges(
            graph.points, graph.boundary, feet.edge[touches], feet.point[touches]
        )
        graph = graph._replace(boundary=boundary)
        if touches.all() or rounds_done == MAX_SPLITTING_ROUNDS:
            break

        unit = segment_lengths[feet.edge[~touches]]
        graph = graph.with_points(feet.place[~touches], np.full(len(unit), np.nan), unit)
    return graph


def _with_ends_joined_to_boundary(graph: PlanarGraph) -> PlanarGraph:
    """Join each loose end beside the boundary to the nearest point of that.

    Going straight on, the curve could miss the tip of a notch.
    """
    proper_edges = graph.edges[graph.edges[:, 0] != graph.edges[:, 1]]
    degree = np.bincount(proper_edges.ravel())
    on_boundary = np.unique(graph.boundary)
    ends = np.setdiff1d(np.flatnonzero(degree == 1), on_boundary)
    distance, nearest = KDTree(graph.points[on_boundary]).query(graph.points[ends])
    is_near = distance < MAX_JOINING_DISTANCE * graph.unit[ends]
    return graph.with_edges(np.column_stack([ends, on_boundary[nearest]])[is_near])
