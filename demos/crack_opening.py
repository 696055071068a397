"""Find a crack in a damage field, cut the mesh open along it, and pull the plate apart.

In a wide plate under the tension σ, a crack of length 2a at the angle β to the load opens by the
area 2π σ sin²β a² / E. That area is −∫ u · n over its two faces. Poisson's ratio is 0 here.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from _linear import solve_with_fixed_values
from _pictures import draw_mesh
from dolfinx import fem, mesh
from ufl import FacetNormal, Measure, TestFunction, TrialFunction, dot, dx, grad, inner, sym

import fem_strips

HALF_LENGTH, SLANT, WIDTH, STRAIN = 0.1, np.radians(25), 0.008, 0.01
comm = MPI.COMM_WORLD


def damage(x):
    z = (x[0] + 1j * x[1]) * np.exp(-1j * SLANT)
    return np.exp(-np.abs(z - z.real.clip(-HALF_LENGTH, HALF_LENGTH)) / WIDTH)


plate = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (200, 200))
plate.geometry.x[:] = np.sinh(2.5 * plate.geometry.x) / np.sinh(2.5)  # Finer round the crack.
d = fem.Function(fem.functionspace(plate, ("Lagrange", 1)))
d.interpolate(damage)

found = fem_strips.detect_function(d, feature="bright")
domain, _, facet_tags = found.to_mesh(size=0.01, max_size=0.1, split=True)

V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, pull = fem.Function(V), fem.Function(V)
pull.interpolate(lambda x: [0 * x[0], STRAIN * x[1]])
grips = facet_tags.indices[np.isin(facet_tags.values, (5, 6))]  # The least and the greatest y.
a = inner(sym(grad(TrialFunction(V))), sym(grad(TestFunction(V)))) * dx
solve_with_fixed_values(a, u, pull, fem.locate_dofs_topological(V, 1, grips))

faces = Measure("ds", domain, subdomain_data=facet_tags)(2)
opening = -comm.allreduce(fem.assemble_scalar(fem.form(dot(u, FacetNormal(domain)) * faces)))
exact = 2 * np.pi * STRAIN * np.cos(SLANT) ** 2 * HALF_LENGTH**2

shift = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
shift.interpolate(u)
draw_mesh(
    Path("out/crack_opening.png"),
    domain,
    shift=10 * shift.x.array.reshape(-1, 2)[shift.function_space.dofmap.list],
)
if comm.rank == 0:
    print(f"The crack opens by an area of {opening:.3e}, and in an endless plate by {exact:.3e}.")
assert np.isclose(opening, exact, rtol=0.05)
