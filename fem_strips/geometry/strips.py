"""Strips as records, their geometry, and their best direction."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.runtime.arrays import Array, Floats

STRIP = np.dtype(
    [("x", "f8"), ("y", "f8"), ("angle", "f8"), ("gradient", "f8"), ("iteration", "i4")]
)
# Within a run, a strip's lengths are those of the parameters times its scale.
SCALED_STRIP = np.dtype([*STRIP.descr, ("scale", "f4")])
HISTORY = np.dtype([("energy", "f8"), ("strips", "i8"), ("cg_iterations", "i8"), ("seconds", "f8")])
# A short straight piece of an edge. One that no strip covers is weak, and shows in `strength` only.
EDGE_PIECE = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("angle", "f8"),
        ("half_length", "f4"),
        ("strength", "f4"),
        ("scale", "f4"),
        ("width", "f4"),  # Of a thin line.
        ("covered", "?"),
    ]
)

# Lengths that agree to this relative error are equal: more than the solver's noise moves them.
SLACK = 1e-4


class Footprint(NamedTuple):
    """A rectangle around a strip's centre, along and across it, or the disc of radius `along`."""

    along: float
    across: float
    is_disc: bool = False

    @property
    def radius(self) -> float:
        return (self.along if self.is_disc else float(np.hypot(*self[:2]))) * (1 + SLACK)


def records(dtype: np.dtype[np.void], centres: Floats, **fields: ArrayLike) -> Array:
    """Strips or edge pieces at the (n, 2) `centres`. Other fields are 0, but a scale is 1."""
    made = np.zeros(len(centres), dtype)
    made["x"], made["y"] = centres.T
    for name, values in ({"scale": 1} | fields).items():
        if name != "scale" or name in (dtype.names or ()):
            made[name] = values
    return made


def as_dtype(strips: Array, dtype: np.dtype[np.void]) -> Array:
    """Between strips with and without a scale."""
    fields = {name: strips[name] for name in strips.dtype.names or ()}
    return records(dtype, positions(strips), **fields)


def positions(strips: Array) -> Floats:
    """The (n, 2) centres of strips or edge pieces."""
    return np.column_stack([strips["x"], strips["y"]])


def tangents(angle: Floats) -> Floats:
    return np.column_stack([np.cos(angle), np.sin(angle)])


def normals(angle: Floats) -> Floats:
    return np.column_stack([-np.sin(angle), np.cos(angle)])


def outer_sum(gradients: Iterable[Floats]) -> Floats:
    """Σ ∇u ⊗ ∇u over the channels' (2, n) gradients, as the rows xx, xy and yy."""
    tensor = None
    for x, y in gradients:
        if tensor is None:
            tensor = np.zeros((3, len(x)))
        tensor[0] += x * x
        tensor[1] += x * y
        tensor[2] += y * y
    assert tensor is not None
    return tensor


def steepness(tensor: Floats) -> Floats:
    """|∇u|, or for several channels the root of the leading eigenvalue of `outer_sum`."""
    xx, xy, yy = tensor
    root: Floats = np.sqrt((xx + yy) / 2 + np.sqrt(((xx - yy) / 2) ** 2 + xy**2))
    return root


def steepest_direction(tensor: Floats) -> Floats:
    """The (2, n) leading eigenvectors of `outer_sum`, of either sign. They are normal to strips."""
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
