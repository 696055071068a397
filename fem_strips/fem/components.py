"""Between a user's Function and the scalar channels that the smoother works on."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from fem_strips.runtime.arrays import Floats


def plain_copy(f: fem.Function) -> fem.Function:
    """f with its ghosts up to date, or a ValueError that names its kind. Collective."""
    if np.iscomplexobj(f.x.array):
        raise ValueError("f is complex: pass its real part, imaginary part or modulus")
    if f.function_space.component():  # A view into a mixed or a vector function.
        f = f.collapse()
    element = f.function_space.ufl_element()
    if element.is_mixed:
        raise ValueError("f lies in a mixed space: pass one of its parts, as f.sub(0)")
    if element.element_family != basix.ElementFamily.P or element.is_symmetric:
        kind = "symmetric tensor" if element.is_symmetric else element.family_name
        raise ValueError(f"f is a {kind} field: interpolate it into a Lagrange or DG space first")
    copy = fem.Function(f.function_space, name="f")
    copy.x.array[:] = f.x.array
    copy.x.scatter_forward()
    return copy


def scalar_space(f: fem.Function) -> fem.FunctionSpace:
    """The space of one of f's components. Collective."""
    if not f.ufl_shape:
        return f.function_space
    element: Any = f.function_space.ufl_element()
    return fem.functionspace(f.function_space.mesh, element.sub_elements[0])


def components(f: fem.Function, scalar: fem.FunctionSpace) -> Floats:
    """The (components, dofs) values of f in the `scalar` space of its element."""
    if scalar is f.function_space:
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
