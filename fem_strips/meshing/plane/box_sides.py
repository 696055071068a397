"""The edges that lie on opposite sides of the bounding box, which a periodic mesh must pair."""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.tag_values import box_side_tags, outer_tags
from fem_strips.runtime.arrays import Floats, Ints

# Two coordinates are the same if they differ by at most this fraction of the box's size.
SAME_COORDINATE = 1e-9


class BoxSide(NamedTuple):
    """The edges that lie on one side of the bounding box, in rising order along it."""

    edges: Ints  # Their indices.
    spans: Floats  # (n, 2): the coordinates along the side at which each begins and ends.

    def rows_at(self, coordinates: Floats, margin: float) -> Ints:
        """Find the span that holds each coordinate more than `margin` from its ends, or give -1."""
        row = (self.spans[:, 0].searchsorted(coordinates) - 1).clip(0)
        low, high = self.spans[row].T
        return np.where((coordinates > low + margin) & (coordinates < high - margin), row, -1)


class OppositeSides(NamedTuple):
    """Two sides of the bounding box that face each other."""

    axis: int  # The axis along which both run.
    low: BoxSide
    high: BoxSide


def opposite_sides(points: Floats, edges: Ints, outer: Ints, box: Floats) -> list[OppositeSides]:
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
        low_tag, high_tag = box_side_tags(normal_axis)
        low = _box_side(points[:, axis], edges, outer[tags == low_tag])
        high = _box_side(points[:, axis], edges, outer[tags == high_tag])
        if len(low.edges) and len(high.edges):
            pairs.append(OppositeSides(axis, low, high))
    return pairs


def _box_side(coordinates: Floats, edges: Ints, on_side: Ints) -> BoxSide:
    """Sort the edges with the indices `on_side` by their points' `coordinates` along that side."""
    spans = np.sort(coordinates[edges[on_side]], axis=1)
    order = spans[:, 0].argsort()
    return BoxSide(on_side[order], spans[order])
