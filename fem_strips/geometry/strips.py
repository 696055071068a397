"""Strips, edge elements and surface elements as NumPy records, and their positions and directions.

A strip is the thin inclusion that the method places across a steep gradient. In three dimensions it
is a plate, which is a thin disc. A heading is the angle of a strip's tangent, or a plate's normal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.rows import argsort_rows

_PLACEMENT_2D = [("x", "f8"), ("y", "f8"), ("angle", "f8")]
_PLACEMENT_3D = [("x", "f8"), ("y", "f8"), ("z", "f8"), ("normal", "f8", (3,))]

# Strips and plates also record |∇u| at their centres, and the iteration that placed them.
STRIP = np.dtype([*_PLACEMENT_2D, ("gradient", "f8"), ("iteration", "i4")])
PLATE = np.dtype([*_PLACEMENT_3D, ("gradient", "f8"), ("iteration", "i4")])
# During a search, a strip's lengths are those of the parameters times its scale.
SCALED_STRIP = np.dtype([*STRIP.descr, ("scale", "f4")])
SCALED_PLATE = np.dtype([*PLATE.descr, ("scale", "f4")])
# The dtypes without and with a scale, by dimension.
STRIP_DTYPES = {2: STRIP, 3: PLATE}
SCALED_STRIP_DTYPES = {2: SCALED_STRIP, 3: SCALED_PLATE}

# The record of one iteration of the loop.
HISTORY = np.dtype([("energy", "f8"), ("strips", "i8"), ("cg_iterations", "i8"), ("seconds", "f8")])

# An edge element, which is a short straight piece of an edge.
EDGEL = np.dtype(
    [
        *_PLACEMENT_2D,
        ("half_length", "f4"),
        ("strength", "f4"),
        ("scale", "f4"),  # The local factor on the gaps that are bridged, and on other lengths.
        ("width", "f4"),  # Only thin lines have one.
        ("rise", "f4"),  # Of u toward its left, which is along `normals`, in spans of the data.
        ("covered", "?"),  # By a strip. Other elements are weak, and give no lines or `edges`.
    ]
)
# A surface element. It is about as wide as a cell of its `size`.
SURFEL = np.dtype([*_PLACEMENT_3D, ("size", "f4"), ("strength", "f4"), ("covered", "?")])
# A surface element of a thin sheet, whose thickness is its `width`.
SHEET_SURFEL = np.dtype([*SURFEL.descr, ("width", "f4")])

# Lengths that agree to this relative error count as equal. The solver's noise moves them less.
SLACK = 1e-4
TINY = 1e-300  # Keeps a divisor from being zero.
SORTING_STEPS_PER_CELL = 16  # Positions are rounded this finely before they are sorted.


class Footprint(NamedTuple):
    """A rectangle or a disc round a strip's centre. Round a plate it is a cylinder or a ball."""

    along: float  # How far it reaches along the strip. This is also the radius of a disc.
    across: float  # How far it reaches to either side.
    is_disc: bool = False

    @property
    def radius(self) -> float:
        """The radius of a circle that encloses the footprint, with a little slack."""
        exact = self.along if self.is_disc else float(np.hypot(self.along, self.across))
        return exact * (1 + SLACK)


def records(dtype: np.dtype[np.void], centres: Floats, **fields: ArrayLike) -> Array:
    """Make records of one of this module's dtypes, at (n, 2) or (n, 3) `centres`.

    Fields that are not given are 0, except that the scale is 1. A dtype without a scale ignores it.
    """
    made = np.zeros(len(centres), dtype)
    for axis, coordinates in zip("xyz", centres.T, strict=False):
        made[axis] = coordinates
    scale = fields.pop("scale", 1)
    if "scale" in (dtype.names or ()):
        made["scale"] = scale
    for name, values in fields.items():
        made[name] = values
    return made


def as_dtype(strips: Array, dtype: np.dtype[np.void]) -> Array:
    """Convert strips or plates to a `dtype` that adds a scale of 1, or drops the scale."""
    fields = {name: strips[name] for name in strips.dtype.names or ()}
    return records(dtype, positions(strips), **fields)


def strips_at(centres: Floats, heading: Floats, **fields: ArrayLike) -> Array:
    """Make scaled strips from (n,) angles, or scaled plates from (n, 3) normals."""
    fields["angle" if heading.ndim == 1 else "normal"] = heading
    return records(SCALED_STRIP_DTYPES[centres.shape[1]], centres, **fields)


def dimension_of(strips: Array) -> int:
    """Return 2 for strips and edge elements, and 3 for plates and surface elements."""
    return 3 if "z" in (strips.dtype.names or ()) else 2


def positions(strips: Array) -> Floats:
    """Return the (n, 2) or (n, 3) centres of strips, plates, or edge or surface elements."""
    axes = "xyz"[: dimension_of(strips)]
    return np.column_stack([strips[axis] for axis in axes])


def headings(strips: Array) -> Floats:
    """Return a copy of the (n,) angles of strips, or of the (n, 3) normals of plates."""
    return np.array(strips["angle" if dimension_of(strips) == 2 else "normal"])


def tangents(angle: Floats) -> Floats:
    """Return the (n, 2) unit vectors at these angles from the x axis, in radians."""
    return np.column_stack([np.cos(angle), np.sin(angle)])


def normals(heading: Floats) -> Floats:
    """Return the (n, 2) unit normals of strips at these angles. Plates' normals pass unchanged."""
    if heading.ndim == 1:
        return np.column_stack([-np.sin(heading), np.cos(heading)])
    return heading


def sort_by_position(edgels: Array, cell_size: float) -> Array:
    """Sort records by z, y and x, so that their order does not depend on the mesh's partition."""
    return edgels.take(argsort_rows(sorting_keys(edgels, cell_size)))


def sorting_keys(edgels: Array, cell_size: float) -> Ints:
    """Return the row of integers by which `sort_by_position` sorts each record."""
    steps = positions(edgels)[:, ::-1] * SORTING_STEPS_PER_CELL / cell_size
    keys: Ints = np.rint(steps).astype(np.int64)
    return keys
