"""The steps that give opposite sides of the bounding box the same nodes, for a periodic mesh.

While the outline is repaired, `align_curve_ends` makes a curve that leaves through one side come
back exactly opposite. While it is divided, `match_opposite_sides` copies points across.
`mismatch_warnings` looks at the finished triangles.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.meshing.plane.collisions import moved_without_collisions
from fem_strips.meshing.plane.outline import OUTER, Outline
from fem_strips.meshing.plane.triangles import Triangles, sides_of
from fem_strips.meshing.tag_values import FIRST_BOX_SIDE, outer_tags
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The ends of curves on opposite sides are aligned if they are offset by fewer pixels than this. A
# curve that grazes a side ends at quite different places in the first and the last row of pixels.
MAX_END_OFFSET = 6.0
# A point follows the shift of a curve's end if it is within so many times that shift of the end.
DRAG_RANGE = 3
# Two coordinates are the same if they differ by at most this fraction of the box's size.
SAME_COORDINATE = 1e-9


class _BoxSide(NamedTuple):
    """The edges that lie on one side of the bounding box, in rising order along it."""

    edges: Ints  # Their indices.
    spans: Floats  # (n, 2): the coordinates along the side at which each begins and ends.

    def rows_at(self, coordinates: Floats, margin: float) -> Ints:
        """Find the span that holds each coordinate more than `margin` from its ends, or give -1."""
        row = (self.spans[:, 0].searchsorted(coordinates) - 1).clip(0)
        low, high = self.spans[row].T
        return np.where((coordinates > low + margin) & (coordinates < high - margin), row, -1)


class _OppositeSides(NamedTuple):
    """Two sides of the bounding box that face each other."""

    axis: int  # The axis along which both run.
    low: _BoxSide
    high: _BoxSide


def require_opposite_sides(outline: Outline) -> None:
    """Raise a ValueError unless the boundary runs along two opposite sides of its bounding box."""
    if not _opposite_sides_of_outline(outline):
        raise ValueError(
            "periodic needs straight walls on opposite sides, and this domain has none"
        )


def align_curve_ends(outline: Outline, pixel_size: float) -> Outline:
    """Move the ends of curves that lie nearly opposite each other, so that they lie exactly so.

    They meet halfway, or at the one that is pinned. All other points on those sides are dropped,
    since they would be in the way.

    Returns:
        The new outline, or the same object if nothing has changed.
    """
    points = outline.points.copy()
    is_pinned = outline.is_pinned
    is_inner = ~outline.is_boundary_point
    is_end = is_pinned | (np.bincount(outline.edges.ravel()) > 2)
    stand_in = np.arange(len(points))
    for axis, low, high in _opposite_sides_of_outline(outline):
        ends = []
        for side in (low, high):
            nodes = np.unique(outline.edges[side.edges])
            nodes = nodes[points[nodes, axis].argsort()]
            is_end[nodes[[0, -1]]] = True
            side_ends = nodes[is_end[nodes]]
            preceding_end = is_end[nodes].cumsum() - 1
            stand_in[nodes] = side_ends[preceding_end]
            ends.append(side_ends)

        coordinates = points[:, axis].copy()  # Both sides aim at where the other's ends were.
        for own, opposite in (ends, ends[::-1]):
            moving, targets = _alignment_targets(coordinates, own, opposite, is_pinned, pixel_size)
            _drag_ends(points, moving, axis, targets, may_follow=is_inner)

    drops_points = (stand_in != np.arange(len(points))).any()
    if not drops_points and np.array_equal(points, outline.points):
        return outline
    # The dropped points go first, or the ends would collide with them.
    edges = stand_in[outline.edges]
    has_length = np.flatnonzero(edges[:, 0] != edges[:, 1])
    used, edges = np.unique(edges[has_length], return_inverse=True)
    thinned = outline.with_edges(outline.points[used], edges.reshape(-1, 2), has_length)
    return thinned._replace(points=moved_without_collisions(thinned, points[used]))


def match_opposite_sides(outline: Outline) -> Outline:
    """Give each side of the bounding box the points of the opposite one too."""
    tolerance = SAME_COORDINATE * float(np.ptp(outline.points, axis=0).max())
    points = outline.points.copy()
    edges_to_split = []
    new_points = []
    for axis, low, high in _opposite_sides_of_outline(outline):
        for side, opposite in ((low, high), (high, low)):
            wanted = np.unique(points[outline.edges[opposite.edges], axis])

            # A point that is there already must agree with its partner to the last digit.
            nodes = outline.edges[side.edges].ravel()
            nearest = wanted[_nearest(wanted, points[nodes, axis])]
            is_same = np.abs(nearest - points[nodes, axis]) <= tolerance
            points[nodes[is_same], axis] = nearest[is_same]

            rows = side.rows_at(wanted, margin=tolerance)
            is_missing = rows >= 0
            edges = side.edges[rows[is_missing]]
            positions = points[outline.edges[edges, 0]]
            positions[:, axis] = wanted[is_missing]
            edges_to_split.append(edges)
            new_points.append(positions)
    snapped = outline._replace(points=points)
    return snapped.split_at(np.concatenate(edges_to_split), np.concatenate(new_points))


def mismatch_warnings(
    triangles: Triangles, side_tags: Ints, box: Floats, phases: PhaseMap | None
) -> list[str]:
    """Return a warning if opposite sides of the `box` show that the data are not periodic."""
    edges = sides_of(triangles.cells)
    outer = np.flatnonzero(side_tags >= FIRST_BOX_SIDE)
    tolerance = SAME_COORDINATE * float(np.ptp(box, axis=0).max())
    total_length = 0.0
    differing_length = 0.0
    end_count = 0
    lone_end_count = 0
    lone_crack_count = 0
    for axis, low, high in _opposite_sides(triangles.points, edges, outer, box):
        low_cracks = _crack_mouths(triangles.points[:, axis], edges[low.edges])
        high_cracks = _crack_mouths(triangles.points[:, axis], edges[high.edges])
        lone_crack_count += len(np.setxor1d(low_cracks, high_cracks))

        lengths, labels = _labels_along(low, high, triangles.labels, tolerance)
        # A region that leaves through one side comes back with another label. So the phases are
        # compared, or else only whether there is a cell at all.
        low_phases, high_phases = np.sign(labels) if phases is None else phases.at(labels)
        total_length += float(lengths.sum())
        differing_length += lengths[low_phases != high_phases].sum()

        curve_ends = np.diff(labels) != 0
        end_count += curve_ends.sum()
        lone_end_count += (curve_ends[0] != curve_ends[1]).sum()

    if differing_length:
        cause = f"opposite sides differ along {differing_length / total_length:.1%} of their length"
    elif lone_crack_count:
        cause = (
            f"at {lone_crack_count} of their nodes a crack opens one side, but not the opposite one"
        )
    elif lone_end_count and phases is None:
        cause = (
            f"{lone_end_count} of the {end_count} curves that end on a side do not go on at the "
            "opposite one"
        )
    else:
        return []
    return [f"the data are not periodic: {cause}; the nodes match wherever both sides have cells"]


def _opposite_sides_of_outline(outline: Outline) -> list[_OppositeSides]:
    outer = np.flatnonzero(outline.kinds == OUTER)
    return _opposite_sides(outline.points, outline.edges, outer, outline.box)


def _opposite_sides(points: Floats, edges: Ints, outer: Ints, box: Floats) -> list[_OppositeSides]:
    """Find the pairs of opposite sides of a box, of which both have edges on them.

    Args:
        points: The (n, 2) positions.
        edges: The (m, 2) points of all edges.
        outer: The indices of the edges on the outer boundary.
        box: The least and the greatest corner.
    """
    tags = outer_tags(points[edges[outer]], box[0], box[1])
    pairs = []
    for normal_axis in (0, 1):
        axis = 1 - normal_axis
        low_tag = FIRST_BOX_SIDE + 2 * normal_axis
        low = _box_side(points[:, axis], edges, outer[tags == low_tag])
        high = _box_side(points[:, axis], edges, outer[tags == low_tag + 1])
        if len(low.edges) and len(high.edges):
            pairs.append(_OppositeSides(axis, low, high))
    return pairs


def _box_side(coordinates: Floats, edges: Ints, on_side: Ints) -> _BoxSide:
    """Sort the edges with the indices `on_side` by their points' `coordinates` along that side."""
    spans = np.sort(coordinates[edges[on_side]], axis=1)
    order = spans[:, 0].argsort()
    return _BoxSide(on_side[order], spans[order])


