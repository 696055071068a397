"""Many linear systems of two or three unknowns, on which LAPACK's calls cost more than its work."""

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel


def solve_each(matrices: Floats, right_sides: Floats) -> Floats:
    """Solve (n, d, d) systems for (n, d) right sides. A singular one gets the solution 0."""
    return _by_cramers_rule(np.ascontiguousarray(matrices), np.ascontiguousarray(right_sides))


@kernel
def _by_cramers_rule(matrices: Floats, right_sides: Floats) -> Floats:
    count, dimension = right_sides.shape
    solutions = np.zeros((count, dimension))
    A = np.eye(3)  # In the plane, the last row and column stay those of the identity.
    for i in range(count):
        for row in range(dimension):
            for column in range(dimension):
                A[row, column] = matrices[i, row, column]
        denominator = determinant(A)
        if denominator == 0:
            continue
        for column in range(dimension):
            for row in range(dimension):
                A[row, column] = right_sides[i, row]
            solutions[i, column] = determinant(A) / denominator
            for row in range(dimension):
                A[row, column] = matrices[i, row, column]
    return solutions


@exact_subroutine
def determinant(A: Floats) -> float:
    """Return the determinant of a 3 × 3 matrix."""
    value: float = (
        A[0, 0] * (A[1, 1] * A[2, 2] - A[1, 2] * A[2, 1])
        + A[0, 1] * (A[1, 2] * A[2, 0] - A[1, 0] * A[2, 2])
        + A[0, 2] * (A[1, 0] * A[2, 1] - A[1, 1] * A[2, 0])
    )
    return value
