"""Triangles as plain arrays on one rank, and how they hang together through their sides.

Sides are numbered cell after cell: the side k belongs to the cell k // 3. It starts at entry k of
`cells.ravel()`, and ends at the cell's next corner.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

_SIDE_CORNERS = [[0, 1], [1, 2], [2, 0]]


class Triangles(NamedTuple):
    """A mesh of triangles, each of which lies in one region."""

    points: Floats  # (n, 2) positions.
    cells: Ints  # (m, 3) rows of `points`, anticlockwise.
    labels: Ints  # Each cell's region. It is 0 outside the domain and in what `only` leaves out.

    def selected(self, is_kept: Bools) -> "Triangles":
        """Return the marked cells alone, with only the points that they use."""
        used, cells = np.unique(self.cells[is_kept], return_inverse=True)
        return Triangles(self.points[used], cells.reshape(-1, 3), self.labels[is_kept])

    def cut_open(self, joined_sides: Ints) -> "Triangles":
        """Return the same cells, cut apart everywhere but at these (n, 2) pairs of sides.

        A node gets one copy for each fan of cells round it that still hangs together.
        """
        node_at_corner = self.cells.ravel()
        end_corners = 3 * cell_of(joined_sides) + (joined_sides + 1) % 3
        corners = np.stack([joined_sides, end_corners], axis=2)  # (pair, side, end)
        del end_corners

        # Let the second side of each pair run like the first, so that their ends match.
        is_reversed = node_at_corner[corners[:, 0, 0]] != node_at_corner[corners[:, 1, 0]]
        corners[is_reversed, 1] = corners[is_reversed, 1, ::-1]
        matching_corners = corners.transpose(0, 2, 1).reshape(-1, 2)
        new_node_at_corner = components(len(node_at_corner), matching_corners)
        del matching_corners

        points = np.empty((new_node_at_corner.max() + 1, 2))
        points[new_node_at_corner] = self.points[node_at_corner]
        return Triangles(points, new_node_at_corner.reshape(-1, 3), self.labels)


def cell_of(sides: Ints) -> Ints:
    """Return the cell that each of these numbered sides belongs to."""
    return sides // 3


def sides_of(cells: Ints) -> Ints:
    """Return the (3 m, 2) nodes at the ends of the sides of (m, 3) cells, or of a single cell."""
    return cells[..., _SIDE_CORNERS].reshape(-1, 2)


def unpaired(sides: Ints) -> Ints:
    """Return those of the (n, 2) sides that come only once. For a patch, that is its perimeter."""
    _, first, copies = np.unique(pair_keys(sides), return_index=True, return_counts=True)
    single: Ints = sides[first[copies == 1]]
    return single


def pair_sides(cells: Ints, edges: Ints) -> tuple[Ints, Ints]:
    """Find the sides that two cells share.

    Args:
        cells: The (m, 3) nodes of the triangles.
        edges: The (k, 2) nodes of some edges, each of which lies between two of the cells.

    Returns:
        The (n, 2) numbers of the sides that coincide, and the row of that array for each edge.
    """
    keys = pair_keys(sides_of(cells))
    order = np.argsort(keys, kind="stable")
    pair_starts = np.flatnonzero(keys[order[:-1]] == keys[order[1:]])
    pair_of_edge = np.searchsorted(keys[order[pair_starts]], pair_keys(edges))
    pairs = np.column_stack([order[pair_starts], order[pair_starts + 1]])
    return pairs, pair_of_edge
