"""One step of a field, as the arrays from which a mesh and a function can be made."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.io.read.fields.parts import Part, Step, joined_parts
from fem_strips.io.read.fields.value_shapes import ValueShape, without_padding
from fem_strips.runtime.arrays import Floats, Ints

# Numbers count as equal if they differ by this fraction of their range. The ranks of a simulation
# may have rounded them differently.
ROUNDING = 1e-12

# Points are merged if they lie in one cell of a lattice, which has so many cells across the mesh.
LATTICE_CELLS = 2.0**33
# The lattice is shifted by this fraction of a cell, so that no round coordinate lies on its lines.
LATTICE_SHIFT = 0.137


class Element(NamedTuple):
    """A finite element, in the form that `functionspace` takes."""

    family: str
    degree: int
    shape: ValueShape | None


class StoredField(NamedTuple):
    """A field on a mesh of straight cells.

    Attributes:
        points: The (n, dimension) positions of the cells' corners.
        cells: The (cells, corners) rows of `points`, in Basix's order.
        values: The (cells, dofs of a cell, components) coefficients.
        element: The element to which those belong.
        warning: What the user should know, if anything.
    """

    points: Floats
    cells: Ints
    values: Floats
    element: Element
    warning: str | None

    def without_rows(self) -> "StoredField":
        """Return the same field with no points and no cells, for the ranks that do not read."""
        return self._replace(points=self.points[:0], cells=self.cells[:0], values=self.values[:0])


def read_step(path: Path, step: Step) -> StoredField:
    """Read a step of the file at `path`.

    Raises:
        ValueError: If the file is damaged or ambiguous, or its mesh cannot be used.
    """
    stored = joined_parts(path, step)
    points = _points_of(path, stored)
    components, shape = without_padding(
        stored.values.astype(float), stored.dimension, stored.tensor_layout
    )

    nodes = _nodes_with_basix_corners(stored)
    values = components[:, None] if stored.is_on_cells else components[nodes]
    if stored.may_repeat_points:
        nodes = _first_at_same_place(points)[nodes]
    corners = nodes[:, : stored.corner_count]
    if len(step.part_readers) > 1 and _has_repeated_cells(corners):
        raise ValueError(f"{str(path)!r} has parts at t = {step.time:g} that overlap")

    why_lowered = stored.why_lowered
    if stored.is_on_cells:
        family = "DG"
        degree = 0
    else:
        family, values = _continuous_if_possible(values, nodes)
        degree = 1
        if nodes.shape[1] > stored.corner_count:
            from fem_strips.io.read.fields.higher_order import to_dofs  # It loads Basix.

            degree, values = to_dofs(stored.cell_type, points, nodes, values)
            if degree == 1:
                why_lowered = f"its cells of {nodes.shape[1]} nodes are no Lagrange cells"

    used_points, cells = np.unique(corners.ravel(), return_inverse=True)
    return StoredField(
        points=points[used_points],
        cells=cells.reshape(corners.shape),
        values=values,
        element=Element(family, degree, shape or None),
        warning=why_lowered and f"{why_lowered}, so the field is lowered to degree 1",
    )


def _points_of(path: Path, stored: Part) -> Floats:
    """Return the points with one coordinate for each dimension of the cells."""
    extent = np.ptp(stored.points, axis=0)
    if extent[stored.dimension :].sum() > ROUNDING * extent.max():
        raise ValueError(f"the mesh in {str(path)!r} does not lie in the x-y plane")
    return stored.points[:, : stored.dimension].astype(float)


def _nodes_with_basix_corners(stored: Part) -> Ints:
    """Return the nodes of each cell, with the corners in Basix's order and the others as stored."""
    corner_order = BASIX_TO_VTK[stored.dimension, stored.corner_count]
    other_nodes = range(stored.corner_count, stored.cells.shape[1])
    return stored.cells.take([*corner_order, *other_nodes], axis=1)


def _first_at_same_place(points: Floats) -> Ints:
    """Return for each point the index of the first point that lies in the same place."""
    cells_per_length = LATTICE_CELLS / np.ptp(points, axis=0).max()
    places = np.rint((points - points[0]) * cells_per_length + LATTICE_SHIFT)
    _, first_of_place, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return first_of_place[place.ravel()]


def _has_repeated_cells(corners: Ints) -> bool:
    distinct_cells = np.unique(np.sort(corners, axis=1), axis=0)
    return len(distinct_cells) < len(corners)


def _continuous_if_possible(values: Floats, nodes: Ints) -> tuple[str, Floats]:
    """Choose the family "Lagrange" if the cells agree at the nodes that they share, or else "DG".

    Args:
        values: The (cells, nodes of a cell, components) values.
        nodes: The (cells, nodes of a cell) numbers of their nodes.

    Returns:
        The family and the values. For "Lagrange", these agree exactly.
    """
    at_nodes = np.empty((nodes.max() + 1, values.shape[2]))
    at_nodes[nodes] = values
    agreed = at_nodes[nodes]
    magnitude = np.abs(values[np.isfinite(values)]).max(initial=0)
    if np.allclose(agreed, values, rtol=0, atol=ROUNDING * magnitude, equal_nan=True):
        return "Lagrange", agreed
    return "DG", values
