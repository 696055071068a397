"""Strips as records, and their geometry. In space a strip is a plate, which is a thin disc."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.rows import argsort_rows

STRIP = np.dtype(
    [("x", "f8"), ("y", "f8"), ("angle", "f8"), ("gradient", "f8"), ("iteration", "i4")]
)
# Within a run, a strip's lengths are those of the parameters times its scale.
SCALED_STRIP = np.dtype([*STRIP.descr, ("scale", "f4")])
_FACING = [("x", "f8"), ("y", "f8"), ("z", "f8"), ("normal", "f8", (3,))]
PLATE = np.dtype([*_FACING, ("gradient", "f8"), ("iteration", "i4")])
SCALED_PLATE = np.dtype([*PLATE.descr, ("scale", "f4")])
PLAIN, SCALED = {2: STRIP, 3: PLATE}, {2: SCALED_STRIP, 3: SCALED_PLATE}  # By dimension.
HISTORY = np.dtype([("energy", "f8"), ("strips", "i8"), ("cg_iterations", "i8"), ("seconds", "f8")])
# An edge element. One that no strip covers is weak, and shows in `strength` only.
EDGEL = np.dtype(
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
# A surface element, the edgel of three dimensions. It is about as wide as a cell of this size.
SURFEL = np.dtype([*_FACING, ("size", "f4"), ("strength", "f4"), ("covered", "?")])
OF_A_SHEET = np.dtype([*SURFEL.descr, ("width", "f4")])

# Lengths that agree to this relative error are equal: more than the solver's noise moves them.
SLACK = 1e-4


class Footprint(NamedTuple):
    """A rectangle around a strip's centre, along and across it, or the disc of radius `along`.

    Around a plate these are a cylinder and a ball.
    """

    along: float
    across: float
    is_disc: bool = False

    @property
    def radius(self) -> float:
        return (self.along if self.is_disc else float(np.hypot(*self[:2]))) * (1 + SLACK)


def records(dtype: np.dtype[np.void], centres: Floats, **fields: ArrayLike) -> Array:
    """Strips or edgels at the `centres`. Other fields are 0, but a scale is 1."""
    made = np.zeros(len(centres), dtype)
    for name, values in zip("xyz", centres.T, strict=False):
        made[name] = values
    for name, values in ({"scale": 1} | fields).items():
        if name != "scale" or name in (dtype.names or ()):
            made[name] = values
    return made


def as_dtype(strips: Array, dtype: np.dtype[np.void]) -> Array:
    """Between strips with and without a scale."""
    fields = {name: strips[name] for name in strips.dtype.names or ()}
    return records(dtype, positions(strips), **fields)


def strips_at(centres: Floats, heading: Floats, **fields: ArrayLike) -> Array:
    """Scaled strips or plates."""
    name = "angle" if heading.ndim == 1 else "normal"
    return records(SCALED[centres.shape[1]], centres, **{name: heading}, **fields)


def dimension_of(strips: Array) -> int:
    return 3 if "z" in (strips.dtype.names or ()) else 2


def positions(strips: Array) -> Floats:
    """The (n, 2) or (n, 3) centres of strips or edgels."""
    return np.column_stack([strips[name] for name in "xyz"[: dimension_of(strips)]])


def headings(strips: Array) -> Floats:
    """The (n,) angles of strips, or the (n, 3) normals of plates."""
    return np.array(strips["angle" if dimension_of(strips) == 2 else "normal"])


def tangents(angle: Floats) -> Floats:
    return np.column_stack([np.cos(angle), np.sin(angle)])


def normals(heading: Floats) -> Floats:
    return np.column_stack([-np.sin(heading), np.cos(heading)]) if heading.ndim == 1 else heading


def in_order(edgels: Array, cell_size: float) -> Array:
    """An order that no partition changes."""
    places = np.rint(positions(edgels)[:, ::-1] * 16 / cell_size).astype(np.int64)
    return edgels.take(argsort_rows(places))
