"""Tells a user why the search of a field found nothing. Everything is collective."""

import numpy as np

from fem_strips.fem.components import Function
from fem_strips.method.options import THIN_LINES
from fem_strips.method.parameters import Parameters
from fem_strips.pipeline.advice import (
    FOR_A_LEVEL_SET,
    for_faint_values,
    for_thin_features,
    found_nothing,
)
from fem_strips.pipeline.fields.variation import changes_in_cells, component_ranges
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.statistics import extremes, mean

# A search needs at least so many nodes along each axis.
MIN_NODES = 6
# A change is too wide for a front if, at the steepest slope, the whole span takes so many cells.
WIDE_FRONT = 20
# It is abrupt if that takes fewer than so many.
ABRUPT_FRONT = 2
# Abrupt changes in less than this fraction of the cells are spots, and not a front.
SPOT_FRACTION = 0.1


def empty_search_warning(
    f: Function, parameters: Parameters, value_range: tuple[float, float] | None, is_constant: bool
) -> str:
    """Say that the search of f found nothing, and name the likely cause.

    `is_constant` tells that all which varies in f was taken for numerical error.
    """
    return f"{found_nothing(parameters)}; {_cause(f, parameters, value_range, is_constant)}"


def _cause(
    f: Function, parameters: Parameters, value_range: tuple[float, float] | None, is_constant: bool
) -> str:
    space = f.function_space
    comm = space.mesh.comm
    changes = changes_in_cells(f)
    if comm.allreduce(len(changes)) == 0:
        return "all of the field is missing (NaN or infinite)"

    ranges = component_ranges(f)
    low, high = max(ranges, key=np.ptp)
    if low == high:
        return "the field is constant"
    if is_constant:
        error = (high - low) / np.abs(ranges).max()
        return f"the field is constant to a relative {error:.0e}, and a value_range looks closer"

    node_count = space.dofmap.index_map.size_global
    if node_count < MIN_NODES**parameters.dimension:
        return f"{node_count} values are too few for a search; refine the mesh, or give a level"
    if value_range and (advice := for_faint_values(low, high, value_range)):
        return advice
    if parameters.feature in THIN_LINES:
        return for_thin_features(parameters)
    cause = _why_no_front(comm, changes, span=high - low)
    is_scalar = len(ranges) == 1
    return f"{cause}; {FOR_A_LEVEL_SET}" if is_scalar else cause


def _why_no_front(comm: Comm, changes: Floats, span: float) -> str:
    """Describe a field that varies but has no front, from its `changes` within the cells."""
    _, greatest_change = extremes(comm, changes)
    width = span / (greatest_change or 1e-300)  # In cells.
    if width > WIDE_FRONT:
        return f"the field takes {width:.0f} cells or more to change, too many for a front"
    if width < ABRUPT_FRONT and mean(comm, changes > greatest_change / 4) < SPOT_FRACTION:
        return (
            "the field changes within a cell or two, but only in spots, at a wall or in a line "
            "that is too narrow to have two fronts; refine the mesh there"
        )
    return "the field has no step, only smooth slopes, layers at walls or concentrations"
