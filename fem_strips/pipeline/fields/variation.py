"""How much a field varies, and whether that is more than numerical error. All is collective."""

from typing import NamedTuple

import numpy as np

from fem_strips.fem.cell_polynomials import CellField, at_corners
from fem_strips.fem.components import Function
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import extremes, mean

# A span under this fraction of the values' magnitude is rounding error.
ROUNDING_ERROR = 1e-11
# A span under this fraction of it may be the error of an iterative solver.
SOLVER_ERROR = 2e-4
# Such an error changes by more than this fraction of its span within a cell, and it does so in more
# than the next fraction of the cells.
MIN_ERROR_CHANGE = 1e-3
MIN_ERROR_CELLS = 0.6


class Variation(NamedTuple):
    """The extent of a field's values."""

    span: float  # The greatest of its components' spans.
    magnitude: float  # The greatest absolute value, or 1 if that is 0.

    @classmethod
    def of(cls, f: Function, value_range: tuple[float, float] | None) -> "Variation":
        """Measure f, or the `value_range` that stands in for its values."""
        ranges = [value_range] if value_range else component_ranges(f)
        span = max(high - low for low, high in ranges)
        return cls(span, float(np.abs(ranges).max()) or 1.0)

    @property
    def is_rounding_error(self) -> bool:
        """Whether the values differ by no more than rounding makes them."""
        return self.span <= ROUNDING_ERROR * self.magnitude

    @property
    def may_be_solver_error(self) -> bool:
        """Whether they differ so little that an iterative solver's tolerance may be the cause."""
        return self.span <= SOLVER_ERROR * self.magnitude

    @property
    def usable_span(self) -> float:
        """A positive scale for the values, which even a constant field has."""
        return self.magnitude if self.is_rounding_error else self.span


def component_ranges(f: Function) -> list[tuple[float, float]]:
    """Find the least and the greatest finite value of each component. Collective."""
    space = f.function_space
    rows = f.x.array.reshape(-1, space.dofmap.index_map_bs).T
    return [extremes(space.mesh.comm, row) for row in rows]


def changes_in_cells(f: Function) -> Floats:
    """Compute by how much f varies within each owned cell that has data."""
    if f.function_space.ufl_element().discontinuous:
        f = at_corners(f, CellField.of(f))
    polynomials = CellField.of(f).f
    changes: Floats = np.ptp(polynomials.values[polynomials.dofs], axis=1).max(axis=1)
    return changes


def varies_everywhere(f: Function, span: float) -> bool:
    """Tell whether f varies in most cells, as a solver's error does. Beside a front it is level."""
    is_changing = changes_in_cells(f) > MIN_ERROR_CHANGE * span
    return mean(f.function_space.mesh.comm, is_changing) > MIN_ERROR_CELLS
