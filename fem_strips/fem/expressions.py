"""A user's UFL expression, or a Function that is not nodal, as a Lagrange or DG Function.

Most expressions are interpolated. One that holds a quadrature function has values only at the
quadrature points, and is fitted to those by least squares, cell by cell.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_coefficients,
)
from ufl.algorithms.analysis import has_type
from ufl.domain import extract_domains

from fem_strips.fem.compat import interpolation_points
from fem_strips.fem.components import plain_copy
from fem_strips.fem.spaces import is_nodal
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.failures import root_first


class _QuadratureRule(NamedTuple):
    """The points in the reference cell at which a quadrature function has values, with weights."""

    points: Floats
    weights: Floats


def mesh_of(f: Any, name: str = "f") -> mesh.Mesh:
    """Return the mesh of a Function or of a UFL expression, which messages call by this `name`.

    Raises:
        ValueError: If f is neither. Or if it is an expression that has no values, holds a complex
            function, or does not lie on exactly one mesh.
    """
    if isinstance(f, fem.Function):
        return f.function_space.mesh
    if not isinstance(f, ufl.core.expr.Expr):
        raise ValueError(
            f"{name} must be a dolfinx.fem.Function or a UFL expression, not {type(f).__name__}"
        )
    if extract_arguments(f) or f.ufl_free_indices:
        raise ValueError(
            f"{name} has a test function, a trial function or a free index, and so no values"
        )
    domains = extract_domains(f)
    if len(domains) != 1:
        raise ValueError(f"the expression must lie on one mesh, but lies on {len(domains)}")
    functions = extract_coefficients(f)
    if any(np.iscomplexobj(function.x.array) for function in functions):
        raise ValueError(
            f"{name} holds a complex function: copy its real part, imaginary part or modulus into "
            "a real one"
        )
    if functions:
        return functions[0].function_space.mesh
    # UFL's domain holds only the C++ mesh, which needs a new Python wrapper.
    return mesh.Mesh(domains[0].ufl_cargo(), domains[0])


def space_for(expression: Any, least_cap: int) -> fem.FunctionSpace:
    """Make a space for the values of `expression`. It is DG, which keeps any jumps. Collective.

    Its degree is UFL's estimate for the expression, up to a cap. The cap is the highest degree of
    the functions in it, less one if it takes a gradient, but is at least `least_cap`.

    With a quadrature function, the degree is 1 if the points determine such a polynomial, else 0.
    """
    domain = mesh_of(expression)
    rule = _quadrature_rule_of(expression)
    if rule is None:
        degree = _capped_degree(expression, least_cap)
    else:
        linear_basis = _dg_basis(domain, 1, rule.points)
        has_full_rank = np.linalg.matrix_rank(linear_basis) == linear_basis.shape[1]
        degree = 1 if has_full_rank else 0
    return fem.functionspace(domain, ("DG", degree, expression.ufl_shape or None))


def evaluated(expression: Any, space: fem.FunctionSpace) -> fem.Function:
    """Evaluate `expression` into a new Function in the nodal `space`, named f. Collective."""
    rule = _quadrature_rule_of(expression)
    element = space.ufl_element()
    can_be_fitted = element.discontinuous and element.degree <= 1
    if rule is not None and not can_be_fitted:
        fitted = evaluated(expression, space_for(expression, least_cap=1))
        return evaluated(fitted, space)

    f = fem.Function(space, name="f")
    if rule is not None:
        _fit_to_quadrature_points(f, expression, rule)
    elif isinstance(expression, fem.Function) and is_nodal(expression.function_space):
        f.interpolate(expression)
    else:
        f.interpolate(_compile(space.mesh.comm, expression, interpolation_points(space)))
    f.x.scatter_forward()
    return f


def nodal_copy(f: Any, max_degree: int) -> fem.Function:
    """Copy f into a Function whose coefficients are values at points. Collective.

    An expression, or a Function of another element, is interpolated into DG. Its degree exceeds
    `max_degree` only if the functions in it have a higher one. See `space_for`.
    """
    if isinstance(f, fem.Function):
        f = plain_copy(f)
        if is_nodal(f.function_space):
            return f
    return evaluated(f, space_for(f, max_degree))


def _capped_degree(expression: Any, least_cap: int) -> int:
    """Estimate the degree of `expression`, and cap it as `space_for` describes."""
    degrees = [element.embedded_superdegree for element in _elements_in(expression)]
    expanded = expand_derivatives(expression)
    degree_of_data = max(degrees, default=0)
    if has_type(expanded, ufl.classes.Grad):
        degree_of_data -= 1
    cap = max(least_cap, degree_of_data)
    return int(min(estimate_total_polynomial_degree(expanded), cap))


def _fit_to_quadrature_points(f: fem.Function, expression: Any, rule: _QuadratureRule) -> None:
    """Set the DG function f to the weighted least-squares fit on each cell. Collective."""
    space = f.function_space
    domain = space.mesh
    basis = _dg_basis(domain, space.ufl_element().degree, rule.points)
    weighted_basis = basis.T * rule.weights
    mass_matrix = weighted_basis @ basis
    projection = np.linalg.pinv(mass_matrix) @ weighted_basis

    dofs = space.dofmap.list
    component_count = space.dofmap.index_map_bs
    cells = np.arange(len(dofs), dtype=np.int32)
    values = _compile(domain.comm, expression, rule.points).eval(domain, cells)
    values = values.reshape(len(cells), len(rule.points), component_count)
    blocks = f.x.array.reshape(-1, component_count)
    blocks[dofs] = projection @ values


def _compile(comm: MPI.Comm, expression: Any, points: Floats) -> fem.Expression:
    """Compile `expression` for these points of the reference cell. Collective.

    Each rank compiles for itself, so that none waits for another that has failed.
    """
    return root_first(comm, lambda: fem.Expression(expression, points, MPI.COMM_SELF))


def _quadrature_rule_of(expression: Any) -> _QuadratureRule | None:
    """Return the rule of the quadrature functions in `expression`, or None if there are none."""
    rules = []
    for element in _elements_in(expression):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rules.append(_QuadratureRule(points, weights))
    if not rules:
        return None
    if not all(np.array_equal(rule.points, rules[0].points) for rule in rules):
        raise ValueError("the quadrature functions of the expression have different points")
    return rules[0]


def _elements_in(expression: Any) -> list[Any]:
    """Return the element of each function in `expression`."""
    return [function.ufl_element() for function in extract_coefficients(expression)]


def _dg_basis(domain: mesh.Mesh, degree: int, points: Floats) -> Floats:
    """Tabulate the DG basis at `points` of the reference cell, shaped (points, dofs)."""
    element = basix.ufl.element("DG", domain.basix_cell(), degree).basix_element
    values: Floats = element.tabulate(0, points)[0, :, :, 0]
    return values
