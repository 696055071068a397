"""Where a node on a border should lie, as a sum of squared distances from the border's planes.

These are the quadrics of Garland and Heckbert, "Surface simplification using quadric error
metrics". One on a flat border lets its node slide in the plane, and one where three regions meet
lets it slide along their line. When a node moves by d, its sum grows by dᵀ A d + 2 bᵀ d. The arrays
have a (5, 3) entry for each node: the three rows of A, then b, and then a row whose first number
is positive for a node on a triple line. The trace of A is the area that the node stands for, which
is 0 away from the borders. On a border it must be positive, since a node without it is collapsed
with no test of the connections.
"""

from typing import NamedTuple

from fem_strips.meshing.solid.vectors import (
    ZERO,
    Matrix,
    Vector,
    add_multiple,
    diagonal,
    dot,
    outer,
    plus,
    product,
    row,
    set_row,
    times,
    trace,
)
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.compiling.kernels import exact_subroutine

QUADRIC_ROWS = 5
_SLOPE_ROW = 3
_LINE_ROW = 4


class Planes(NamedTuple):
    """The A and the b of a quadric."""

    matrix: Matrix
    slope: Vector


@exact_subroutine
def no_planes() -> Planes:
    return Planes(diagonal(ZERO), ZERO)


@exact_subroutine
def with_plane(planes: Planes, normal: Vector, weight: float, height: float) -> Planes:
    """Add a plane, above which the node lies by `height` over the length of the `normal`."""
    matrix = add_multiple(planes.matrix, weight, outer(normal))
    slope = plus(planes.slope, times(weight * height, normal))
    return Planes(matrix, slope)


@exact_subroutine
def set_quadric(quadrics: Floats, node: int, planes: Planes, area: float, is_of_line: bool) -> None:
    """Give these planes to a node that stands for this area."""
    weight = area / trace(planes.matrix)
    for i in range(3):
        set_row(quadrics[node], i, times(weight, planes.matrix[i]))
    set_row(quadrics[node], _SLOPE_ROW, times(weight, planes.slope))
    quadrics[node, _LINE_ROW, 0] = is_of_line


@exact_subroutine
def matrix_of(quadrics: Floats, node: int) -> Matrix:
    """Return A."""
    return row(quadrics[node], 0), row(quadrics[node], 1), row(quadrics[node], 2)


@exact_subroutine
def slope_of(quadrics: Floats, node: int) -> Vector:
    """Return b."""
    return row(quadrics[node], _SLOPE_ROW)


@exact_subroutine
def is_on_border(quadrics: Floats, node: int) -> bool:
    return trace(matrix_of(quadrics, node)) > 0


@exact_subroutine
def is_on_triple_line(quadrics: Floats, node: int) -> bool:
    """Tell whether a node lies on a triple line whose borders are smooth."""
    return bool(quadrics[node, _LINE_ROW, 0] > 0)


def are_on_triple_lines(quadrics: Floats) -> Bools:
    """Mark the nodes that lie on triple lines whose borders are smooth."""
    return quadrics[:, _LINE_ROW, 0] > 0


@exact_subroutine
def error_growth(quadrics: Floats, node: int, shift: Vector) -> float:
    """Return by how much a shift raises the mean squared distance of a node from its planes."""
    matrix = matrix_of(quadrics, node)
    growth = dot(shift, product(matrix, shift)) + 2 * dot(slope_of(quadrics, node), shift)
    return growth / trace(matrix)


@exact_subroutine
def follow_shift(quadrics: Floats, node: int, shift: Vector) -> None:
    """Keep a node's planes where they are, while the node moves by `shift`."""
    change = product(matrix_of(quadrics, node), shift)
    for axis in range(3):
        quadrics[node, _SLOPE_ROW, axis] += change[axis]


@exact_subroutine
def merge_quadrics(quadrics: Floats, node: int, target: int, shift: Vector) -> None:
    """Add the planes of a node to those of a `target` node, which lies a `shift` away."""
    follow_shift(quadrics, node, shift)
    for i in range(QUADRIC_ROWS):
        for axis in range(3):
            quadrics[target, i, axis] += quadrics[node, i, axis]
