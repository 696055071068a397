"""A field as plain arrays: the polynomial on each of a rank's cells."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, la

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.components import with_components
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks


class Polynomials(NamedTuple):
    element: Any  # Basix's.
    values: Floats  # (dofs, components)
    dofs: Ints  # Of each cell.

    def ranges(self) -> tuple[Floats, Floats]:
        """Of a scalar's nodal values on each cell."""
        low = high = self.values[:, 0].take(self.dofs[:, 0])
        for column in self.dofs.T[1:]:
            at = self.values[:, 0].take(column)
            low, high = np.minimum(low, at), np.maximum(high, at)
        return low, high

    def at(self, points: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """(cells, points, components), at these points of the reference cell."""
        basis = self.element.tabulate(0, points)[0, :, :, 0].round(14)
        # The cells come last in memory, where NumPy is fastest along them.
        found: Floats = (basis @ self.values.T[:, self.dofs[cells].T]).T
        return found

    def missed(self, points: Floats, weights: Floats) -> float:
        """The most by which the values at these points differ from `weights` of the first ones."""
        basis = self.element.tabulate(0, points)[0, :, :, 0]
        excess = basis - weights @ basis[: weights.shape[1]]
        parts = (excess @ self.values.T[:, self.dofs[part].T] for part in chunks(len(self.dofs)))
        return max(float(np.abs(each).max(initial=0)) for each in parts)


class CellField(NamedTuple):
    """On the owned cells that have data."""

    f: Polynomials
    geometry: Polynomials
    ids: Ints  # Of the geometry's nodes, on all ranks.
    known: Bools  # Which of the owned cells those are.

    @classmethod
    def of(cls, f: fem.Function, all_cells: bool = False) -> "CellField":
        domain, space = f.function_space.mesh, f.function_space
        values = f.x.array.reshape(-1, space.dofmap.index_map_bs)
        dofs, is_finite = space.dofmap.list[: owned_cells(domain)], np.isfinite(values).all(axis=1)
        is_whole = all_cells or is_finite.all()
        known = np.ones(len(dofs), bool) if is_whole else is_finite[dofs].all(axis=1)
        x, nodes = domain.geometry.x[:, : domain.topology.dim], geometry_dofmap(domain)
        shape = domain.ufl_domain().ufl_coordinate_element().basix_element
        return cls(
            Polynomials(space.ufl_element().basix_element, values, dofs.compress(known, axis=0)),
            Polynomials(shape, np.ascontiguousarray(x), nodes[: len(dofs)].compress(known, axis=0)),
            domain.geometry.index_map().local_to_global(np.arange(len(x), dtype=np.int32)),
            known,
        )

    @property
    def reference_corners(self) -> Floats:
        corners: Floats = basix.geometry(self.geometry.element.cell_type)
        return corners

    @property
    def corners(self) -> Ints:
        return self.geometry.dofs[:, : len(self.reference_corners)]


def at_corners(f: fem.Function, field: CellField) -> fem.Function:
    """f in degree 1. Where it jumps, a node has the mean of its cells. Collective."""
    space, shape = f.function_space, f.ufl_shape or None
    if not space.ufl_element().discontinuous:  # Its first nodes are the corners.
        is_linear = space.ufl_element().degree == 1
        u = fem.Function(
            space if is_linear else fem.functionspace(space.mesh, ("Lagrange", 1, shape)), name="u"
        )
        dofs = u.function_space.dofmap.list
        blocks = u.x.array.reshape(-1, field.f.values.shape[1])
        blocks[dofs] = field.f.values.take(space.dofmap.list[:, : dofs.shape[1]], axis=0)
        return u
    scalar = fem.functionspace(space.mesh, ("Lagrange", 1))
    dofs = scalar.dofmap.list[: len(field.known)][field.known].ravel()
    values = field.f.at(field.reference_corners).reshape(len(dofs), field.f.values.shape[1])
    sums = la.vector(scalar.dofmap.index_map, 1 + values.shape[1])
    columns = sums.array.reshape(-1, 1 + values.shape[1]).T
    for column, weights in zip(columns, [None, *values.T], strict=True):
        column[:] = np.bincount(dofs, weights, len(column))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    means = columns[1:] / np.where(columns[0] > 0, columns[0], np.nan)
    return with_components(scalar, means, f.ufl_shape, "u")


def cell_space_of(f: fem.Function) -> fem.FunctionSpace:
    """DG0 on its mesh. Collective."""
    return fem.functionspace(f.function_space.mesh, ("DG", 0))
