"""Where a node on a border should lie, as a sum of squared distances from the border's planes.

These are the quadrics of Garland and Heckbert, "Surface simplification using quadric error
metrics". One on a flat border lets its node slide in the plane, and one where three regions meet
lets it slide along their line. When a node moves by d, its sum grows by dᵀ A d + 2 bᵀ d. The arrays
have a (4, 3) entry for each node: the three rows of A, and then b. The trace of A is the area that
the node stands for, which is 0 away from the borders. On a border it must be positive, since a
node without it is collapsed with no test of the connections.
"""

from fem_strips.meshing.solid.vectors import Matrix, Vector, dot, product, row, trace
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import exact_subroutine


@exact_subroutine
def matrix_of(quadrics: Floats, node: int) -> Matrix:
    """Return A."""
    return row(quadrics[node], 0), row(quadrics[node], 1), row(quadrics[node], 2)


@exact_subroutine
def slope_of(quadrics: Floats, node: int) -> Vector:
    """Return b."""
    return row(quadrics[node], 3)


@exact_subroutine
def is_on_border(quadrics: Floats, node: int) -> bool:
    return trace(matrix_of(quadrics, node)) > 0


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
        quadrics[node, 3, axis] += change[axis]


@exact_subroutine
def hand_over(quadrics: Floats, node: int, heir: int, shift: Vector) -> None:
    """Add the planes of a node to those of its `heir`, which lies a `shift` away."""
    follow_shift(quadrics, node, shift)
    for i in range(4):
        for axis in range(3):
            quadrics[heir, i, axis] += quadrics[node, i, axis]
