"""The steps of a field, and their parts as a file stores them, whatever its format."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_strips.io.read.fields.value_shapes import TensorLayout
from fem_strips.runtime.arrays import Floats, Ints

# The number of corners of the cells that can be read, by Basix's name for their type.
CORNER_COUNTS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
CELL_TYPES_IN_WORDS = "triangles, quadrilaterals, tetrahedra or hexahedra"


class Part(NamedTuple):
    """A mesh or a part of one, with the values of one field at one time.

    Attributes:
        points: The (n, 2) or (n, 3) positions of the nodes.
        cells: The (cells, nodes) rows of `points`. The corners come first, in VTK's order.
        cell_type: A key of `CORNER_COUNTS`.
        values: A row of components for each point, or for each cell.
        is_on_cells: Whether the rows of `values` belong to the cells.
        tensor_layout: How the program that wrote the file stores a tensor.
        may_repeat_points: Whether cells may each have their own copy of a point.
        why_lowered: Why `cells` has only the corners of the file's cells, if that is so.
    """

    points: Floats
    cells: Ints
    cell_type: str
    values: Floats
    is_on_cells: bool
    tensor_layout: TensorLayout
    may_repeat_points: bool = False
    why_lowered: str | None = None

    @property
    def dimension(self) -> int:
        """The dimension of the cells."""
        return 2 if self.cell_type in ("triangle", "quadrilateral") else 3

    @property
    def corner_count(self) -> int:
        """The number of corners of one cell."""
        return CORNER_COUNTS[self.cell_type]


class Step(NamedTuple):
    """A field at one time. No array is read until one of the `part_readers` is called."""

    time: float
    part_readers: Sequence[Callable[[], Part]]


def joined_parts(path: Path, step: Step) -> Part:
    """Read the parts of a step, and put them one after another. No points are merged.

    Raises:
        ValueError: If the arrays of a part contradict each other, or the parts differ in kind.
    """
    parts = [read() for read in step.part_readers]
    if not all(_is_consistent(part) for part in parts):
        raise ValueError(f"the field in {str(path)!r} does not fit its mesh")
    if len(parts) == 1:
        return parts[0]
    if len({_kind_of(part) for part in parts}) > 1:
        raise ValueError(f"the parts of {str(path)!r} differ in their cells or in the field's kind")

    cells = []
    first_point = 0
    for part in parts:
        cells.append(first_point + part.cells)
        first_point += len(part.points)
    return parts[0]._replace(
        points=np.concatenate([part.points for part in parts]),
        cells=np.concatenate(cells),
        values=np.concatenate([part.values for part in parts]),
        may_repeat_points=True,
    )


def _is_consistent(part: Part) -> bool:
    """Tell whether the cells have corners among the points, and no values are missing or spare."""
    if len(part.cells) == 0 or part.cells.shape[1] < part.corner_count:
        return False
    if part.points.shape[1] < part.dimension:
        return False
    if part.cells.min() < 0 or part.cells.max() >= len(part.points):
        return False
    holders = part.cells if part.is_on_cells else part.points
    return len(part.values) == len(holders)


def _kind_of(part: Part) -> tuple[object, ...]:
    """Return what all parts of a step must have in common."""
    widths = [array.shape[1] for array in (part.points, part.cells, part.values)]
    return part.cell_type, part.is_on_cells, *widths
