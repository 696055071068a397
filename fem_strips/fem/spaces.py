"""What kind of function space a user's field has, and the spaces that are derived from it."""

from typing import Any

import basix
from dolfinx import fem, mesh


def is_nodal(space: fem.FunctionSpace) -> bool:
    """Tell whether `space` is Lagrange or DG, with a value for each component at each node.

    Raises:
        ValueError: If it is a mixed space.
    """
    element = space.ufl_element()
    if element.is_mixed:
        raise ValueError("f lies in a mixed space: pass one of its parts, as f.sub(0)")
    return bool(element.element_family == basix.ElementFamily.P and not element.is_symmetric)


def mark_as_image(f: fem.Function) -> fem.Function:
    """Mark the space of f as that of an image, and return f.

    The field of a simulation is searched more closely than an image would bear.
    """
    vars(f.function_space)["_holds_an_image"] = True
    return f


def is_image_function(f: fem.Function) -> bool:
    """Tell whether `mark_as_image` has marked the space of f, as `image_to_function` does."""
    return "_holds_an_image" in vars(f.function_space)


def scalar_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return the space of one component, which is `space` itself if it is scalar. Collective."""
    element: Any = space.ufl_element()
    if not element.reference_value_shape:
        return space
    return fem.functionspace(space.mesh, element.sub_elements[0])


def linear_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Make the continuous space of degree 1 with the value shape of `space`. Collective."""
    shape = space.ufl_element().reference_value_shape
    return fem.functionspace(space.mesh, ("Lagrange", 1, shape or None))


def space_like(model: fem.FunctionSpace, domain: mesh.Mesh) -> fem.FunctionSpace:
    """Make a space on `domain` like the nodal `model`, but of degree 1 at most. Collective."""
    element = model.ufl_element()
    family = "DG" if element.discontinuous else "Lagrange"
    degree = min(element.degree, 1)
    return fem.functionspace(domain, (family, degree, element.reference_value_shape or None))


def cell_space_of(f: fem.Function) -> fem.FunctionSpace:
    """Make the DG0 space on the mesh of f. Collective."""
    return fem.functionspace(f.function_space.mesh, ("DG", 0))
