"""Vectors in space as tuples, which compiled code keeps in registers."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy import float64, uint64

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import exact_subroutine

type Vector = tuple[float, float, float]
# The rows of a symmetric matrix.
type Matrix = tuple[Vector, Vector, Vector]
# The place of a voxel or a point in a lattice, along x, y and z.
type Index = tuple[int, int, int]

ZERO = (0.0, 0.0, 0.0)
# Single precision doubles what SIMD does at once. To the type checker, such a number is a float.
float32 = cast(Callable[[float], float], np.float32)


@exact_subroutine
def row(array: Floats, i: int) -> Vector:
    """Return row `i` of an (n, 3) array, in double precision."""
    j = uint64(i)
    return array[j, 0] * 1.0, array[j, 1] * 1.0, array[j, 2] * 1.0


@exact_subroutine
def column(array: Floats, first_row: int, i: int) -> Vector:
    """Return the vector in three rows of column `i`, in the array's own precision."""
    j = uint64(i)  # Unsigned, it cannot wrap round, which would keep a loop from using SIMD.
    return array[first_row, j], array[first_row + 1, j], array[first_row + 2, j]


@exact_subroutine
def set_column(array: Floats, first_row: int, i: int, u: Vector) -> None:
    for axis in range(3):
        array[first_row + axis, uint64(i)] = u[axis]


@exact_subroutine
def single(u: Vector) -> Vector:
    """Round a vector to single precision."""
    return float32(u[0]), float32(u[1]), float32(u[2])


@exact_subroutine
def double(u: Vector) -> Vector:
    """Widen a vector to double precision."""
    return float64(u[0]), float64(u[1]), float64(u[2])


@exact_subroutine
def set_row(array: Floats, i: int, u: Vector) -> None:
    for axis in range(3):
        array[i, axis] = u[axis]


@exact_subroutine
def plus(u: Vector, v: Vector) -> Vector:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@exact_subroutine
def minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@exact_subroutine
def times(factor: float, u: Vector) -> Vector:
    return factor * u[0], factor * u[1], factor * u[2]


@exact_subroutine
def entrywise(u: Vector, v: Vector) -> Vector:
    return u[0] * v[0], u[1] * v[1], u[2] * v[2]


@exact_subroutine
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@exact_subroutine
def square(u: Vector) -> float:
    """Return the squared length."""
    return dot(u, u)


@exact_subroutine
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@exact_subroutine
def diagonal(u: Vector) -> Matrix:
    return (u[0], 0.0, 0.0), (0.0, u[1], 0.0), (0.0, 0.0, u[2])


@exact_subroutine
def outer(u: Vector) -> Matrix:
    """Return u uᵀ."""
    return times(u[0], u), times(u[1], u), times(u[2], u)


@exact_subroutine
def add_multiple(a: Matrix, factor: float, b: Matrix) -> Matrix:
    """Return a + factor b."""
    return (
        plus(a[0], times(factor, b[0])),
        plus(a[1], times(factor, b[1])),
        plus(a[2], times(factor, b[2])),
    )


@exact_subroutine
def product(a: Matrix, u: Vector) -> Vector:
    return dot(a[0], u), dot(a[1], u), dot(a[2], u)


@exact_subroutine
def trace(a: Matrix) -> float:
    return a[0][0] + a[1][1] + a[2][2]


@exact_subroutine
def solve(a: Matrix, u: Vector) -> Vector:
    """Return a⁻¹ u, by Cramer's rule."""
    adjugate = cross(a[1], a[2]), cross(a[2], a[0]), cross(a[0], a[1])
    determinant = dot(a[0], adjugate[0])
    return times(1 / determinant, product(adjugate, u))


@exact_subroutine
def stepped(index: Index, axis: int, steps: int) -> Index:
    """Return the index that lies so many `steps` further along an axis."""
    return (
        index[0] + steps * (axis == 0),
        index[1] + steps * (axis == 1),
        index[2] + steps * (axis == 2),
    )
