"""The four shapes of cell, with their corners in Basix's order."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.lattice import CUBE_SIGNS

type Rows = tuple[tuple[int, ...], ...]


class Shape(NamedTuple):
    dimension: int
    corners: int
    edges: Rows
    # In the plane the cell lies on their left. In space they run anticlockwise, seen from outside.
    # Those of a square or a cube lie at the least and the greatest x, then y, then z.
    facets: Rows
    faces: Rows  # The polygons: the cell itself in the plane, and its facets in space.

    def signed_volumes(self, corners: Floats) -> Floats:
        """Of (n, corners, d) cells, by the Jacobian at their midpoints. Mirrored ones have < 0."""
        d, sides = self.dimension, corners - corners[:, :1]
        if self.corners == d + 1:
            rows, scale = sides[:, 1:], d * (d - 1)
        else:
            rows, scale = CUBE_SIGNS[:d, : self.corners] @ sides, (self.corners // 2) ** d
        a, b = rows[:, 0], rows[:, 1]
        if d == 2:
            return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / scale
        volumes: Floats = np.einsum("nk,nk->n", np.cross(a, b), rows[:, 2]) / scale
        return volumes


def _box_edges(corners: int) -> Rows:
    return tuple(pair for pair in combinations(range(corners), 2) if pair[0] ^ pair[1] in (1, 2, 4))


_OF_TETRAHEDRON = (0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)
_OF_CUBE = (0, 4, 6, 2), (1, 3, 7, 5), (0, 1, 5, 4), (2, 6, 7, 3), (0, 2, 3, 1), (4, 5, 7, 6)
SHAPES = {
    shape[:2]: shape
    for shape in (
        Shape(2, 3, ((0, 1), (0, 2), (1, 2)), ((0, 1), (1, 2), (2, 0)), ((0, 1, 2),)),
        Shape(2, 4, _box_edges(4), ((2, 0), (1, 3), (0, 1), (3, 2)), ((0, 1, 3, 2),)),
        Shape(3, 4, tuple(combinations(range(4), 2)), _OF_TETRAHEDRON, _OF_TETRAHEDRON),
        Shape(3, 8, _box_edges(8), _OF_CUBE, _OF_CUBE),
    )
}
