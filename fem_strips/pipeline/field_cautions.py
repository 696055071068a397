"""Why the search of a field found nothing. Everything is collective."""

import numpy as np

from fem_strips.fem.cell_polynomials import CellField, at_corners
from fem_strips.fem.components import Function
from fem_strips.method.options import THIN_LINES
from fem_strips.method.parameters import Parameters
from fem_strips.pipeline.cautions import FOR_A_LEVEL_SET, for_thin_ones, sought
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import extremes, mean

RESTLESS, NEARLY_ALL = (
    1e-3,
    0.6,
)  # Error changes by so much of its span, in so many cells.
FEW = 6  # Nodes along each axis.
IN_PLACES = 0.1  # Of the cells.
WIDE, NARROW = 20, 2  # In cells, for the whole span at the steepest slope.


def is_error(f: Function, span: float) -> bool:
    """Whether f varies everywhere, as what a solver leaves does. Beside a front it is level."""
    return mean(f.function_space.mesh.comm, _changes(f) > RESTLESS * span) > NEARLY_ALL


def why_a_field_is_empty(
    f: Function, p: Parameters, value_range: tuple[float, float] | None, is_flat: bool
) -> str:
    return f"found no {sought(p)}; {_cause(f, p, value_range, is_flat)}"


def _cause(
    f: Function, p: Parameters, value_range: tuple[float, float] | None, is_flat: bool
) -> str:
    space, changes = f.function_space, _changes(f)
    comm, rows = space.mesh.comm, f.x.array.reshape(-1, space.dofmap.index_map_bs).T
    if not comm.allreduce(len(changes)):
        return "all of the field is missing (NaN or infinite)"
    low, high = max((extremes(comm, row) for row in rows), key=np.ptp)
    if low == high:
        return "the field is constant"
    if is_flat:
        error = (high - low) / max(map(abs, extremes(comm, rows)))
        return f"the field is constant to a relative {error:.0e}, and a value_range looks closer"
    if (nodes := space.dofmap.index_map.size_global) < FEW**p.dimension:
        return f"{nodes} values are too few for a search; refine the mesh, or give a level"
    if value_range and high - low < (value_range[1] - value_range[0]) / 4:
        return (
            f"the values span only {low:g} to {high:g} of the range {value_range[0]:g} to "
            f"{value_range[1]:g}, which value_range can narrow"
        )
    cells = (high - low) / (extremes(comm, changes)[1] or 1e-300)
    if p.feature in THIN_LINES:
        return for_thin_ones(p)
    hint = f"; {FOR_A_LEVEL_SET}" * (len(rows) == 1)
    if cells > WIDE:
        return f"the field takes {cells:.0f} cells or more to change, too many for a front{hint}"
    if cells < NARROW and mean(comm, changes > (high - low) / cells / 4) < IN_PLACES:
        return (
            "the field changes within a cell or two, but only in spots, at a wall or in a line "
            f"that is too narrow to have two fronts; refine the mesh there{hint}"
        )
    return f"the field has no step, only smooth slopes, layers at walls or concentrations{hint}"


def _changes(f: Function) -> Floats:
    """Across each owned cell that has data."""
    if f.function_space.ufl_element().discontinuous:
        f = at_corners(f, CellField.of(f))
    field = CellField.of(f).f
    changes: Floats = np.ptp(field.values[field.dofs], axis=1).max(axis=1)
    return changes
