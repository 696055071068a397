"""The correction of a transferred function that gives it the integral of the original.

The missing amount goes where the values vary, as in the mass fixers of semi-Lagrangian schemes:
every value moves by the same fraction of its gap to the greatest value near it, or to the least.
So flat parts stay as they are, and no new extreme arises. Whatever is then still missing is spread
evenly.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.expressions import mesh_of
from fem_strips.fem.forms import compile_without_mesh
from fem_strips.meshing.transfer.target import TargetSpace
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.failures import root_first

# An integral counts as kept if it is off by less than this fraction of that of the modulus.
ROUNDING_TOLERANCE = 1e-12


def conserving(f: Any, target: TargetSpace, values: Floats, precedence: Floats) -> Floats:
    """Correct the `values` so that each component of their function has f's integral. Collective.

    The `values` and the `precedence` are as for `TargetSpace.function`.

    Raises:
        ValueError: If f has missing values.
    """
    wanted = _integrator(f)()
    if not np.isfinite(wanted).all():
        raise ValueError("conserve needs the integral of f, but f has values that are not finite")

    u = fem.Function(target.space)
    integrate_u = _integrator(u)

    def integrals(of_values: Floats) -> Floats:
        u.x.array[:] = target.function(of_values, precedence).x.array
        return integrate_u()

    deficit = wanted - integrals(values)
    ceiling = target.extremes_nearby(values, np.maximum)
    floor = target.extremes_nearby(values, np.minimum)
    headroom = np.where(deficit > 0, ceiling, floor) - values
    capacity = integrals(headroom)
    fraction = np.divide(deficit, capacity, out=np.zeros_like(deficit), where=capacity != 0)
    corrected: Floats = values + fraction.clip(0, 1) * headroom

    remainder = wanted - integrals(corrected)
    if (np.abs(remainder) <= ROUNDING_TOLERANCE * integrals(np.abs(corrected))).all():
        return corrected
    # In some spaces, such as that of symmetric tensors, one component changes the others too.
    units = np.eye(len(wanted))
    responses = np.column_stack([integrals(np.broadcast_to(unit, values.shape)) for unit in units])
    corrected += np.linalg.lstsq(responses, remainder, rcond=None)[0]
    return corrected


def _integrator(f: Any) -> Callable[[], Floats]:
    """Return a function that integrates each component of f as it then is. Both are collective."""
    domain = mesh_of(f)
    constants = fem.functionspace(domain, ("DG", 0, f.ufl_shape or None))
    integrand = ufl.inner(f, ufl.TestFunction(constants)) * ufl.dx

    # Each rank compiles for itself, so that none waits for another that has failed.
    unbound = root_first(domain.comm, lambda: compile_without_mesh(integrand))
    coefficients = {function: function for function in integrand.coefficients()}
    parameters = {constant: constant for constant in integrand.constants()}
    form = fem.create_form(unbound, [constants], domain, {}, coefficients, parameters)

    def integrate() -> Floats:
        of_cells = fem.assemble_vector(form).array.reshape(-1, math.prod(f.ufl_shape))
        return allreduce(domain.comm, of_cells[: owned_cells(domain)].sum(axis=0))

    return integrate
