"""Sums that carry values from the dofs of a scalar space to its cells, and back."""

import numpy as np
from dolfinx import fem, la

from fem_strips.fem.compat import owned_cells
from fem_strips.runtime.arrays import Array, Floats


def sums_on_cells(space: fem.FunctionSpace, at_dofs: Array) -> Floats:
    """Add up the values at the dofs of each owned cell."""
    dofs = space.dofmap.list[: owned_cells(space.mesh)]
    sums = np.zeros(len(dofs))
    for dofs_of_node in dofs.T:
        sums += at_dofs[dofs_of_node]
    return sums


def sums_at_dofs(space: fem.FunctionSpace, in_cells: Array) -> Floats:
    """Add up the values in the cells round each dof, on all ranks. Collective.

    `in_cells` has one value for each owned cell, or a row with a value for each of its dofs.
    """
    dofs = space.dofmap.list[: len(in_cells)]
    rows = in_cells if in_cells.ndim == 2 else in_cells[:, None]
    totals = la.vector(space.dofmap.index_map)
    sums: Floats = totals.array
    for dofs_of_node, values in zip(dofs.T, np.broadcast_to(rows, dofs.shape).T, strict=True):
        sums += np.bincount(dofs_of_node, values, minlength=len(sums))
    totals.scatter_reverse(la.InsertMode.add)
    totals.scatter_forward()
    return sums.copy()
