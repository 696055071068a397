"""Find a crack in a damage field, cut the mesh open along it, and pull the plate apart.

    python demos/crack_opening.py

In a wide plate under the tension σ, a crack of length 2a at the angle β to the load opens by the
area 2π σ sin²β a² / E. That area is −∫ u · n over its two faces. Poisson's ratio is 0 here.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from _linear import solve_with_fixed_values
from _pictures import draw_mesh, gather_triangles, gather_values
from dolfinx import fem, mesh
from ufl import FacetNormal, Measure, TestFunction, TrialFunction, dot, dx, grad, inner, sym

import fem_strips

HALF_LENGTH = 0.1  # This is a.
SLANT = np.radians(25)  # From the x axis. The load is along y, so β is 90° less this.
WIDTH = 0.008  # That of the damage.
STRAIN = 0.01  # This is σ / E.

CRACK_FACES = 2  # The tag of the facets that `split` opens.
Y_SIDES = (5, 6)  # The tags of the facets at the least and at the greatest y.
comm = MPI.COMM_WORLD


def damage(x):
    """Return a damage that is 1 on the crack, and decays with the distance from it."""
    along = x[0] * np.cos(SLANT) + x[1] * np.sin(SLANT)
    across = x[1] * np.cos(SLANT) - x[0] * np.sin(SLANT)
    beyond_tip = np.maximum(np.abs(along) - HALF_LENGTH, 0)
    return np.exp(-np.hypot(beyond_tip, across) / WIDTH)


plate = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (200, 200))
plate.geometry.x[:] = np.sinh(2.5 * plate.geometry.x) / np.sinh(2.5)  # Finer round the crack.
d = fem.Function(fem.functionspace(plate, ("Lagrange", 1)))
d.interpolate(damage)

# Find the crack, and make a mesh that is open along it.
found = fem_strips.detect_function(d, feature="bright")
domain, _, facet_tags = found.to_mesh(size=0.01, max_size=0.1, split=True)

# Pull at the top and at the bottom.
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
pull = fem.Function(V)
pull.interpolate(lambda x: [np.zeros_like(x[0]), STRAIN * x[1]])
grips = facet_tags.indices[np.isin(facet_tags.values, Y_SIDES)]
grip_dofs = fem.locate_dofs_topological(V, 1, grips)

w = TrialFunction(V)
v = TestFunction(V)
elasticity = inner(sym(grad(w)), sym(grad(v))) * dx
u = fem.Function(V)
solve_with_fixed_values(elasticity, u, pull, grip_dofs)

ds = Measure("ds", domain, subdomain_data=facet_tags)
n = FacetNormal(domain)
gap = fem.form(-dot(u, n) * ds(CRACK_FACES))
opening = comm.allreduce(fem.assemble_scalar(gap))
exact = 2 * np.pi * STRAIN * np.cos(SLANT) ** 2 * HALF_LENGTH**2

# Draw the mesh, moved by ten times the displacement.
u_at_nodes = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
u_at_nodes.interpolate(u)
moved = gather_triangles(u_at_nodes.function_space)
u_x, u_y = gather_values(u_at_nodes).reshape(-1, 2).T
moved.x += 10 * u_x
moved.y += 10 * u_y
if comm.rank == 0:
    draw_mesh(Path("out/crack_opening.png"), moved, shades=np.full(len(moved.triangles), 0.2))
    print(f"The crack opens by an area of {opening:.3e}, and in an endless plate by {exact:.3e}.")

assert np.isclose(opening, exact, rtol=0.05)
