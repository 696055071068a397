"""From a scan of spheres in a matrix, to tagged tetrahedra, to the effective conductivity.

It takes a scan of yours as its argument. Its brighter phase is then the better conductor.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from _linear import solve_with_fixed_values
from dolfinx import fem

import fem_strips

MATRIX, SPHERES, RADIUS = 1.0, 3.0, 9.0  # Two conductivities, and a length.
comm = MPI.COMM_WORLD


def drawn_scan():
    """Eight spheres on a cubic lattice, in noise, on slices twice as thick as a pixel is wide."""
    z, y, x = (np.indices((64, 64, 64)) + 0.5) % 32 - 16
    fine = 80 + 70 * (RADIUS + 0.5 - np.sqrt(x**2 + y**2 + z**2)).clip(0, 1)
    return (fine[::2] + fine[1::2]) / 2 + np.random.default_rng(0).normal(0, 15, (32, 64, 64))


is_drawn = len(sys.argv) == 1
scan = fem_strips.detect_volume(
    *((drawn_scan(), (2, 1, 1)) if is_drawn else sys.argv[1:2]), phases=2
)
scan.plot("out/scan_conductivity.png")
domain, _, facet_tags = data = scan.to_mesh(size=2.5 if is_drawn else None)

k = fem.Function(fem.functionspace(domain, ("DG", 0)))
k.x.array[data.phase_tags.indices] = np.where(data.phase_tags.values == 2, SPHERES, MATRIX)

# The temperature is x on the walls at the least and the greatest x, which have the tags 3 and 4.
V = fem.functionspace(domain, ("Lagrange", 1))
T, ramp, dx = fem.Function(V), fem.Function(V), ufl.dx(domain, degree=2)
ramp.interpolate(lambda x: x[0])
walls = facet_tags.indices[np.isin(facet_tags.values, (3, 4))]
a = k * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * dx
solve_with_fixed_values(a, T, ramp, fem.locate_dofs_topological(V, 2, walls))

flux, volume = (comm.allreduce(fem.assemble_scalar(fem.form(f * dx))) for f in (k * T.dx(0), 1))
share, count = scan.phase_properties[["fraction", "regions"]][-1]
if comm.rank == 0:
    print(f"{count} inclusions fill {share:.2%}; the conductivity is {flux / volume:.4f}")

if is_drawn:  # Maxwell's formula holds for so sparse a lattice.
    exact = 4 / 3 * np.pi * (RADIUS / 32) ** 3
    gain = exact * (SPHERES - MATRIX) / (SPHERES + 2 * MATRIX)
    assert count == 8 and abs(share / exact - 1) < 0.03
    assert abs(flux / volume / (MATRIX * (1 + 2 * gain) / (1 - gain)) - 1) < 0.01
