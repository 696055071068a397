"""Eigenvalues and eigenvectors of many small symmetric tensors at once.

Most are structure tensors, which sum ∇u ⊗ ∇u over the channels of u. Others are Hessians. An array
of n tensors has a row for each component: xx, xy and yy, and in space also xz, yz and zz. So its
shape is (3, n) or (6, n).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.strips import SLACK, TINY
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import inline, kernel

# The two axes of each component.
TENSOR_COMPONENTS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))
MAX_POWER_STEPS = 6  # For one channel, the first step gives the exact direction.
RANK_ONE_TOLERANCE = 1e-6  # The power method stops once its eigenvalue is this near the trace.
# Near ties must go the same way whatever the solver's noise, or a normal would flip. So the earlier
# of two candidates wins unless the later is greater by about one per cent.
TIE_BELOW = 0.99
TIE_ABOVE = 1.01


class Eigensystem(NamedTuple):
    """The eigenvalues of n symmetric tensors, and the eigenvector of the greatest."""

    greatest: Floats
    second: Floats  # In the plane this is the least.
    least: Floats
    direction: Floats  # (d, n) unit vectors, of either sign.


def structure_tensor(gradients: Iterable[Floats]) -> Floats:
    """Return the structure tensors, given the (d, n) gradients of each channel in turn."""
    tensor = None
    for gradient in gradients:
        if tensor is None:
            dimension, count = gradient.shape
            tensor = np.zeros((3 if dimension == 2 else 6, count))
        for component, (a, b) in zip(tensor, TENSOR_COMPONENTS, strict=False):
            component += gradient[a] * gradient[b]
    assert tensor is not None
    return tensor


def trace(tensor: Floats) -> Floats:
    """Return the trace of each tensor. That of a structure tensor is the sum of all |∇u|²."""
    total: Floats = tensor[0] + tensor[2]
    if len(tensor) == 6:
        total += tensor[5]
    return total


def steepness(tensor: Floats) -> Floats:
    """Return the root of each structure tensor's greatest eigenvalue: for one channel, |∇u|."""
    if len(tensor) == 6:
        greatest, _ = _leading_eigenpairs(tensor)
    else:
        xx, xy, yy = tensor
        greatest = np.sqrt(((xx - yy) / 2) ** 2 + xy**2)
        greatest += (xx + yy) / 2
    root: Floats = np.sqrt(greatest)
    return root


def steepest_direction(tensor: Floats) -> Floats:
    """Return the (d, n) leading eigenvectors of structure tensors, which are normal to strips.

    They have unit length and either sign. In the plane, the tensors may be any symmetric ones.
    """
    if len(tensor) == 6:
        _, direction = _leading_eigenpairs(tensor)
        return direction
    xx, xy, yy = tensor
    half_difference = (xx - yy) / 2
    # Of the two formulas for the vector, each tensor takes the one that has no cancellation.
    major = np.abs(half_difference) + np.sqrt(half_difference**2 + xy**2)
    major[major == 0] = 1  # The tensor is isotropic, so any direction serves.
    direction = np.where(half_difference >= 0, (major, xy), (xy, major))
    direction /= np.sqrt(major**2 + xy**2)
    return direction


def best_angle(tensor: Floats) -> Floats:
    """Return the angle in [0, π) of the line that is normal to each leading eigenvector in 2D.

    For a structure tensor, this is the tangent of the strip that saves the most energy.
    """
    xx, xy, yy = tensor
    angle = np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2
    # Solver noise must not turn a horizontal strip from 0 to π.
    return np.where(angle > np.pi * (1 - SLACK), 0.0, angle)


def best_heading(tensor: Floats) -> Floats:
    """Return the orientations of strips that lie across the steepest direction of each tensor.

    In the plane they are (n,) angles of tangents, and in space (n, 3) normals of plates.
    """
    if len(tensor) == 3:
        return best_angle(tensor)
    return np.ascontiguousarray(steepest_direction(tensor).T)


def eigensystem(hessian: Floats) -> Eigensystem:
    """Return all eigenvalues of symmetric tensors, and the eigenvector of the greatest.

    The tensors need not be positive semidefinite.
    """
    if len(hessian) == 6:
        rows = _solve_by_cardano(np.ascontiguousarray(hessian.T, np.float64)).T
        return Eigensystem(greatest=rows[0], second=rows[1], least=rows[2], direction=rows[3:])
    xx, xy, yy = hessian
    mean = trace(hessian) / 2
    radius = np.hypot((xx - yy) / 2, xy)
    least = mean - radius
    direction = steepest_direction(hessian)
    return Eigensystem(greatest=mean + radius, second=least, least=least, direction=direction)


