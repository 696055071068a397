"""The sum of ∇u ⊗ ∇u over the channels, and the direction in which it is greatest."""

from collections.abc import Iterable

import numpy as np

from fem_strips.geometry.strips import SLACK
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import kernel

PAIRS = (0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)
POWER_STEPS = 6  # For one channel, the first is exact.


def outer_sum(gradients: Iterable[Floats]) -> Floats:
    """From the channels' (d, n) gradients: the rows xx, xy and yy, and in space xz, yz and zz."""
    tensor = None
    for g in gradients:
        if tensor is None:
            tensor = np.zeros((3 if len(g) == 2 else 6, g.shape[1]))
        for row, (a, b) in zip(tensor, PAIRS, strict=False):
            row += g[a] * g[b]
    assert tensor is not None
    return tensor


def trace(tensor: Floats) -> Floats:
    total: Floats = tensor[0] + tensor[2] + (0 if len(tensor) == 3 else tensor[5])
    return total


def steepness(tensor: Floats) -> Floats:
    """|∇u|, or for several channels the root of the leading eigenvalue of `outer_sum`."""
    xx, xy, yy, *rest = tensor
    value = _leading(tensor)[3] if rest else (xx + yy) / 2 + np.sqrt(((xx - yy) / 2) ** 2 + xy**2)
    root: Floats = np.sqrt(value)
    return root


def steepest_direction(tensor: Floats) -> Floats:
    """The (d, n) leading eigenvectors of `outer_sum`, of either sign. They are normal to strips."""
    if len(tensor) > 3:
        return _leading(tensor)[:3]
    xx, xy, yy = tensor
    half = (xx - yy) / 2
    larger = np.abs(half) + np.sqrt(half**2 + xy**2)
    larger[larger == 0] = 1  # Any direction serves.
    direction: Floats = np.where(half >= 0, (larger, xy), (xy, larger)) / np.sqrt(larger**2 + xy**2)
    return direction


def best_angle(tensor: Floats) -> Floats:
    """The tangent, in [0, π), of the strip that saves most: normal to the leading eigenvector."""
    xx, xy, yy = tensor
    angle = np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2
    # Solver noise must not turn a horizontal strip from 0 to π.
    return np.where(angle > np.pi * (1 - SLACK), 0.0, angle)


def best_heading(tensor: Floats) -> Floats:
    """That angle, or in space the (n, 3) normals of the plates that save most."""
    return best_angle(tensor) if len(tensor) == 3 else np.ascontiguousarray(_leading(tensor)[:3].T)


def principal(hessian: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Of any symmetric rows: the greatest eigenvalue, the next and the last, and its (d, n) vector.

    In the plane the next is the last.
    """
    if len(hessian) == 3:
        mean, half = trace(hessian) / 2, np.hypot((hessian[0] - hessian[2]) / 2, hessian[1])
        return mean + half, mean - half, mean - half, steepest_direction(hessian)
    found = _eigen(np.ascontiguousarray(hessian.T, np.float64)).T
    return found[0], found[1], found[2], found[3:]


@kernel
def _eigen(tensors: Floats) -> Floats:
    """By Cardano's formula, since LAPACK is slow on many small matrices."""
    found = np.zeros((len(tensors), 6))
    for i in range(len(tensors)):
        xx, xy, yy, xz, yz, zz = tensors[i]
        mean = (xx + yy + zz) / 3
        a, b, c = xx - mean, yy - mean, zz - mean
        unit = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-300
        a, b, c, xy, xz, yz = a / unit, b / unit, c / unit, xy / unit, xz / unit, yz / unit
        det = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
        angle = np.arccos(min(max(det / 2, -1.0), 1.0)) / 3
        for k in range(3):
            found[i, k] = mean + 2 * unit * np.cos(angle - 2 * np.pi * k / 3)
        top = 2 * np.cos(angle)
        a, b, c, longest = a - top, b - top, c - top, 0.0
        found[i, 5] = 1
        p, q, r = xz * yz - xy * c, xy * yz - xz * b, xy * xz - a * yz
        for x, y, z in (b * c - yz * yz, p, q), (p, a * c - xz * xz, r), (q, r, a * b - xy * xy):
            length = np.sqrt(x * x + y * y + z * z)  # Each row of the adjugate is along the vector.
            if length > 1.01 * longest:
                longest, found[i, 3], found[i, 4], found[i, 5] = (
                    length,
                    x / length,
                    y / length,
                    z / length,
                )
    return found


def _leading(tensor: Floats) -> Floats:
    """In space: the (3, n) leading eigenvectors, and in a fourth row their eigenvalues."""
    return _power_method(np.ascontiguousarray(tensor.T, np.float64)).T


@kernel
def _power_method(tensors: Floats) -> Floats:
    found = np.zeros((len(tensors), 4))
    for i in range(len(tensors)):
        xx, xy, yy, xz, yz, zz = tensors[i]
        trace, value = xx + yy + zz, 0.0
        # Near ties go the same way whatever the solver's noise, or a normal would flip.
        axis = 0 if xx >= 0.99 * max(yy, zz) else 1 if yy >= 0.99 * zz else 2
        x, y, z = 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)
        for _ in range(POWER_STEPS * (trace != 0)):
            x, y, z = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
            x, y, z = x / trace, y / trace, z / trace
            value = np.sqrt(x * x + y * y + z * z)
            x, y, z = x / value, y / value, z / value
            if value > 1 - 1e-6:
                break
        found[i, 0], found[i, 1], found[i, 2], found[i, 3] = x, y, z, value * trace
    return found
