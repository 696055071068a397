"""UFL expressions as functions."""

from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.domain import extract_domains

from fem_strips.fem.compat import interpolation_points
from fem_strips.runtime.parallel import root_first


def mesh_of(f: Any) -> mesh.Mesh:
    """That of a Function or of a UFL expression, or else a ValueError."""
    if isinstance(f, fem.Function):
        return f.function_space.mesh
    if not isinstance(f, ufl.core.expr.Expr):
        raise ValueError(
            f"f must be a dolfinx.fem.Function or a UFL expression, not {type(f).__name__}"
        )
    if ufl.algorithms.extract_arguments(f) or f.ufl_free_indices:
        raise ValueError(
            "f has a test function, a trial function or a free index, and so no values"
        )
    if len(domains := extract_domains(f)) != 1:
        raise ValueError(f"the expression must lie on one mesh, but lies on {len(domains)}")
    if functions := ufl.algorithms.extract_coefficients(f):
        return functions[0].function_space.mesh
    return mesh.Mesh(domains[0].ufl_cargo(), domains[0])


def space_for(expression: Any, most_degree: int) -> fem.FunctionSpace:
    """DG, which keeps any jumps; of degree 0 if it is constant on each cell. Collective."""
    degree = min(estimate_total_polynomial_degree(expand_derivatives(expression)), most_degree)
    return fem.functionspace(mesh_of(expression), ("DG", degree, expression.ufl_shape or None))


def evaluated(expression: Any, space: fem.FunctionSpace) -> fem.Function:
    """Collective."""
    f, points = fem.Function(space, name="f"), interpolation_points(space)
    if isinstance(expression, fem.Function):
        f.interpolate(expression)
    else:
        # Each rank compiles for itself, so that none waits for another that has failed.
        code = root_first(
            space.mesh.comm, lambda: fem.Expression(expression, points, MPI.COMM_SELF)
        )
        f.interpolate(code)
    f.x.scatter_forward()
    return f
