"""The topology of triangles, quadrilaterals, tetrahedra and hexahedra, and their signed volumes.

Corners are numbered as in Basix, so bit k of a box's corner is its coordinate along axis k. Edges
and facets have an order of their own.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.small_systems import determinant
from fem_strips.runtime.compiling.kernels import StaticLength, kernel

type CornerLists = tuple[tuple[int, ...], ...]


class Shape(NamedTuple):
    """A type of cell, with the corners of each of its edges, facets and faces."""

    dimension: int
    corners: int  # Their number.
    edges: CornerLists
    # In the plane the cell lies on their left. In space they run anticlockwise, seen from outside.
    # Those of a square or a cube lie at the least and the greatest x, then y, then z.
    facets: CornerLists
    faces: CornerLists  # The polygons: the cell itself in the plane, and its facets in space.


def fan(polygon: Sequence[int], dimension: int) -> list[list[int]]:
    """Cut a facet of a cell in this `dimension` into simplices that share its first corner.

    They keep its orientation. A line or a triangle stays as it is.
    """
    starts = range(1, len(polygon) - dimension + 2)
    return [[polygon[0], *polygon[start : start + dimension - 1]] for start in starts]


def _box_edges(corner_count: int) -> CornerLists:
    """Return the pairs of corners of a square or a cube that differ along exactly one axis."""
    pairs = combinations(range(corner_count), 2)
    return tuple((a, b) for a, b in pairs if (a ^ b).bit_count() == 1)


_TETRAHEDRON_FACETS = (0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)
_CUBE_FACETS = (0, 4, 6, 2), (1, 3, 7, 5), (0, 1, 5, 4), (2, 6, 7, 3), (0, 2, 3, 1), (4, 5, 7, 6)

# The shapes, by dimension and number of corners.
SHAPES = {
    (2, 3): Shape(
        dimension=2,
        corners=3,
        edges=((0, 1), (0, 2), (1, 2)),
        facets=((0, 1), (1, 2), (2, 0)),
        faces=((0, 1, 2),),
    ),
    (2, 4): Shape(
        dimension=2,
        corners=4,
        edges=_box_edges(4),
        facets=((2, 0), (1, 3), (0, 1), (3, 2)),
        faces=((0, 1, 3, 2),),
    ),
    (3, 4): Shape(
        dimension=3,
        corners=4,
        edges=tuple(combinations(range(4), 2)),
        facets=_TETRAHEDRON_FACETS,
        faces=_TETRAHEDRON_FACETS,
    ),
    (3, 8): Shape(
        dimension=3, corners=8, edges=_box_edges(8), facets=_CUBE_FACETS, faces=_CUBE_FACETS
    ),
}

# The permutation from Basix's order of corners to that of VTK and gmsh, which walk round a face.
# It is its own inverse. The keys are again the dimension and the number of corners.
BASIX_TO_VTK = {
    (1, 2): [0, 1],
    (2, 3): [0, 1, 2],
    (2, 4): [0, 1, 3, 2],
    (3, 4): [0, 1, 2, 3],
    (3, 8): [0, 1, 3, 2, 4, 5, 7, 6],
}


def signed_volumes(x: Floats, corners: Ints) -> Floats:
    """Return the areas or volumes of cells, by the Jacobians at their midpoints.

    Those of mirrored cells are negative.

    Args:
        x: The (nodes, d) coordinates.
        corners: The nodes of each cell, in Basix's order.
    """
    dimension = x.shape[1]
    corner_count = corners.shape[1]
    return _jacobian_determinants(
        np.ascontiguousarray(x),
        np.array(corners, np.int32),
        _midpoint_gradients(dimension, corner_count),
        (0,) * dimension,
        (0,) * corner_count,
    )


def _midpoint_gradients(dimension: int, corner_count: int) -> Floats:
    """Return the (d, corners) gradients of the shape functions at the reference cell's midpoint.

    Those of a simplex are scaled, so that a determinant includes its reference volume of 1/d!.
    """
    gradients: Floats
    if corner_count == dimension + 1:
        gradients = np.column_stack([-np.ones(dimension), np.eye(dimension)])
        gradients /= math.factorial(dimension) ** (1 / dimension)
    else:
        is_at_far_side = (np.arange(corner_count) >> np.arange(dimension)[:, None]) & 1
        gradients = (2 * is_at_far_side - 1) / (corner_count // 2)
    return gradients


@kernel
def _jacobian_determinants(
    x: Floats, corners: Ints, gradients: Floats, axes: StaticLength, cell_corners: StaticLength
) -> Floats:
    """Return det J for each cell. Only the lengths of `axes` and `cell_corners` matter."""
    determinants = np.empty(len(corners))
    J = np.eye(3)  # In the plane, the last row and column stay those of the identity.
    for cell in range(len(corners)):
        for row in range(len(axes)):
            for column in range(len(axes)):
                total = 0.0
                for k in range(1, len(cell_corners)):
                    offset = x[corners[cell, k], column] - x[corners[cell, 0], column]
                    total += gradients[row, k] * offset
                J[row, column] = total
        determinants[cell] = determinant(J)
    return determinants
