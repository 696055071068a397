"""The smoothing problem in UFL: for data f and a diffusivity v, find u with

    u − α div(v ∇u) = f  in Ω,        ∂u/∂ν = 0  on ∂Ω.

Its weak form is ∫ u w + α v ∇u·∇w = ∫ f w for all w, and its solution minimises
J = ½ ∫ (u − f)² + α/2 ∫ v |∇u|². Every integral carries a weight χ, which is 1 except on cells
with missing data. There it is so small that those cells act as holes in Ω.
"""

from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

from fem_strips.fem.jit import compiled
from fem_strips.runtime.costs import phase
from fem_strips.runtime.parallel import root_first


class Forms(NamedTuple):
    """Compiled for one kind of cell and of data, and bound to no mesh."""

    symbols: dict[str, Any]  # The UFL objects alpha, v, chi, u and f.
    a: Any
    change: Any  # What a change of v adds to a, on the cells marked 1. It reads the change from v.
    load_of_u: Any
    load_of_f: Any
    square: Any


@phase("forms")
def forms_for(data_space: fem.FunctionSpace) -> Forms:
    """Collective."""
    domain = data_space.mesh
    elements = domain.ufl_domain().ufl_coordinate_element(), data_space.ufl_element()
    return root_first(domain.comm, lambda: _forms(*elements))


@cache
def _forms(coordinate_element: Any, data_element: Any) -> Forms:
    domain, cell = ufl.Mesh(coordinate_element), coordinate_element.cell_type
    V = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 1))
    W = ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0))
    trial, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    alpha, v, chi = ufl.Constant(domain), ufl.Coefficient(W), ufl.Coefficient(W)
    u, f = ufl.Coefficient(V), ufl.Coefficient(ufl.FunctionSpace(domain, data_element))
    dx = ufl.dx(metadata={"quadrature_degree": 2})

    a = chi * (trial * w + alpha * v * inner(grad(trial), grad(w))) * dx
    change = chi * alpha * v * inner(grad(trial), grad(w)) * dx(1)
    load_of_u = chi * u * w * dx
    load_of_f = chi * f * w * (dx if data_element == V.ufl_element() else ufl.dx)
    square = chi * f**2 * ufl.dx

    symbols = {"alpha": alpha, "v": v, "chi": chi, "u": u, "f": f}
    return Forms(symbols, *map(_compile, (a, change, load_of_u, load_of_f, square)))


def _compile(form: ufl.Form) -> Any:
    options = {"scalar_type": np.float64}
    return compiled(form, lambda jit: fem.compile_form(MPI.COMM_SELF, form, options, jit))


@phase("forms")
def midpoint_gradient(u: fem.Function) -> fem.Expression:
    """∇u at the midpoint of a cell. Collective."""
    domain = u.function_space.mesh
    midpoint = basix.geometry(domain.basix_cell()).mean(axis=0, keepdims=True)

    def compile_with(jit: dict[str, Any]) -> fem.Expression:
        return fem.Expression(grad(u), midpoint, MPI.COMM_SELF, jit_options=jit)

    # An expression has no signature of its own, so a form that holds it stands in.
    stand_in = inner(grad(u), grad(u)) * ufl.dx(metadata={"at": midpoint.tolist()})
    return root_first(domain.comm, lambda: compiled(stand_in, compile_with))
