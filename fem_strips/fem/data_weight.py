"""The weight w of the data in w (u − f) − α div(v ∇u) = 0, on the cells and on the dofs of f.

The equation takes the mean of w on each cell. A dof of f that has less weight than the cells round
it, as at the edge of a gap, would then count for too much. `features/filling.py` replaces as much
of its value as is not to be trusted.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from fem_strips.fem.cell_polynomials import CellField
from fem_strips.fem.dof_sums import sums_at_dofs, sums_on_cells
from fem_strips.fem.expressions import mesh_of, nodal_copy
from fem_strips.fem.smoother import MIN_DATA_WEIGHT
from fem_strips.runtime.arrays import Bools, Floats


class DataWeight(NamedTuple):
    """How much the data count, from 0 to 1.

    Attributes:
        space: The scalar space of f.
        of_cells: The weight of each owned cell.
        of_dofs: The weight of each dof, ghosts included.
    """

    space: fem.FunctionSpace
    of_cells: Floats
    of_dofs: Floats

    @classmethod
    def at_dofs(cls, space: fem.FunctionSpace, weights: Floats) -> "DataWeight":
        """Complete the weights of the dofs of `space` with those of its cells."""
        return cls(space, _means_on_cells(space, weights), weights)

    @classmethod
    def of_field(cls, space: fem.FunctionSpace, weight: fem.Function) -> "DataWeight":
        """Evaluate a nodal Function at the dofs of `space`. Collective.

        Where it jumps, a dof gets the mean of the values that it has in the cells round it.
        """
        nodes = space.ufl_element().basix_element.points
        in_cells = CellField.of(weight, all_cells=True).f.at(nodes)[:, :, 0].clip(0, 1)
        return cls(space, in_cells.mean(axis=1), _means_at_dofs(space, in_cells))

    @property
    def is_gap(self) -> Bools:
        """Whether each dof has no weight, so that its value is never looked at."""
        return self.of_dofs <= MIN_DATA_WEIGHT

    def trust(self) -> Floats:
        """Return each dof's weight over that of the cells round it, but at most 1. Collective."""
        of_cells_around = _means_at_dofs(self.space, self.of_cells)
        ratio = self.of_dofs / np.maximum(of_cells_around, MIN_DATA_WEIGHT)
        return np.where(self.is_gap, 0, np.minimum(ratio, 1))

    def local_mean(self, f: Floats) -> Floats:
        """Return the weighted mean of f round each dof, or NaN where nothing counts. Collective."""
        counted = np.where(np.isfinite(f) & ~self.is_gap, self.of_dofs, 0)
        weighted = np.where(counted > 0, f, 0) * counted
        sums = _means_at_dofs(self.space, _means_on_cells(self.space, weighted))
        totals = _means_at_dofs(self.space, _means_on_cells(self.space, counted))
        return sums / np.where(totals > 0, totals, np.nan)


def require_weight_for(space: fem.FunctionSpace, weight: Any) -> None:
    """Raise a ValueError unless `weight` is a number, or a scalar field on the mesh of `space`."""
    if isinstance(weight, Real):
        return
    if mesh_of(weight, "the weight").ufl_domain() is not space.mesh.ufl_domain():
        raise ValueError("the weight lies on another mesh than f")
    if weight.ufl_shape:
        raise ValueError(f"the weight must be a scalar, but has the shape {weight.ufl_shape}")


def weight_function(space: fem.FunctionSpace, weight: Any) -> fem.Function:
    """Copy a weight that `require_weight_for` has accepted into a nodal Function. Collective."""
    if not isinstance(weight, Real):
        return nodal_copy(weight, max_degree=1)
    constant = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    constant.x.array[:] = weight
    return constant


def _means_on_cells(space: fem.FunctionSpace, at_dofs: Floats) -> Floats:
    """Average values at the dofs over each owned cell."""
    dofs_per_cell: int = space.dofmap.list.shape[1]
    return sums_on_cells(space, at_dofs) / dofs_per_cell


def _means_at_dofs(space: fem.FunctionSpace, in_cells: Floats) -> Floats:
    """Average what `sums_at_dofs` takes over the cells round each dof. Collective."""
    cell_counts = sums_at_dofs(space, np.ones(len(in_cells)))
    return sums_at_dofs(space, in_cells) / cell_counts
