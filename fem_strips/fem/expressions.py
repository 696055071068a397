"""UFL expressions as functions."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.domain import extract_domains

from fem_strips.fem.compat import interpolation_points
from fem_strips.fem.components import is_nodal
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.failures import root_first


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


def space_for(expression: Any, least_cap: int) -> fem.FunctionSpace:
    """DG, which keeps any jumps. Collective.

    Its degree is the expression's, but no more than its functions or their gradients have, or than
    `least_cap` if that is more.
    """
    domain = mesh_of(expression)
    if (rule := _quadrature_of(expression)) is not None:
        degree = int(np.linalg.matrix_rank(basis := _basis(domain, 1, rule[0])) == basis.shape[1])
    else:
        elements = [each.ufl_element() for each in ufl.algorithms.extract_coefficients(expression)]
        expanded = expand_derivatives(expression)
        own = max((each.embedded_superdegree for each in elements), default=0)
        cap = max(least_cap, own - has_type(expanded, ufl.classes.Grad))
        degree = min(estimate_total_polynomial_degree(expanded), cap)
    return fem.functionspace(domain, ("DG", degree, expression.ufl_shape or None))


def evaluated(expression: Any, space: fem.FunctionSpace) -> fem.Function:
    """Collective."""
    f, domain = fem.Function(space, name="f"), space.mesh

    def compiled(points: Floats) -> fem.Expression:
        """Each rank compiles for itself, so that none waits for another that has failed."""
        return root_first(domain.comm, lambda: fem.Expression(expression, points, MPI.COMM_SELF))

    if (rule := _quadrature_of(expression)) is not None:
        # It has values only at those points, so each cell gets the polynomial that fits them best.
        (points, weights), element = rule, space.ufl_element()
        if not element.discontinuous or element.degree > 1:
            return evaluated(evaluated(expression, space_for(expression, 1)), space)
        basis, dofs = _basis(domain, element.degree, points), space.dofmap.list
        fit = np.linalg.pinv(basis.T * weights @ basis) @ (basis.T * weights)
        values = compiled(points).eval(domain, np.arange(len(dofs), dtype=np.int32))
        blocks = f.x.array.reshape(-1, space.dofmap.index_map_bs)
        blocks[dofs] = fit @ values.reshape(len(dofs), len(points), blocks.shape[1])
    elif isinstance(expression, fem.Function) and is_nodal(expression.function_space):
        f.interpolate(expression)
    else:
        f.interpolate(compiled(interpolation_points(space)))
    f.x.scatter_forward()
    return f


def _quadrature_of(expression: Any) -> tuple[Floats, Floats] | None:
    """The points and the weights of its quadrature functions, if it has any."""
    elements = [each.ufl_element() for each in ufl.algorithms.extract_coefficients(expression)]
    rules = [each.custom_quadrature() for each in elements if each.has_custom_quadrature]
    if any(not np.array_equal(points, rules[0][0]) for points, _ in rules):
        raise ValueError("the quadrature functions of the expression have different points")
    return rules[0] if rules else None


def _basis(domain: mesh.Mesh, degree: int, points: Floats) -> Floats:
    """(points, dofs) of DG."""
    element = basix.ufl.element("DG", domain.basix_cell(), degree).basix_element
    values: Floats = element.tabulate(0, points)[0, :, :, 0]
    return values
