"""The smoothing problem in UFL: for data f and a diffusivity v, find u with

    u − α div(v ∇u) = f  in Ω,        ∂u/∂ν = 0  on ∂Ω.

Its weak form is ∫ u w + α v ∇u·∇w = ∫ f w for all w, and its solution minimises
J = ½ ∫ (u − f)² + α/2 ∫ v |∇u|². Every integral carries a weight χ, which is 1 except on cells
with missing data. There it is so small that those cells act as holes in Ω.

The data term's weight is ρ in place of χ. With ρ = χ / s², smoothing reaches s times as far. That
lets it follow the size of the cells, and unlike a varying α it leaves ∇u continuous.

The forms are compiled for a kind of cell and bound to a mesh later. Compiling does not communicate.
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
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.costs import phase

HOLE = 2.0**-40  # About 10⁻¹², and the same in single precision.


class Form(NamedTuple):
    compiled: Any
    names: dict[Any, str]  # Of its coefficients and constants.


class MatrixForms(NamedTuple):
    mass: Form
    stiffness: Form  # On the cells marked 1.


class DataForms(NamedTuple):
    """For an f that does not lie in the space of u, so that the mass matrix cannot serve."""

    load: Form
    square: Form


@cache
def matrix_forms(coordinate_element: Any) -> MatrixForms:
    V, W = _spaces(coordinate_element)
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    alpha = ufl.Constant(V.ufl_domain())
    v, chi, rho = (ufl.Coefficient(W) for _ in range(3))
    dx = ufl.dx(metadata={"quadrature_degree": 2})

    mass = rho * u * w * dx
    stiffness = chi * alpha * v * inner(grad(u), grad(w)) * dx(1)

    return MatrixForms(_compile(mass, rho=rho), _compile(stiffness, chi=chi, alpha=alpha, v=v))


@cache
def data_forms(coordinate_element: Any, data_element: Any) -> DataForms:
    V, W = _spaces(coordinate_element)
    f, rho = ufl.Coefficient(ufl.FunctionSpace(V.ufl_domain(), data_element)), ufl.Coefficient(W)

    load = rho * f * ufl.TestFunction(V) * ufl.dx
    square = rho * f**2 * ufl.dx

    return DataForms(_compile(load, rho=rho, f=f), _compile(square, rho=rho, f=f))


@phase("forms")
def basis_gradients(space: fem.FunctionSpace) -> fem.Expression:
    """The gradient of each basis function at the midpoint of a cell."""
    midpoint = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
    gradient = grad(ufl.TestFunction(space))

    def compile_with(jit: dict[str, Any]) -> fem.Expression:
        return fem.Expression(gradient, midpoint, MPI.COMM_SELF, jit_options=jit)

    # An expression has no signature of its own, so a form that holds it stands in.
    return compiled(gradient[0] * ufl.dx(metadata={"at": midpoint.tolist()}), compile_with)


class Weights:
    """α, and v, χ and ρ in the DG0 `cell_space`. All start at 1. Construction is collective."""

    def __init__(self, cell_space: fem.FunctionSpace) -> None:
        self.alpha = fem.Constant(cell_space.mesh, 1.0)
        self.v, self.chi, self.rho = (fem.Function(cell_space) for _ in range(3))
        self.v.x.array[:] = self.chi.x.array[:] = self.rho.x.array[:] = 1

    def set_holes(self, known: Bools, scale: Floats | None) -> None:
        """χ and ρ, from the owned cells that have data, and from their s."""
        dofs, chi = self.v.function_space.dofmap.list[: len(known), 0], np.where(known, 1.0, HOLE)
        self.chi.x.array[dofs] = chi
        self.rho.x.array[dofs] = chi if scale is None else chi / scale**2

    def bind(
        self, form: Form, spaces: list[Any], marked: Bools | None = None, **others: fem.Function
    ) -> fem.Form:
        """The form on this mesh, with these weights and the `others` of its coefficients."""
        values = {symbol: (vars(self) | others)[name] for symbol, name in form.names.items()}
        constants = {s: values.pop(s) for s in form.names if isinstance(s, ufl.Constant)}
        subdomains = {}
        if marked is not None:
            subdomains = {fem.IntegralType.cell: [(1, np.flatnonzero(marked).astype(np.int32))]}
        domain = self.v.function_space.mesh
        return fem.create_form(form.compiled, spaces, domain, subdomains, values, constants)


def _spaces(coordinate_element: Any) -> tuple[ufl.FunctionSpace, ufl.FunctionSpace]:
    """Those of u and of v."""
    domain, cell = ufl.Mesh(coordinate_element), coordinate_element.cell_type
    return (
        ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 1)),
        ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0)),
    )


@phase("forms")
def _compile(form: ufl.Form, **symbols: Any) -> Form:
    options = {"scalar_type": np.float64}
    code = compiled(form, lambda jit: fem.compile_form(MPI.COMM_SELF, form, options, jit))
    return Form(code, {symbol: name for name, symbol in symbols.items()})
