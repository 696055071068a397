"""The division of a repaired outline into the facets of a mesh, whose lengths change gently.

gmsh keeps these facets as they are, and takes the sizes of the cells from them. So an edge is
halved until it suits its neighbours and the local feature size, which is the distance to other
parts of the outline.
"""

import numpy as np
from scipy.spatial import KDTree

from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane.outline import CRACK, OUTER, Outline, as_complex
from fem_strips.meshing.plane.periodic import match_opposite_sides
from fem_strips.meshing.tag_values import FIRST_BOX_SIDE, outer_tags
from fem_strips.runtime.arrays import Bools, Floats

# A cell is larger than the facets of the outline by this fraction of its distance from them.
GROWTH_RATE = 0.5
# A facet is at most so many times as long as its neighbour.
MAX_NEIGHBOUR_RATIO = 2.2
# A facet is at most so many times as long as the distance from its midpoint to another curve.
MAX_CLEARANCE_RATIO = 1.7
# That distance is looked for among so many of the nearest points.
NEAREST_POINT_COUNT = 6
# A facet on the bounding box is at most so many times as long as the cells have grown by there.
MAX_BOX_FACET_RATIO = 1.4
# The least `Outline.boundary_turns` at the tip of a notch. Its faces are then within 64°.
MIN_TIP_TURN = 1.7
# The length of the facets at a tip, as a fraction of `size`. Solutions are singular there.
TIP_FACET_LENGTH = 1 / 6


def divide_into_facets(outline: Outline, options: MeshOptions, min_length: float) -> Outline:
    """Divide the edges until they have the size that is asked for, or less near small details.

    Args:
        outline: Edges that do not cross.
        options: Its `size` is for the curves, and its `max_size` for the sides of the bounding box.
        min_length: An edge of this length is not halved for a small detail, unless the outline is
            already finer there.
    """
    outline = _refine_tips(outline, options)
    if options.periodic:
        outline = match_opposite_sides(outline)
    outline = _divide_evenly(outline, options)

    while True:
        if options.periodic:
            outline = match_opposite_sides(outline)
        lengths = outline.lengths
        shortest_at_point = np.full(len(outline.points), np.inf)
        np.minimum.at(shortest_at_point, outline.edges, lengths[:, None])
        shortest_neighbour = shortest_at_point[outline.edges].min(axis=1)

        is_long = lengths > MAX_NEIGHBOUR_RATIO * shortest_neighbour
        is_long |= _are_long_for_clearance(outline, shortest_at_point, min_length)
        is_long |= _are_long_for_nearby_cells(outline, options.size)
        if not is_long.any():
            return outline
        outline = outline.divided(np.where(is_long, 2, 1))


def _refine_tips(outline: Outline, options: MeshOptions) -> Outline:
    """Add a point near each tip of a slit, of a notch, or of a crack that is to be cut open."""
    points = outline.points
    edges = outline.edges
    is_open = outline.is_boundary_edge
    if options.split:
        is_open = is_open | (outline.kinds == CRACK)
    is_loose_end = np.bincount(edges[is_open].ravel(), minlength=len(points)) == 1
    is_tip = is_loose_end | (outline.boundary_turns() > MIN_TIP_TURN)

    edge, end = np.nonzero(is_tip[edges] & is_open[:, None])
    tips = points[edges[edge, end]]
    other_ends = points[edges[edge, 1 - end]]
    # An edge may have a tip at both ends, so neither takes more than a third.
    fraction = np.minimum(TIP_FACET_LENGTH * options.size / outline.lengths[edge], 1 / 3)
    return outline.split_at(edge, tips + fraction[:, None] * (other_ends - tips))


def _divide_evenly(outline: Outline, options: MeshOptions) -> Outline:
    """Cut each edge into equal parts of at most `size`, or `max_size` on the bounding box."""
    max_lengths = np.where(_are_on_box(outline), options.max_size, options.size)
    parts = np.ceil(outline.lengths / max_lengths - 1e-9)  # A rounding error must not add a part.
    return outline.divided(parts.astype(int).clip(1))


def _are_on_box(outline: Outline) -> Bools:
    """Mark the edges that lie on a side of the bounding box."""
    is_outer = outline.kinds == OUTER
    low, high = outline.box
    tags = outer_tags(outline.points[outline.edges[is_outer]], low, high)
    is_on_box = np.zeros(len(outline.edges), bool)
    is_on_box[is_outer] = tags < FIRST_BOX_SIDE + 4  # The next tag is for all other boundary.
    return is_on_box


def _are_long_for_clearance(
    outline: Outline, shortest_at_point: Floats, min_length: float
) -> Bools:
    """Mark the edges that are too long for their distance from some point of another curve.

    Args:
        outline: The edges so far.
        shortest_at_point: The length of the shortest edge at each point.
        min_length: An edge of this length is marked only for a point with much shorter edges.
    """
    points = outline.points
    edges = outline.edges
    midpoints = outline.midpoints
    # These arrays have a row for each edge, and a column for each of the points nearest to it.
    to_midpoint, nearest = KDTree(points).query(midpoints, k=min(NEAREST_POINT_COUNT, len(points)))
    z = as_complex(points)
    to_nearer_end = np.abs(z[nearest] - z[edges[:, :1]])
    to_nearer_end = np.minimum(to_nearer_end, np.abs(z[nearest] - z[edges[:, 1:]]))

    allowed = np.minimum(MAX_CLEARANCE_RATIO * to_midpoint, MAX_NEIGHBOUR_RATIO * to_nearer_end)
    allowed = np.minimum(allowed, to_midpoint + shortest_at_point[nearest])
    always_allowed = np.minimum(MAX_NEIGHBOUR_RATIO * shortest_at_point, min_length)
    allowed = allowed.clip(min=always_allowed[nearest])
    edge, column = np.nonzero((outline.lengths[:, None] > allowed) & (to_nearer_end > 0))
    point = nearest[edge, column]

    # The other side of a wedge comes nearer with every halving, and does not count.
    matters = outline.are_apart(edge, point)
    # Nor does what lies across a notch.
    matters[matters] = outline.are_in_sight(midpoints[edge[matters]], points[point[matters]])
    return np.bincount(edge[matters], minlength=len(edges)) > 0


def _are_long_for_nearby_cells(outline: Outline, size: float) -> Bools:
    """Mark the edges on the bounding box that are much longer than the cells beside them will be.

    Those cells have grown from `size` with their distance from the nearest curve.
    """
    lengths = outline.lengths
    is_long = lengths > size * (1 + 1e-6)  # Only edges on the box can be.
    if is_long.any():
        curve_points = outline.points[np.unique(outline.edges[~_are_on_box(outline)])]
        distance, _ = KDTree(curve_points).query(outline.midpoints[is_long])
        cell_size = size + GROWTH_RATE * distance
        is_long[is_long] = lengths[is_long] > MAX_BOX_FACET_RATIO * cell_size
    return is_long
