"""What closed borders say about their regions' connections, wherever their points lie."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.arrays.union_find import components


class Topology(NamedTuple):
    """The connections of closed borders.

    Triangle t has two sides, which are numbered 2t behind it and 2t + 1 ahead of it.

    Attributes:
        joined_sides: The (n, 2) sides that follow each other on the surface of one region.
        joints: For each of those pairs, the (n, 2) ends of the edge between them.
        meeting_pairs: The sorted `pair_keys` of the labels whose borders have a point in common.
        euler_numbers: For each region from 1, its components and cavities less its loops. It is NaN
            if the region's surface touches itself, since that leaves the number open.
    """

    joined_sides: Ints
    joints: Ints
    meeting_pairs: Ints
    euler_numbers: Floats


def topology_of(borders: Borders, region_count: int) -> Topology:
    """Find the connections of whole borders. Negative labels may stand for the outside."""
    # Corner 3s + k is the point k of side s, and starts the edge to that side's next corner.
    points = borders.elements.repeat(2, axis=0).ravel()
    labels = borders.sides.repeat(3)
    corners = np.arange(len(points)).reshape(-1, 3)
    edge_corners = np.column_stack([corners.ravel(), np.roll(corners, -1, axis=1).ravel()])
    edge_corners = np.take_along_axis(edge_corners, points[edge_corners].argsort(axis=1), axis=1)

    # A region that has more than two sides at an edge merely touches itself there.
    _, edges = distinct_rows(np.column_stack([points[edge_corners], labels]))
    side_counts = np.bincount(edges)[edges]
    paired = np.flatnonzero(side_counts == 2)
    joined = paired[edges[paired].argsort(kind="stable")].reshape(-1, 2)

    labelled_points, point_of_corner = distinct_rows(np.column_stack([points, labels]))
    point_labels = labelled_points[:, 1]
    # On the outer boundary, subdivided cells leave slits toward the others, with hanging nodes.
    slit_ends = point_of_corner[edge_corners[side_counts == 1]].ravel()
    slit_counts = np.bincount(slit_ends, minlength=len(point_labels)) // 2

    # On a manifold, the corners at each point are joined into one fan, or one between two slits.
    fan_counts = _count_fans(edge_corners[joined], labels, region_count)
    least_fan_counts = count_by_region(point_labels.repeat(slit_counts.clip(1)), region_count)
    is_manifold = fan_counts == least_fan_counts

    # A hanging node stands for one more triangle, and there are 3/2 edges for each of those.
    # A solid has half the Euler number of its surface.
    hanging_counts = count_by_region(point_labels[slit_counts == 1], region_count)
    triangle_counts = count_by_region(borders.sides, region_count) + hanging_counts
    surface_numbers = count_by_region(point_labels, region_count) - triangle_counts / 2
    return Topology(
        joined_sides=joined // 3,
        joints=points[edge_corners[joined[:, 0]]],
        meeting_pairs=_meeting_pairs(labelled_points),
        euler_numbers=np.where(is_manifold, surface_numbers / 2, np.nan),
    )


def count_by_region(labels: Ints, region_count: int) -> Ints:
    """Count how often each label from 1 to `region_count` occurs."""
    return np.bincount(labels[labels > 0], minlength=region_count + 1)[1:]


def _count_fans(joined_corners: Ints, labels: Ints, region_count: int) -> Ints:
    """Count for each region its fans: the sets of corners at one point that edges join.

    Args:
        joined_corners: (edges, sides, ends): the corners that the two sides at an edge have there.
        labels: The region of each corner.
        region_count: The greatest label.
    """
    corners_at_one_end = joined_corners.transpose(0, 2, 1).reshape(-1, 2)
    fans = components(len(labels), corners_at_one_end)
    fan_labels = np.empty(fans.max() + 1, np.int32)
    fan_labels[fans] = labels
    return count_by_region(fan_labels, region_count)


def _meeting_pairs(labelled_points: Ints) -> Ints:
    """Pair the labels that have the same point, among sorted rows of a point and a label."""
    points, labels = labelled_points.T
    keys = []
    for shift in range(1, np.bincount(points).max()):
        pairs = np.column_stack([labels[:-shift], labels[shift:]])
        keys.append(pair_keys(pairs[points[:-shift] == points[shift:]]))
    return np.unique(np.concatenate(keys))
