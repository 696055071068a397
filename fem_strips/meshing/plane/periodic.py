"""The steps that give opposite sides of the bounding box the same nodes, for a periodic mesh.

While the outline is repaired, `align_curve_ends` makes a curve that leaves through one side come
back exactly opposite. While it is divided, `match_opposite_sides` copies points across.
"""

import numpy as np
from scipy.spatial import KDTree

from fem_strips.meshing.plane.box_sides import SAME_COORDINATE, OppositeSides, opposite_sides
from fem_strips.meshing.plane.collisions import moved_without_collisions
from fem_strips.meshing.plane.outline import OUTER, Outline
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The ends of curves on opposite sides are aligned if they are offset by fewer pixels than this. A
# curve that grazes a side ends at quite different places in the first and the last row of pixels.
MAX_END_OFFSET = 6.0
# A point follows the shift of a curve's end if it is within so many times that shift of the end.
DRAG_RANGE = 3


def require_opposite_sides(outline: Outline) -> None:
    """Raise a ValueError unless the boundary runs along two opposite sides of its bounding box."""
    if not _opposite_sides_of_outline(outline):
        raise ValueError(
            "periodic needs straight boundaries on opposite sides, and this domain has none"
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
    representative = np.arange(len(points))
    for axis, low, high in _opposite_sides_of_outline(outline):
        ends = []
        for side in (low, high):
            nodes = np.unique(outline.edges[side.edges])
            nodes = nodes[points[nodes, axis].argsort()]
            is_end[nodes[[0, -1]]] = True
            # Each point that is no end is merged into the last end before it.
            side_ends = nodes[is_end[nodes]]
            preceding_end = is_end[nodes].cumsum() - 1
            representative[nodes] = side_ends[preceding_end]
            ends.append(side_ends)

        coordinates = points[:, axis].copy()  # Both sides aim at where the other's ends were.
        for own, opposite in (ends, ends[::-1]):
            moving, targets = _alignment_targets(coordinates, own, opposite, is_pinned, pixel_size)
            _drag_ends(points, moving, axis, targets, may_follow=is_inner)

    drops_points = (representative != np.arange(len(points))).any()
    if not drops_points and np.array_equal(points, outline.points):
        return outline
    # The dropped points go first, or the ends would collide with them.
    thinned, kept = _with_points_merged(outline, representative)
    return thinned._replace(points=moved_without_collisions(thinned, points[kept]))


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


def _opposite_sides_of_outline(outline: Outline) -> list[OppositeSides]:
    outer = np.flatnonzero(outline.kinds == OUTER)
    return opposite_sides(outline.points, outline.edges, outer, outline.box)


def _with_points_merged(outline: Outline, representative: Ints) -> tuple[Outline, Ints]:
    """Merge each point into its `representative`. Return the outline, and the points kept."""
    edges = representative[outline.edges]
    has_length = np.flatnonzero(edges[:, 0] != edges[:, 1])
    kept, edges = np.unique(edges[has_length], return_inverse=True)
    return outline.with_edges(outline.points[kept], edges.reshape(-1, 2), has_length), kept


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
    followed_length = (np.abs(shift) - distance / DRAG_RANGE).clip(0)
    points[may_follow, axis] += np.sign(shift) * followed_length
    points[ends, axis] = targets


def _nearest(candidates: Floats, values: Floats) -> Ints:
    """Return the index of the nearest of the `candidates` for each of the `values`."""
    nearest: Ints = KDTree(candidates[:, None]).query(values[:, None])[1]
    return nearest
