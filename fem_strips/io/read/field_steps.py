"""What a file of simulation results holds, whatever its format."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fem_strips.runtime.arrays import Floats, Ints

CORNERS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
SHAPES = "triangles, quadrilaterals, tetrahedra or hexahedra"
LOWERED = "so the field is lowered to degree 1"


class FieldArrays(NamedTuple):
    points: Floats  # (n, 2) or (n, 3)
    cells: Ints  # Their nodes, of which the corners come first and in VTK's order.
    shape: str  # Of the cells, by Basix's name.
    values: Floats  # A row for each point, or for each cell.
    is_on_cells: bool
    # DOLFINx pads the four entries of a plane tensor at their end, and others pad each row.
    is_by_dolfinx: bool
    has_twin_points: bool = False  # Whether cells may each have their own copy of a point.
    warning: str | None = None

    def fits(self) -> bool:
        """Whether the cells and the values suit the points."""
        cells, count = self.cells, len(self.cells if self.is_on_cells else self.points)
        has_cells = cells.size and 0 <= cells.min() <= cells.max() < len(self.points)
        return bool(has_cells) and len(self.values) == count


class Step(NamedTuple):
    time: float
    parts: Sequence[Callable[[], FieldArrays]]  # Each reads one part of the mesh.
