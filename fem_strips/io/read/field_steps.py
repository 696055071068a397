"""What a file of simulation results holds, whatever its format."""

from collections.abc import Callable
from typing import NamedTuple

from fem_strips.runtime.arrays import Floats, Ints


class FieldArrays(NamedTuple):
    points: Floats  # (n, 2) or (n, 3)
    cells: Ints  # Their corners, in VTK's order.
    values: Floats  # A row for each point, or for each cell.
    is_on_cells: bool
    has_twin_points: bool = False  # Whether cells may each have their own copy of a point.


class Step(NamedTuple):
    time: float
    read: Callable[[], FieldArrays]
