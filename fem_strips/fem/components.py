"""Between a user's Function and the scalar channels that the smoother works on."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from fem_strips.runtime.arrays import Floats

type Function = fem.Function
type Space = fem.FunctionSpace


def plain_copy(f: fem.Function) -> fem.Function:
    """f with its ghosts up to date. Collective."""
    if np.iscomplexobj(f.x.array):
        raise ValueError("f is complex: pass its real part, imaginary part or modulus")
    if f.function_space.component():  # A view into a mixed or a vector function.
        f = f.collapse()
    copy = fem.Function(f.function_space, name="f")
    copy.x.array[:] = f.x.array
    copy.x.scatter_forward()
    return copy


def is_nodal(space: fem.FunctionSpace) -> bool:
    """Whether it is Lagrange or DG, with a value for each component. A mixed one is refused."""
    element = space.ufl_element()
    if element.is_mixed:
        raise ValueError("f lies in a mixed space: pass one of its parts, as f.sub(0)")
    return bool(element.element_family == basix.ElementFamily.P and not element.is_symmetric)


def as_of_a_picture(f: fem.Function) -> fem.Function:
    """Marks its space. A simulation's field is searched more closely than a picture bears."""
    vars(f.function_space)["_is_of_a_picture"] = True
    return f


def is_of_a_picture(f: fem.Function) -> bool:
    return "_is_of_a_picture" in vars(f.function_space)


def scalar_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """That of one component. Collective."""
    element: Any = space.ufl_element()
    if not element.reference_value_shape:
        return space
    return fem.functionspace(space.mesh, element.sub_elements[0])


def linear_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Of degree 1, with the same shape. Collective."""
    shape = space.ufl_element().reference_value_shape
    return fem.functionspace(space.mesh, ("Lagrange", 1, shape or None))


def components(f: fem.Function, scalar: fem.FunctionSpace) -> Floats:
    """The (components, dofs) values of f in the `scalar` space of its element."""
    if not f.ufl_shape:
        return np.array([f.x.array])
    blocks = f.x.array.reshape(-1, f.function_space.dofmap.index_map_bs)
    values = np.empty(blocks.shape[::-1])
    values[:, scalar.dofmap.list.ravel()] = blocks[f.function_space.dofmap.list.ravel()].T
    return values


def with_components(
    scalar: fem.FunctionSpace, values: Floats, shape: tuple[int, ...], name: str
) -> fem.Function:
    """The function of `shape` whose components have these values in the Q1 space. Collective."""
    space = fem.functionspace(scalar.mesh, ("Lagrange", 1, shape)) if shape else scalar
    function = fem.Function(space, name=name)
    blocks = function.x.array.reshape(-1, len(values))
    if shape:
        blocks[space.dofmap.list.ravel()] = values[:, scalar.dofmap.list.ravel()].T
    else:
        blocks[:] = values.T
    return function


def cell_means(f: fem.Function) -> Floats:
    """(cells, components): the mean of each local cell's nodal values."""
    dofmap = f.function_space.dofmap
    blocks = f.x.array.reshape(-1, dofmap.index_map_bs)
    means: Floats = sum(blocks[column] for column in dofmap.list.T) / dofmap.list.shape[1]
    return means
