"""From the values at the nodes of a file's cells of higher order to Basix's degrees of freedom.

Formats order a cell's nodes in several ways, and programs space them evenly or not. So the nodes
are matched with those of Basix's Lagrange elements by their positions.
"""

from typing import Any

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from fem_strips.runtime.arrays import Floats, Ints

# The positions of the nodes are compared in about so many cells.
SAMPLE_CELLS = 200

_EVEN_SPACING = basix.LagrangeVariant.equispaced
_DOLFINX_SPACING = basix.LagrangeVariant.gll_warped


def to_dofs(cell_type: str, points: Floats, nodes: Ints, values: Floats) -> tuple[int, Floats]:
    """Convert values at the nodes of cells into the coefficients of DOLFINx's Lagrange element.

    Args:
        cell_type: Basix's name for it.
        points: The (n, dimension) positions of the nodes.
        nodes: Each cell's rows of `points`. The corners come first, in Basix's order.
        values: The (cells, nodes of a cell, components) values.

    Returns:
        The degree, and the (cells, dofs of a cell, components) coefficients. If no Lagrange element
        has so many nodes, only the corners count and the degree is 1.
    """
    node_count = nodes.shape[1]
    linear = _lagrange(cell_type, 1)
    target = linear
    while target.dim < node_count:
        target = _lagrange(cell_type, target.degree + 1)
    if target.dim != node_count:
        return 1, values[:, : linear.dim]

    stride = len(nodes) // SAMPLE_CELLS + 1
    positions = points[nodes[::stride]]
    evenly_spaced = _lagrange(cell_type, target.degree, _EVEN_SPACING)
    stored = min(evenly_spaced, target, key=lambda element: _match(element, positions)[0])
    _, node_of_dof = _match(stored, positions)

    # Rounding makes the zeros exact, so that a missing value spoils only the dofs that need it.
    interpolation = np.empty((node_count, node_count))
    interpolation[:, node_of_dof] = _basis_at(stored, target.points).round(14)
    is_missing = ~np.isfinite(values)
    is_spoilt = (interpolation != 0) @ is_missing
    coefficients = interpolation @ np.where(is_missing, 0, values)
    return target.degree, np.where(is_spoilt, np.nan, coefficients)


def _match(element: Any, positions: Floats) -> tuple[float, Ints]:
    """Pair the dofs of an element with the nodes of cells, so that they lie nearest to each other.

    Args:
        element: A Lagrange element of Basix.
        positions: The (cells, nodes of a cell, dimension) positions, with the corners first.

    Returns:
        The sum of the pairs' distances in cell sizes, and the node of each dof.
    """
    linear = _lagrange(element.cell_type.name, 1)
    dof_positions = _basis_at(linear, element.points) @ positions[:, : linear.dim]
    distances = np.linalg.norm(dof_positions[:, :, None] - positions[:, None], axis=3)
    cell_sizes = np.ptp(positions, axis=1).max(axis=1)

    # The median passes over the curved cells along a boundary.
    typical_distances = np.median(distances / cell_sizes[:, None, None], axis=0)
    dofs, node_of_dof = linear_sum_assignment(typical_distances)
    return typical_distances[dofs, node_of_dof].sum(), node_of_dof


def _lagrange(cell_type: str, degree: int, spacing: Any = _DOLFINX_SPACING) -> Any:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree, spacing)


def _basis_at(element: Any, points: Floats) -> Floats:
    """Return the (points, dofs) values of a scalar element's basis in the reference cell."""
    basis: Floats = element.tabulate(0, points)[0, :, :, 0]
    return basis
