"""What meets through the opposite sides of a periodic mesh, in the plane and in space.

Cells hang together through those sides where their facets face each other. A periodic constraint,
however, ties all nodes that lie opposite each other. So where cells meet only at a node or along an
edge, their nodes are moved a little apart within the sides.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import sums_by
from fem_strips.meshing.tag_values import BOX_SIDE_TOLERANCE, box_side_tags
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.rows import argsort_rows, distinct_rows
from fem_strips.runtime.arrays.union_find import components

# A node moves by this fraction of its distance to the middle of its facets. No angle changes much.
PARTING_FRACTION = 1e-3


class SideFacets(NamedTuple):
    """All facets on the sides of a box. Partner nodes must have exactly equal coordinates there.

    Attributes:
        box: Its least and its greatest corner.
        tags: The side of each facet.
        corners: The (facets, d, d) positions of their corners.
        nodes: The (facets, d) numbers of the nodes there.
    """

    box: Floats
    tags: Ints
    corners: Floats
    nodes: Ints

    def facing_pairs(self, axis: int) -> Ints:
        """List the (n, 2) facets that face each other across an axis."""
        low_tag, high_tag = box_side_tags(axis)
        low = np.flatnonzero(self.tags == low_tag)
        high = np.flatnonzero(self.tags == high_tag)
        within_side = np.delete(self.corners[np.append(low, high)], axis, axis=2)
        # The sum of its corners tells a facet's place. Sorted, they round alike on both sides.
        corner_sums = np.sort(within_side, axis=1).sum(axis=1)
        _, place = distinct_rows(corner_sums)
        low_places, high_places = np.split(place, [len(low)])
        _, in_low, in_high = np.intersect1d(low_places, high_places, return_indices=True)
        return np.column_stack([low[in_low], high[in_high]])

    def parting_shifts(self) -> tuple[Ints, Floats]:
        """Find the nodes that a periodic constraint would tie, although no facets join them.

        Nodes have the same *place* if they differ only in the sides of the box that they lie on.
        Those that facing facets join are a *group*. Where several groups have one place, each moves
        toward its own facets.

        Returns:
            The numbers of the nodes to move, in rising order, and the (n, d) shift of each.
        """
        dimension = self.box.shape[1]
        numbers, node_of_corner = np.unique(self.nodes.ravel(), return_inverse=True)
        x = self.corners.reshape(-1, dimension)
        tolerance = BOX_SIDE_TOLERANCE * np.ptp(self.box, axis=0).max()
        is_on_side = (np.abs(x[:, None] - self.box) <= tolerance).any(axis=1)
        _, place_of_corner = distinct_rows(np.where(is_on_side, self.box[0], x))

        group_of_node = components(len(numbers), self._partners(node_of_corner, place_of_corner))
        group_of_corner = group_of_node[node_of_corner]
        place_of_group = np.empty(group_of_node.max(initial=-1) + 1, int)
        place_of_group[group_of_corner] = place_of_corner
        shares_place = np.bincount(place_of_group)[place_of_group] > 1

        middles = np.sort(self.corners, axis=1).mean(axis=1).repeat(dimension, axis=0)
        steps = np.where(is_on_side, 0, middles - x)
        order = argsort_rows(steps)  # The sums must not depend on the order of the facets.
        total_steps = sums_by(group_of_corner[order], steps[order])
        shifts = PARTING_FRACTION * total_steps / np.bincount(group_of_corner)[:, None]
        moves = shares_place[group_of_node]
        return numbers[moves], shifts[group_of_node[moves]]

    def _partners(self, node_of_corner: Ints, place_of_corner: Ints) -> Ints:
        """List the (n, 2) nodes that lie opposite each other, at the corners of facing facets."""
        dimension = self.box.shape[1]
        # The corners of two facing facets have the same places, so sorting by those pairs them.
        by_place = place_of_corner.reshape(-1, dimension).argsort(axis=1)
        sorted_nodes = np.take_along_axis(node_of_corner.reshape(-1, dimension), by_place, axis=1)
        facing = np.concatenate([self.facing_pairs(axis) for axis in range(dimension)])
        partners: Ints = sorted_nodes[facing].transpose(0, 2, 1).reshape(-1, 2)
        return partners
