"""The components of a user's Function as plain arrays, and Functions made from such arrays.

The smoother works on one scalar channel at a time, whereas DOLFINx interleaves the components of a
vector or a tensor.
"""

import numpy as np
from dolfinx import fem, la

from fem_strips.runtime.arrays import Floats

# For annotations in the folders that must not import DOLFINx themselves.
type Function = fem.Function
type Space = fem.FunctionSpace


def plain_copy(f: fem.Function) -> fem.Function:
    """Copy f into a Function that is no view, and whose ghosts are up to date. Collective.

    Raises:
        ValueError: If f is complex.
    """
    if np.iscomplexobj(f.x.array):
        raise ValueError("f is complex: pass its real part, imaginary part or modulus")
    if f.function_space.component():  # A view into a mixed or a vector function.
        f = f.collapse()
    copy = fem.Function(f.function_space, name="f")
    copy.x.array[:] = f.x.array
    copy.x.scatter_forward()
    return copy


def components(f: fem.Function, scalar: fem.FunctionSpace) -> Floats:
    """Copy the values of f, shaped (components, dofs).

    `scalar` is the space of one component of f, and the result follows its numbering.
    """
    if not f.ufl_shape:
        return np.array([f.x.array])
    dofmap = f.function_space.dofmap
    blocks = f.x.array.reshape(-1, dofmap.index_map_bs)
    values = np.empty((dofmap.index_map_bs, len(blocks)))
    # The two spaces may number their dofs differently, so the dofs are matched cell by cell.
    values[:, scalar.dofmap.list.ravel()] = blocks[dofmap.list.ravel()].T
    return values


def with_components(
    scalar: fem.FunctionSpace, values: Floats, shape: tuple[int, ...], name: str
) -> fem.Function:
    """Make a continuous function of degree 1 from the values of its components. Collective.

    Args:
        scalar: The P1 or Q1 space of one component.
        values: (components, dofs), numbered as in `scalar` and with its ghosts.
        shape: The function's value shape, which is () for a scalar.
        name: The function's name.
    """
    space = fem.functionspace(scalar.mesh, ("Lagrange", 1, shape)) if shape else scalar
    return function_from_components(space, scalar, values, name)


def function_from_components(
    space: fem.FunctionSpace, scalar: fem.FunctionSpace, values: Floats, name: str
) -> fem.Function:
    """Make a function in `space` from what `components` gives for the space `scalar`."""
    function = fem.Function(space, name=name)
    blocks = function.x.array.reshape(-1, len(values))
    if function.ufl_shape:
        blocks[space.dofmap.list.ravel()] = values[:, scalar.dofmap.list.ravel()].T
    else:
        blocks[:] = values.T
    return function


def function_from_cells(space: fem.FunctionSpace, values: Floats, name: str) -> fem.Function:
    """Make a function from `values` shaped (owned cells, dofs of a cell, components). Collective.

    A cell with a value that is not finite has no data, and a dof that only such cells have gets
    NaN. The other cells should agree on the dofs that they share.
    """
    function = fem.Function(space, name=name)
    component_count = values.shape[2]
    has_data = np.isfinite(values).all(axis=(1, 2))
    dofs = space.dofmap.list[: len(values)][has_data]

    # A dof's owner may have no cell with data there, so take the mean over the ranks that do.
    blocks = function.x.array.reshape(-1, component_count)
    blocks[dofs] = values[has_data]
    is_known = np.zeros(len(blocks))
    is_known[dofs] = 1
    blocks[:] = means_over_ranks(space, sums=blocks, counts=is_known)
    return function


def means_over_ranks(space: fem.FunctionSpace, sums: Floats, counts: Floats) -> Floats:
    """Divide `sums` by `counts`, once both are added up over the ranks at each dof. Collective.

    Args:
        space: The space whose dofs, with their ghosts, the rows stand for.
        sums: This rank's (dofs, components) sums.
        counts: How many terms it has at each dof. Where no rank has any, the mean is NaN.
    """
    width = 1 + sums.shape[1]
    totals = la.vector(space.dofmap.index_map, width)
    rows = totals.array.reshape(-1, width)
    total_counts = rows[:, :1]
    total_sums = rows[:, 1:]
    total_counts[:, 0] = counts
    total_sums[:] = sums
    totals.scatter_reverse(la.InsertMode.add)
    totals.scatter_forward()
    means: Floats = total_sums / np.where(total_counts > 0, total_counts, np.nan)
    return means


def cell_means(f: fem.Function) -> Floats:
    """Return the mean of each local cell's nodal values, shaped (cells, components)."""
    dofmap = f.function_space.dofmap
    blocks = f.x.array.reshape(-1, dofmap.index_map_bs)
    nodes_per_cell = dofmap.list.shape[1]
    means: Floats = sum(blocks[dofs_of_node] for dofs_of_node in dofmap.list.T) / nodes_per_cell
    return means
