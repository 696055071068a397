"""UFL expressions as functions."""

from typing import Any

import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.domain import extract_domains

from fem_strips.fem.compat import interpolation_points


def mesh_of(f: Any) -> mesh.Mesh:
    """That of a Function or of a UFL expression, or else a ValueError."""
    if isinstance(f, fem.Function):
        return f.function_space.mesh
    if not isinstance(f, ufl.core.expr.Expr):
        raise ValueError(
            f"f must be a dolfinx.fem.Function or a UFL expression, not {type(f).__name__}"
        )
    if ufl.algorithms.extract_arguments(f) or f.ufl_free_indices:
        raise ValueError("f has a test function, a trial function or a free index, and so no values")
    if len(domains := extract_domains(f)) != 1:
        raise ValueError(f"the expression must lie on one mesh, but lies on {len(domains)}")
    for function in ufl.algorithms.extract_coefficients(f):
        return function.function_space.mesh
    return mesh.Mesh(domains[0].ufl_cargo(), domains[0])


def evaluated(expression: Any, domain: mesh.Mesh) -> fem.Function:
    """In DG0 if it is constant on each cell, and otherwise in DG1. Collective."""
    degree = min(estimate_total_polynomial_degree(expand_derivatives(expression)), 1)
    space = fem.functionspace(domain, ("DG", degree, expression.ufl_shape or None))
    f = fem.Function(space, name="f")
    f.interpolate(fem.Expression(expression, interpolation_points(space), domain.comm))
    f.x.scatter_forward()
    return f