def _alignment_targets(
    coordinates: Floats, ends: Ints, opposite_ends: Ints, is_pinned: Bools, pixel_size: float
) -> tuple[Ints, Floats]:
    """Choose the `ends` on one side that are to move, and the coordinate that each moves to.

    An end's partner is the nearest of the `opposite_ends`. If that has another partner itself, the
    end stays, since two ends in one place would bring regions into contact.
    """
    here = coordinates[ends]
    there = coordinates[opposite_ends]
    partner = _nearest(there, here)
    is_mutual = _nearest(here, there)[partner] == np.arange(len(ends))
    has_pinned_partner = is_pinned[opposite_ends[partner]]

    is_near = np.abs(there[partner] - here) < MAX_END_OFFSET * pixel_size
    moves = ~is_pinned[ends] & is_mutual & is_near
    targets = np.where(has_pinned_partner, there[partner], (here + there[partner]) / 2)
    return ends[moves], targets[moves]


def _drag_ends(points: Floats, ends: Ints, axis: int, targets: Floats, may_follow: Bools) -> None:
    """Move the `ends` of curves along an axis to their `targets`, in place.

    The points near each end follow it part of the way, so that its curve gets no sharp bend.
    """
    if len(ends) == 0:
        return
    distance, nearest_end = KDTree(points[ends]).query(points[may_follow])
    shift = (targets - points[ends, axis])[nearest_end]
    points[may_follow, axis] += np.sign(shift) * (np.abs(shift) - distance / DRAG_RANGE).clip(0)
    points[ends, axis] = targets


