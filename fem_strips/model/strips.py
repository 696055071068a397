"""Strips as records, their geometry, and their best direction."""

from typing import NamedTuple

import numpy as np

from fem_strips.arrays import Array, Floats

STRIP = np.dtype(
    [("x", "f8"), ("y", "f8"), ("angle", "f8"), ("gradient", "f8"), ("iteration", "i4")]
)
HISTORY = np.dtype([("energy", "f8"), ("strips", "i8"), ("cg_iterations", "i8"), ("seconds", "f8")])
# A point of an edge: where it is, its tangent, how salient it is, and the size of its cell.
EDGE_POINT = np.dtype(
    [("x", "f8"), ("y", "f8"), ("angle", "f8"), ("strength", "f4"), ("size", "f4")]
)

# Lengths that agree to this relative error are equal: more than the solver's noise moves them.
SLACK = 1e-4


class Region(NamedTuple):
    """A rectangle around a strip's centre, along and across it, or the disc of radius `along`."""

    along: float
    across: float
    is_disc: bool = False

    @property
    def radius(self) -> float:
        return (self.along if self.is_disc else float(np.hypot(*self[:2]))) * (1 + SLACK)


def positions(records: Array) -> Floats:
    """The (n, 2) centres of strips or edge points."""
    return np.column_stack([records["x"], records["y"]])


def tangents(angle: Floats) -> Floats:
    return np.column_stack([np.cos(angle), np.sin(angle)])


def normals(angle: Floats) -> Floats:
    return np.column_stack([-np.sin(angle), np.cos(angle)])


def steepness(tensor: Floats) -> Floats:
    """|∇u|, or for several channels the root of the leading eigenvalue of Σ ∇u ⊗ ∇u.

    `tensor` holds the rows xx, xy and yy.
    """
    xx, xy, yy = tensor
    root: Floats = np.sqrt((xx + yy) / 2 + np.sqrt(((xx - yy) / 2) ** 2 + xy**2))
    return root


def best_angle(tensor: Floats) -> Floats:
    """The tangent, in [0, π), of the strip that saves most: normal to the leading eigenvector."""
    xx, xy, yy = tensor
    angle = np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2
    # Solver noise must not turn a horizontal strip from 0 to π.
    return np.where(angle > np.pi * (1 - SLACK), 0.0, angle)
