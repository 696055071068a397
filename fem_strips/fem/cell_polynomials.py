"""A Lagrange or DG Function as plain arrays: the polynomial on each of a rank's cells.

In this form, code that does not import DOLFINx can evaluate a user's field and its mesh anywhere
in a cell.
"""

import math
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, mesh

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.components import means_over_ranks, with_components
from fem_strips.fem.fields import coordinates_of
from fem_strips.fem.spaces import linear_space
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# Rounded to so many decimals, a basis function is exactly 0 or 1 at the nodes of its element.
_BASIS_DECIMALS = 14


class Polynomials(NamedTuple):
    """A polynomial on each of some cells, given by its values at the nodes of an element."""

    element: Any  # The Basix element of one component.
    values: Floats  # (dofs, components)
    dofs: Ints  # (cells, nodes of the element): rows of `values`.

    def ranges(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest nodal value of a scalar on each cell."""
        values = self.values[:, 0]
        least = greatest = values.take(self.dofs[:, 0])
        for dofs_of_node in self.dofs.T[1:]:
            at_node = values.take(dofs_of_node)
            least = np.minimum(least, at_node)
            greatest = np.maximum(greatest, at_node)
        return least, greatest

    def at(self, points: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """Evaluate at `points` of the reference cell. The shape is (cells, points, components)."""
        basis = self._basis_at(points).round(_BASIS_DECIMALS)
        values: Floats = basis @ self._nodal_values(cells)
        return values.T

    def at_own_points(self, cells: Ints, points: Floats, order: int = 0) -> Floats:
        """Evaluate each of the `cells` at its own point of the reference cell.

        Returns:
            The value, and the derivatives up to this `order`, shaped (n, components, derivatives).
        """
        if len(points) == 0:  # Debian's build of Basix aborts the process if it gets no point.
            derivative_count = math.comb(order + points.shape[1], order)
            return np.empty((0, self.values.shape[1], derivative_count))
        basis = self.element.tabulate(order, np.ascontiguousarray(points))[..., 0]
        nodal_values = self.values.take(self.dofs.take(cells, axis=0), axis=0)
        values: Floats = np.einsum("dnk,nkc->ncd", basis, nodal_values)
        return values

    def interpolation_error(self, points: Floats, weights: Floats) -> float:
        """Return the greatest error of interpolating from the corners of this rank's cells.

        Args:
            points: Where to measure the error in the reference cell. Its corners come first.
            weights: (points, corners): how each point is interpolated from the corners.
        """
        basis = self._basis_at(points)
        basis_at_corners = basis[: weights.shape[1]]
        basis_error = basis - weights @ basis_at_corners
        greatest_errors = []
        for part in chunks(len(self.dofs)):
            errors = basis_error @ self._nodal_values(part)
            greatest_errors.append(float(np.abs(errors).max(initial=0)))
        return max(greatest_errors)

    def _basis_at(self, points: Floats) -> Floats:
        """Tabulate the basis functions, shaped (points, nodes)."""
        basis: Floats = self.element.tabulate(0, points)[0, :, :, 0]
        return basis

    def _nodal_values(self, cells: Ints | slice) -> Floats:
        """Gather the values of `cells`, shaped (components, nodes, cells).

        The cells come last because NumPy is fastest along a long last axis.
        """
        return self.values.T[:, self.dofs[cells].T]


class CellField(NamedTuple):
    """A field and the geometry of its mesh, on the owned cells that have data."""

    f: Polynomials
    geometry: Polynomials  # Its values are the coordinates of the nodes.
    ids: Ints  # The global number of each node of the geometry.
    has_data: Bools  # For each owned cell, whether it is among these.

    @classmethod
    def of(cls, f: fem.Function, all_cells: bool = False) -> "CellField":
        """Take the owned cells on which f is finite, or with `all_cells` every owned cell."""
        space = f.function_space
        domain = space.mesh
        cell_count = owned_cells(domain)
        values = f.x.array.reshape(-1, space.dofmap.index_map_bs)
        dofs = space.dofmap.list[:cell_count]

        is_finite = np.isfinite(values).all(axis=1)
        if all_cells or is_finite.all():
            has_data = np.ones(cell_count, bool)
        else:
            has_data = is_finite[dofs].all(axis=1)

        field = Polynomials(
            element=space.ufl_element().basix_element,
            values=values,
            dofs=dofs.compress(has_data, axis=0),
        )
        geometry = geometry_of(domain)
        geometry = geometry._replace(dofs=geometry.dofs.compress(has_data, axis=0))
        nodes = np.arange(len(geometry.values), dtype=np.int32)
        return cls(field, geometry, domain.geometry.index_map().local_to_global(nodes), has_data)

    @property
    def reference_corners(self) -> Floats:
        """The corners of the reference cell, shaped (corners, dimension)."""
        corners: Floats = basix.geometry(self.geometry.element.cell_type)
        return corners

    @property
    def corners(self) -> Ints:
        """The rows of each cell's corners in `geometry.values`."""
        return self.geometry.dofs[:, : len(self.reference_corners)]


def geometry_of(domain: mesh.Mesh) -> Polynomials:
    """Return the map from the reference cell to each owned cell, as it is now."""
    return Polynomials(
        element=domain.ufl_domain().ufl_coordinate_element().basix_element,
        values=coordinates_of(domain),
        dofs=geometry_dofmap(domain)[: owned_cells(domain)],
    )


def at_corners(f: fem.Function, field: CellField) -> fem.Function:
    """Make a continuous function of degree 1, named u, from f at the corners of cells. Collective.

    `field` is the `CellField` of f. Where f jumps, a vertex gets the mean of its cells' values.
    """
    space = f.function_space
    element = space.ufl_element()
    if element.discontinuous:
        return _averaged_at_corners(f, field)

    linear = space if element.degree == 1 else linear_space(space)
    u = fem.Function(linear, name="u")
    corner_count = linear.dofmap.list.shape[1]
    corner_dofs = space.dofmap.list[:, :corner_count]  # Basix numbers the corners first.
    u_values = u.x.array.reshape(-1, field.f.values.shape[1])
    u_values[linear.dofmap.list] = field.f.values.take(corner_dofs, axis=0)
    return u


def _averaged_at_corners(f: fem.Function, field: CellField) -> fem.Function:
    """Give each vertex the mean of f on its cells that have data, or else NaN. Collective."""
    scalar = fem.functionspace(f.function_space.mesh, ("Lagrange", 1))
    component_count = field.f.values.shape[1]
    owned_cell_dofs = scalar.dofmap.list[: len(field.has_data)]
    dofs = owned_cell_dofs[field.has_data].ravel()
    values = field.f.at(field.reference_corners).reshape(len(dofs), component_count)

    index_map = scalar.dofmap.index_map
    dof_count = index_map.size_local + index_map.num_ghosts
    counts = np.bincount(dofs, minlength=dof_count).astype(float)
    sums = np.column_stack([np.bincount(dofs, component, dof_count) for component in values.T])
    means = means_over_ranks(scalar, sums.astype(float), counts)
    return with_components(scalar, means.T, f.ufl_shape, "u")
