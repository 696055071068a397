"""The sum of ∇u ⊗ ∇u over the channels, and the direction in which it is greatest."""

from collections.abc import Iterable

import numpy as np

from fem_strips.geometry.strips import SLACK
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.kernels import kernel

_PAIRS = (0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)
POWER_STEPS = 6  # For one channel, the first is exact.


def outer_sum(gradients: Iterable[Floats]) -> Floats:
    """From the channels' (d, n) gradients: the rows xx, xy and yy, and in space xz, yz and zz."""
    tensor = None
    for g in gradients:
        if tensor is None:
            tensor = np.zeros((3 if len(g) == 2 else 6, g.shape[1]))
        for row, (a, b) in zip(tensor, _PAIRS, strict=False):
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
