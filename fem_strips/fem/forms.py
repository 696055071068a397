"""The smoothing problem in UFL: for data f and a diffusivity v, find u with

    u − α div(v ∇u) = f  in Ω,        ∂u/∂ν = 0  on ∂Ω.

Its weak form is ∫ u w + α v ∇u·∇w = ∫ f w for all w, and its solution minimises
J = ½ ∫ (u − f)² + α/2 ∫ v |∇u|². Every integral carries a weight χ, which is 1 except on cells
with missing data. There it is so small that those cells act as holes in Ω.

The data term's weight is ρ in place of χ. With ρ = χ / s², smoothing reaches s times as far. That
lets it follow the size of the cells, and unlike a varying α it leaves ∇u continuous. ρ also takes
any weight of the data as a factor. Where that vanishes, u is filled in from around.

The forms are compiled for a kind of cell, and `FormCoefficients.bind` puts them on a mesh later.
Compiling does not communicate.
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
from fem_strips.runtime.costs import timed

# χ on a cell without data. It is about 10⁻¹², and exact in single precision too.
HOLE_WEIGHT = 2.0**-40
# The subdomain of the cells on which the stiffness form is assembled.
_MARKED = 1


class UnboundForm(NamedTuple):
    """A compiled form that has no mesh yet."""

    compiled: Any
    names: dict[Any, str]  # The name of each of its UFL coefficients and constants.


class MatrixForms(NamedTuple):
    """The bilinear forms of the mass matrix M and the stiffness matrix K(v)."""

    mass: UnboundForm
    stiffness: UnboundForm  # It covers only the cells that are marked when it is bound.


class DataForms(NamedTuple):
    """The integrals of an f outside the space of u, for which the mass matrix cannot serve."""

    load: UnboundForm
    square: UnboundForm


@cache
def matrix_forms(coordinate_element: Any) -> MatrixForms:
    """Compile the mass and stiffness forms for meshes with this coordinate element."""
    V, W = _linear_and_constant_spaces(coordinate_element)
    u = ufl.TrialFunction(V)
    w = ufl.TestFunction(V)
    alpha = ufl.Constant(V.ufl_domain())
    v = ufl.Coefficient(W)
    chi = ufl.Coefficient(W)
    rho = ufl.Coefficient(W)
    dx = ufl.dx(metadata={"quadrature_degree": 2})

    mass = rho * u * w * dx
    stiffness = chi * alpha * v * inner(grad(u), grad(w)) * dx(_MARKED)

    return MatrixForms(
        mass=_compile(mass, rho=rho), stiffness=_compile(stiffness, chi=chi, alpha=alpha, v=v)
    )


@cache
def data_forms(coordinate_element: Any, data_element: Any) -> DataForms:
    """Compile ∫ ρ f w and ∫ ρ f² for an f of the given `data_element`."""
    V, W = _linear_and_constant_spaces(coordinate_element)
    w = ufl.TestFunction(V)
    f = ufl.Coefficient(ufl.FunctionSpace(V.ufl_domain(), data_element))
    rho = ufl.Coefficient(W)

    load = rho * f * w * ufl.dx
    square = rho * f**2 * ufl.dx

    return DataForms(load=_compile(load, rho=rho, f=f), square=_compile(square, rho=rho, f=f))


@timed("forms")
def basis_gradients(space: fem.FunctionSpace) -> fem.Expression:
    """Compile an expression for the gradient of each basis function at the midpoint of a cell."""
    midpoint = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
    gradient = grad(ufl.TestFunction(space))

    def compile_with(jit_options: dict[str, Any]) -> fem.Expression:
        return fem.Expression(gradient, midpoint, MPI.COMM_SELF, jit_options=jit_options)

    # The cache goes by a form's signature. An expression has none, so a form with it stands in.
    stand_in = gradient[0] * ufl.dx(metadata={"at": midpoint.tolist()})
    return compiled(stand_in, compile_with)


def compile_without_mesh(form: ufl.Form) -> Any:
    """Compile `form` for `fem.create_form`, or load it from the cache. Not collective."""

    def compile_with(jit_options: dict[str, Any]) -> Any:
        return fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, jit_options)

    return compiled(form, compile_with)


class FormCoefficients:
    """The constant α, and the functions v, χ and ρ in the DG0 `cell_space` of a mesh.

    All of them start at 1. Construction is collective.
    """

    def __init__(self, cell_space: fem.FunctionSpace) -> None:
        self._cell_space = cell_space
        self.alpha = fem.Constant(cell_space.mesh, 1.0)
        self.v = fem.Function(cell_space)
        self.chi = fem.Function(cell_space)
        self.rho = fem.Function(cell_space)
        for function in self.v, self.chi, self.rho:
            function.x.array[:] = 1

    def set_weights(
        self, known: Bools, scale: Floats | None = None, weight: Floats | None = None
    ) -> None:
        """Set the weights χ of the stiffness and ρ of the mass, which all but vanish in holes.

        Args:
            known: Whether each owned cell has data.
            scale: The factor s of the smoothing length on each owned cell. None stands for 1.
            weight: The positive weight of the data on each owned cell. None stands for 1.
        """
        dofs = self._cell_space.dofmap.list[: len(known), 0]
        chi = np.where(known, 1.0, HOLE_WEIGHT)
        self.chi.x.array[dofs] = chi
        rho = chi if scale is None else chi / scale**2
        self.rho.x.array[dofs] = rho if weight is None else rho * weight

    def bind(
        self,
        form: UnboundForm,
        spaces: list[fem.FunctionSpace],
        marked: Bools | None = None,
        f: fem.Function | None = None,
    ) -> fem.Form:
        """Make a form that DOLFINx can assemble on this mesh, with these coefficients.

        Args:
            form: One of the `MatrixForms` or `DataForms`.
            spaces: The spaces of its test and trial functions, as far as it has those.
            marked: For the stiffness form, whether each owned cell is to be assembled.
            f: For the `DataForms`, the data.
        """
        by_name = {"alpha": self.alpha, "v": self.v, "chi": self.chi, "rho": self.rho, "f": f}
        constants = {}
        coefficients = {}
        for symbol, name in form.names.items():
            if isinstance(symbol, ufl.Constant):
                constants[symbol] = by_name[name]
            else:
                coefficients[symbol] = by_name[name]

        subdomains = {}
        if marked is not None:
            cells = np.flatnonzero(marked).astype(np.int32)
            subdomains[fem.IntegralType.cell] = [(_MARKED, cells)]

        domain = self._cell_space.mesh
        return fem.create_form(form.compiled, spaces, domain, subdomains, coefficients, constants)


def _linear_and_constant_spaces(
    coordinate_element: Any,
) -> tuple[ufl.FunctionSpace, ufl.FunctionSpace]:
    """Return the P1 or Q1 space of u and the DG0 space of v, on an abstract mesh."""
    domain = ufl.Mesh(coordinate_element)
    linear = basix.ufl.element("Lagrange", coordinate_element.cell_type, 1)
    constant = basix.ufl.element("DG", coordinate_element.cell_type, 0)
    return ufl.FunctionSpace(domain, linear), ufl.FunctionSpace(domain, constant)


@timed("forms")
def _compile(form: ufl.Form, **symbols: Any) -> UnboundForm:
    """Compile `form`, and note the names under which `bind` finds values for its `symbols`."""
    names = {symbol: name for name, symbol in symbols.items()}
    return UnboundForm(compile_without_mesh(form), names)