def _nearest(candidates: Floats, values: Floats) -> Ints:
    """Return the index of the nearest of the `candidates` for each of the `values`."""
    nearest: Ints = KDTree(candidates[:, None]).query(values[:, None])[1]
    return nearest


def _crack_mouths(coordinates: Floats, edges: Ints) -> Floats:
    """Return the coordinates at which the (n, 2) edges along a side have two nodes, and not one."""
    distinct, copies = np.unique(coordinates[np.unique(edges)], return_counts=True)
    return np.asarray(distinct[copies > 1])


def _labels_along(
    low: _BoxSide, high: _BoxSide, cell_labels: Ints, tolerance: float
) -> tuple[Floats, Ints]:
    """Cut two opposite sides at the nodes of both, and look up the cells along each interval.

    Returns:
        The lengths of the n intervals that are longer than `tolerance`, and the (2, n) labels on
        the two sides. A label is 0 where a side has no cell.
    """
    cuts = np.unique(np.concatenate([low.spans, high.spans]))
    lengths = np.diff(cuts)
    is_interval = lengths > tolerance
    midpoints = (cuts[1:] - lengths / 2)[is_interval]
    labels = []
    for side in (low, high):
        rows = side.rows_at(midpoints, margin=0)
        cells = side.edges[rows] // 3
        labels.append(np.where(rows >= 0, cell_labels[cells], 0))
    return lengths[is_interval], np.array(labels)
