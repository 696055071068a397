"""The slits of a user's own mesh: notches of no width, whose two faces lie in one place.

gmsh cannot mesh two edges that coincide. So the faces become one edge of the kind `SLIT`, along
which the finished triangles are cut open again.
"""

import numpy as np

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.geometry.touching import TOUCH_TOLERANCE, feet_on, group_close_points, split_edges
from fem_strips.meshing.plane.outline import OUTER, SLIT, Outline
from fem_strips.runtime.arrays import Floats, Ints


def weld_slits(outer: Outline, curve_points: Ints) -> tuple[Outline, Ints]:
    """Merge the two faces of each slit in the outer boundary into one curve.

    Args:
        outer: The points of all borders, and the elements of the boundary.
        curve_points: The indices of the points on the curves.

    Returns:
        The boundary with edges of the kinds `SLIT` and `OUTER`, and for each point the one that
        represents it there. Most points represent themselves.
    """
    points = outer.points
    representative, kept = _merge_close_points(outer, curve_points)
    row_in_kept = np.empty(len(points), int)
    row_in_kept[kept] = np.arange(len(kept))
    edges = row_in_kept[representative[outer.edges]]
    has_length = edges[:, 0] != edges[:, 1]
    edges = edges[has_length]

    # The nodes of the two faces need not lie opposite each other, so each gets those of the other.
    feet = feet_on(points[kept], edges)
    touched_edges = feet.edge[feet.touches]
    touching_points = feet.point[feet.touches]
    edges, parents = split_edges(points[kept], edges, touched_edges, touching_points)
    sides = outer.sides[has_length][parents]
    return _with_faces_merged(points, kept[edges], sides), representative


def _with_faces_merged(points: Floats, edges: Ints, sides: Ints) -> Outline:
    """Make an outline of the boundary, in which two edges that coincide are one `SLIT`."""
    _, first_copy, group, copies = np.unique(
        pair_keys(edges), return_index=True, return_inverse=True, return_counts=True
    )
    is_reversed = edges[:, 0] != edges[first_copy[group], 0]
    merged_sides = np.zeros((len(copies), 2), sides.dtype)
    np.maximum.at(merged_sides, group, np.where(is_reversed[:, None], sides[:, ::-1], sides))
    kinds = np.where(copies % 2 == 0, SLIT, OUTER)
    return Outline(points, edges[first_copy], kinds, merged_sides)


def _merge_close_points(boundary: Outline, curve_points: Ints) -> tuple[Ints, Ints]:
    """Merge the points of the boundary that are far closer together than their edges are long.

    Those along one stretch of the boundary stay apart if several of them are `curve_points`, since
    a region reaches the boundary between those.

    Returns:
        For each point, the one that represents it. Then the boundary's points that remain.
    """
    longest_at_point = np.zeros(len(boundary.points))
    np.maximum.at(longest_at_point, boundary.edges, boundary.lengths[:, None])

    # The first point of each group stays, so the sharpest corners come first.
    nodes = np.unique(boundary.edges)
    turns = boundary.boundary_turns()[nodes].round(3)
    nodes = nodes[np.argsort(-turns, kind="stable")]
    groups = group_close_points(boundary.points[nodes], TOUCH_TOLERANCE * longest_at_point[nodes])
    _, first_of_group, point_counts = np.unique(groups, return_index=True, return_counts=True)
    representative = np.arange(len(boundary.points))
    representative[nodes] = nodes[first_of_group][groups]

    # A group is one stretch of the boundary if the edges within it chain all its points.
    starts, stops = representative[boundary.edges].T
    inner_edge_counts = np.bincount(starts[starts == stops], minlength=len(representative))
    is_one_stretch = inner_edge_counts[nodes[first_of_group]] >= point_counts - 1
    junction_counts = np.bincount(groups, np.isin(nodes, curve_points))
    stays_apart = is_one_stretch & (junction_counts > 1)
    apart = nodes[stays_apart[groups]]
    representative[apart] = apart
    return representative, nodes[representative[nodes] == nodes]