@kernel
def _solve_by_cardano(tensors: Floats) -> Floats:
    """Solve (n, 6) eigenproblems in closed form, since LAPACK is slow on many small matrices.

    Returns:
        (n, 6): three eigenvalues in falling order, and then the eigenvector of the first.
    """
    solutions = np.zeros((len(tensors), 6))
    for i in range(len(tensors)):
        xx, xy, yy, xz, yz, zz = tensors[i]
        # Shift and scale the tensor, so that its eigenvalues are twice the cosines of three angles.
        mean = (xx + yy + zz) / 3
        xx -= mean
        yy -= mean
        zz -= mean
        squared_norm = xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)
        scale = np.sqrt(squared_norm / 6) + TINY
        xx, yy, zz = xx / scale, yy / scale, zz / scale
        xy, xz, yz = xy / scale, xz / scale, yz / scale

        determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        angle = np.arccos(min(max(determinant / 2, -1.0), 1.0)) / 3
        for k in range(3):
            solutions[i, k] = mean + 2 * scale * np.cos(angle - 2 * np.pi * k / 3)

        greatest = 2 * np.cos(angle)
        x, y, z = _null_vector(xx - greatest, xy, yy - greatest, xz, yz, zz - greatest)
        solutions[i, 3] = x
        solutions[i, 4] = y
        solutions[i, 5] = z
    return solutions


@inline
def _null_vector(
    xx: float, xy: float, yy: float, xz: float, yz: float, zz: float
) -> tuple[float, float, float]:
    """Return a unit vector that a singular symmetric matrix maps to zero.

    Each row of the adjugate lies along that vector, and the longest is the most accurate. If all
    rows vanish, the answer is the z axis.
    """
    cofactor_xy = xz * yz - xy * zz
    cofactor_xz = xy * yz - xz * yy
    cofactor_yz = xy * xz - xx * yz
    adjugate = (
        (yy * zz - yz * yz, cofactor_xy, cofactor_xz),
        (cofactor_xy, xx * zz - xz * xz, cofactor_yz),
        (cofactor_xz, cofactor_yz, xx * yy - xy * xy),
    )
    vector = (0.0, 0.0, 1.0)
    longest = 0.0
    for x, y, z in adjugate:
        length = np.sqrt(x * x + y * y + z * z)
        if length > TIE_ABOVE * longest:
            longest = length
            vector = (x / length, y / length, z / length)
    return vector


def _leading_eigenpairs(tensor: Floats) -> tuple[Floats, Floats]:
    """Return the greatest eigenvalues of structure tensors in space, and their (3, n) vectors."""
    rows = _power_method(np.ascontiguousarray(tensor.T, np.float64)).T
    return rows[3], rows[:3]


@kernel
def _power_method(tensors: Floats) -> Floats:
    """Iterate on (n, 6) positive semidefinite tensors, from the axis of their greatest diagonal.

    Returns:
        (n, 4): the leading eigenvector, and then its eigenvalue.
    """
    solutions = np.zeros((len(tensors), 4))
    for i in range(len(tensors)):
        xx, xy, yy, xz, yz, zz = tensors[i]
        x = y = z = 0.0
        if xx >= TIE_BELOW * max(yy, zz):
            x = 1.0
        elif yy >= TIE_BELOW * zz:
            y = 1.0
        else:
            z = 1.0

        trace = xx + yy + zz
        fraction_of_trace = 0.0
        for _ in range(MAX_POWER_STEPS if trace != 0 else 0):
            next_x = (xx * x + xy * y + xz * z) / trace
            next_y = (xy * x + yy * y + yz * z) / trace
            next_z = (xz * x + yz * y + zz * z) / trace
            fraction_of_trace = np.sqrt(next_x * next_x + next_y * next_y + next_z * next_z)
            x = next_x / fraction_of_trace
            y = next_y / fraction_of_trace
            z = next_z / fraction_of_trace
            if fraction_of_trace > 1 - RANK_ONE_TOLERANCE:
                break
        solutions[i, 0] = x
        solutions[i, 1] = y
        solutions[i, 2] = z
        solutions[i, 3] = fraction_of_trace * trace
    return solutions
