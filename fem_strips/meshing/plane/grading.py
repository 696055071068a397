"""The division of a repaired outline into the facets of a mesh, whose lengths change gently.

gmsh keeps these facets as they are, and takes the sizes of the cells from them. So an edge is
halved until it suits its neighbours and the local feature size, which is the distance to other
parts of the outline.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane.graded_sizes import GROWTH_RATE, GradedSizes, PlaneSizes
from fem_strips.meshing.plane.outline import CRACK, OUTER, Outline, as_complex
from fem_strips.meshing.plane.periodic import match_opposite_sides
from fem_strips.meshing.tag_values import are_box_sides, outer_tags
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A facet is at most so many times as long as its neighbour.
MAX_NEIGHBOUR_RATIO = 2.2
# A facet is at most so many times as long as the distance from its midpoint to another curve.
MAX_CLEARANCE_RATIO = 1.7
# A facet is not halved for a narrow gap once it has this fraction of the length below which edges
# were collapsed, unless the outline is already finer there.
MIN_FACET_LENGTH = 1 / 8
# The distance to another curve is looked for among so many of the nearest points.
NEAREST_POINT_COUNT = 6
# A facet on the bounding box is at most so many times as long as the cells have grown by there.
MAX_BOX_FACET_RATIO = 1.4
# The least `Outline.boundary_turns` at the tip of a notch. Its faces are then within 64°.
MIN_TIP_TURN = 1.7
# The length of the facets at a tip, as a fraction of `size`. Solutions are singular there.
TIP_FACET_LENGTH = 1 / 6
# A size that varies along an edge is summed in steps of at most this fraction of it. It is a little
# over a half, so that no round length lies at the limit, where rounding errors would decide.
MAX_STEP_LENGTH = 0.5 + 1e-6


class _Steps(NamedTuple):
    """Short parts into which all edges are cut, in their order, to sum a size that varies."""

    edge: Ints
    widths: Floats  # As fractions of their edges.
    relative_lengths: Floats  # As fractions of the size at their midpoints.


def divide_into_facets(
    outline: Outline,
    options: MeshOptions,
    sizes: PlaneSizes,
    min_lengths: Callable[[Outline], Floats],
) -> Outline:
    """Divide the edges until they have the size that is asked for, or less near small details.

    Args:
        outline: Edges that do not cross.
        options: Whether the mesh is to be periodic, and whether cracks are to be cut open.
        sizes: If the cells grow, those on the sides of the bounding box may be fully grown.
        min_lengths: Gives for each point of an outline the length below which edges were collapsed.
    """
    outline = _refine_tips(outline, sizes, split=options.split)
    if options.periodic:
        outline = match_opposite_sides(outline)
    outline = _divide_by_size(outline, sizes)

    while True:
        if options.periodic:
            outline = match_opposite_sides(outline)
        lengths = outline.lengths
        shortest_at_point = np.full(len(outline.points), np.inf)
        np.minimum.at(shortest_at_point, outline.edges, lengths[:, None])
        shortest_neighbour = shortest_at_point[outline.edges].min(axis=1)

        is_long = lengths > MAX_NEIGHBOUR_RATIO * shortest_neighbour
        min_facet_lengths = MIN_FACET_LENGTH * min_lengths(outline)
        is_long |= _are_long_for_clearance(outline, shortest_at_point, min_facet_lengths)
        if sizes.grown is not None:
            is_long |= _are_long_for_nearby_cells(outline, sizes)
        if not is_long.any():
            return outline
        outline = outline.divided(np.where(is_long, 2, 1))


def _refine_tips(outline: Outline, sizes: PlaneSizes, *, split: bool) -> Outline:
    """Add a point near each tip of a slit, of a notch, or of a crack that is to be cut open."""
    points = outline.points
    edges = outline.edges
    is_open = outline.is_boundary_edge
    if split:
        is_open = is_open | (outline.kinds == CRACK)
    is_loose_end = np.bincount(edges[is_open].ravel(), minlength=len(points)) == 1
    is_tip = is_loose_end | (outline.boundary_turns() > MIN_TIP_TURN)

    edge, end = np.nonzero(is_tip[edges] & is_open[:, None])
    tips = points[edges[edge, end]]
    other_ends = points[edges[edge, 1 - end]]
    tip_sizes = sizes.at_points(outline)[edges[edge, end]]
    # An edge may have a tip at both ends, so neither takes more than a third.
    fraction = np.minimum(TIP_FACET_LENGTH * tip_sizes / outline.lengths[edge], 1 / 3)
    return outline.split_at(edge, tips + fraction[:, None] * (other_ends - tips))


def _divide_by_size(outline: Outline, sizes: PlaneSizes) -> Outline:
    """Cut each edge into parts that are all the same fraction of the size where they lie."""
    # Edges on the box ignore their labels, which need not agree across a periodic cell.
    is_on_box = _are_on_box(outline)
    max_lengths = np.where(is_on_box, sizes.largest, sizes.between(outline.sides))
    if sizes.graded is None:
        return outline.divided(_part_counts(outline.lengths / max_lengths))

    # They come first, where the sums below round least, so that opposite cuts stay opposite.
    order = np.argsort(~is_on_box, kind="stable")
    outline = outline.with_edges(outline.points, outline.edges[order], order)
    steps = _steps_along(outline, sizes.graded, max_lengths[order])
    relative_lengths = np.bincount(steps.edge, steps.relative_lengths)
    parts = _part_counts(relative_lengths)

    # Places along the edges are measured in two ways: by the sizes passed, and by the length. On
    # both scales the edge k reaches from k to k + 1, and the cuts are even on the first.
    by_size = np.append(0, np.cumsum(steps.relative_lengths / relative_lengths[steps.edge]))
    by_length = np.append(0, steps.widths.cumsum())
    edge = np.arange(len(parts)).repeat(parts - 1)
    number_on_edge = 1 + np.arange(len(edge)) - edge.searchsorted(edge)
    cuts = np.interp(edge + number_on_edge / parts[edge], by_size, by_length)
    return outline.split_at(edge, _positions_along(outline, edge, cuts - edge))


def _steps_along(outline: Outline, graded: GradedSizes, max_lengths: Floats) -> _Steps:
    """Halve the edges until each part is short beside the size, which its `max_lengths` bounds."""
    lengths = outline.lengths
    edge = np.arange(len(lengths))
    widths = np.ones(len(edge))
    while True:
        midpoints = _positions_along(outline, edge, widths.cumsum() - edge - widths / 2)
        local_sizes = np.minimum(graded.at(midpoints), max_lengths[edge])
        relative_lengths = widths * lengths[edge] / local_sizes
        copies = np.where(relative_lengths > MAX_STEP_LENGTH, 2, 1)
        if (copies == 1).all():
            return _Steps(edge, widths, relative_lengths)
        edge = edge.repeat(copies)
        widths = (widths / copies).repeat(copies)


def _positions_along(outline: Outline, edge: Ints, fractions: Floats) -> Floats:
    """Return the points that lie at these `fractions` of the way along each `edge`."""
    starts, stops = outline.points[outline.edges[edge].T]
    positions: Floats = starts + fractions[:, None] * (stops - starts)
    return positions


def _part_counts(relative_lengths: Floats) -> Ints:
    """Return how many facets edges need, whose lengths are given in multiples of their sizes."""
    parts = np.ceil(relative_lengths - 1e-9)  # A rounding error must not add a part.
    return parts.astype(int).clip(1)


def _are_on_box(outline: Outline) -> Bools:
    """Mark the edges that lie on a side of the bounding box."""
    is_outer = outline.kinds == OUTER
    low, high = outline.box
    tags = outer_tags(outline.points[outline.edges[is_outer]], low, high)
    is_on_box = np.zeros(len(outline.edges), bool)
    is_on_box[is_outer] = are_box_sides(tags, dimension=2)
    return is_on_box


def _are_long_for_clearance(
    outline: Outline, shortest_at_point: Floats, min_lengths: Floats
) -> Bools:
    """Mark the edges that are too long for their distance from some point of another curve.

    Args:
        outline: The edges so far.
        shortest_at_point: The length of the shortest edge at each point.
        min_lengths: An edge of this length is marked for a point only if that has far shorter ones.
    """
    points = outline.points
    edges = outline.edges
    midpoints = outline.midpoints
    # These arrays have a row for each edge, and a column for each of the points nearest to it.
    to_midpoint, nearest = KDTree(points).query(midpoints, k=min(NEAREST_POINT_COUNT, len(points)))
    z = as_complex(points)
    to_start = np.abs(z[nearest] - z[edges[:, :1]])
    to_stop = np.abs(z[nearest] - z[edges[:, 1:]])
    to_nearer_end = np.minimum(to_start, to_stop)

    allowed = np.minimum(MAX_CLEARANCE_RATIO * to_midpoint, MAX_NEIGHBOUR_RATIO * to_nearer_end)
    allowed = np.minimum(allowed, to_midpoint + shortest_at_point[nearest])
    always_allowed = np.minimum(MAX_NEIGHBOUR_RATIO * shortest_at_point, min_lengths)
    allowed = allowed.clip(min=always_allowed[nearest])
    edge, column = np.nonzero((outline.lengths[:, None] > allowed) & (to_nearer_end > 0))
    point = nearest[edge, column]

    # The other side of a wedge comes nearer with every halving, and does not count.
    matters = outline.are_apart(edge, point)
    # Nor does what lies across a notch.
    matters[matters] = outline.are_in_sight(midpoints[edge[matters]], points[point[matters]])
    return np.bincount(edge[matters], minlength=len(edges)) > 0


def _are_long_for_nearby_cells(outline: Outline, sizes: PlaneSizes) -> Bools:
    """Mark the edges on the bounding box that are much longer than the cells beside them will be.

    Those cells have grown from the size of the nearest curve, with their distance from it.
    """
    is_on_box = _are_on_box(outline)
    on_curves = np.unique(outline.edges[~is_on_box])
    is_long = np.zeros(len(outline.edges), bool)
    if len(on_curves):
        distance, nearest = KDTree(outline.points[on_curves]).query(outline.midpoints[is_on_box])
        cell_size = sizes.at_points(outline)[on_curves[nearest]] + GROWTH_RATE * distance
        is_long[is_on_box] = outline.lengths[is_on_box] > MAX_BOX_FACET_RATIO * cell_size
    return is_long
