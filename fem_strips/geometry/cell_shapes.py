"""The four shapes of cell, with their corners in Basix's order."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import Counted, kernel

type Rows = tuple[tuple[int, ...], ...]


class Shape(NamedTuple):
    dimension: int
    corners: int
    edges: Rows
    # In the plane the cell lies on their left. In space they run anticlockwise, seen from outside.
    # Those of a square or a cube lie at the least and the greatest x, then y, then z.
    facets: Rows
    faces: Rows  # The polygons: the cell itself in the plane, and its facets in space.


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
# By dimension and corners: from Basix's order to that of VTK and gmsh, which walk round a face.
ROUND = {(1, 2): [0, 1], (2, 3): [0, 1, 2], (2, 4): [0, 1, 3, 2], (3, 4): [0, 1, 2, 3]}
ROUND[3, 8] = [0, 1, 3, 2, 4, 5, 7, 6]


def signed_volumes(x: Floats, corners: Ints) -> Floats:
    """Of cells, by the Jacobian at their midpoints. Those of mirrored ones are negative."""
    d, count = x.shape[1], corners.shape[1]
    if count == d + 1:
        slopes = np.c_[-np.ones(d), np.eye(d)] / math.factorial(d) ** (1 / d)
    else:
        slopes = (2 * (np.arange(count) >> np.arange(d)[:, None] & 1) - 1) / (count // 2)
    return _determinants(
        np.ascontiguousarray(x), np.array(corners, np.int32), slopes, (0,) * d, (0,) * count
    )


@kernel
def _determinants(
    x: Floats, corners: Ints, slopes: Floats, axes: Counted, nodes: Counted
) -> Floats:
    found, J = np.empty(len(corners)), np.eye(3)
    for i in range(len(corners)):
        for row in range(len(axes)):
            for k in range(len(axes)):
                total = 0.0
                for a in range(1, len(nodes)):
                    total += slopes[row, a] * (x[corners[i, a], k] - x[corners[i, 0], k])
                J[row, k] = total
        found[i] = (
            J[0, 0] * (J[1, 1] * J[2, 2] - J[1, 2] * J[2, 1])
            + J[0, 1] * (J[1, 2] * J[2, 0] - J[1, 0] * J[2, 2])
            + J[0, 2] * (J[1, 0] * J[2, 1] - J[1, 1] * J[2, 0])
        )
    return found
