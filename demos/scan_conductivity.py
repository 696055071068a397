"""From a scan of spheres in a matrix, to tagged tetrahedra, to the effective conductivity.

    python demos/scan_conductivity.py [SCAN]

The brighter phase of the scan is the better conductor. Without a scan, the demo draws one. The
temperature solves −div(k ∇T) = 0, and equals x on the sides at the least and at the greatest x. The
effective conductivity is then the mean of k ∂T/∂x.
"""

import sys

from mpi4py import MPI

import numpy as np
from _linear import solve_with_fixed_values
from dolfinx import fem
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import fem_strips

K_MATRIX = 1.0
K_SPHERES = 3.0
RADIUS = 9.0
PERIOD = 32  # The distance between the drawn spheres.
X_SIDES = (3, 4)  # The tags of the facets at the least and at the greatest x.
comm = MPI.COMM_WORLD


def drawn_scan():
    """Draw eight spheres on a cubic lattice, in noise, on slices that are two pixels thick."""
    centres_of_voxels = np.indices((2 * PERIOD,) * 3) + 0.5
    from_nearest_sphere = centres_of_voxels % PERIOD - PERIOD / 2
    distance = np.linalg.norm(from_nearest_sphere, axis=0)
    sphere_fraction = np.clip(RADIUS + 0.5 - distance, 0, 1)
    thin_slices = 80 + 70 * sphere_fraction
    thick_slices = (thin_slices[::2] + thin_slices[1::2]) / 2
    return np.random.default_rng(0).normal(thick_slices, 15)


is_drawn = len(sys.argv) == 1
if is_drawn:
    scan = fem_strips.detect_volume(drawn_scan(), spacing=(2, 1, 1), phases=2)
    data = scan.to_mesh(size=2.5)
else:
    scan = fem_strips.detect_volume(sys.argv[1], phases=2)
    data = scan.to_mesh()
scan.plot("out/scan_conductivity.png")

k = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
is_bright = data.phase_tags.values == 2
k.x.array[data.phase_tags.indices] = np.where(is_bright, K_SPHERES, K_MATRIX)

V = fem.functionspace(data.mesh, ("Lagrange", 1))
ramp = fem.Function(V)
ramp.interpolate(lambda x: x[0])
sides = data.facet_tags.indices[np.isin(data.facet_tags.values, X_SIDES)]
side_dofs = fem.locate_dofs_topological(V, 2, sides)

dx = Measure("dx", data.mesh)
a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
T = fem.Function(V)
solve_with_fixed_values(a, T, ramp, side_dofs)


def integrate(integrand):
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * dx)))


effective = integrate(k * T.dx(0)) / integrate(1)
bright_phase = scan.phase_properties[-1]
count = bright_phase["regions"]
fraction = bright_phase["fraction"]
if comm.rank == 0:
    print(f"{count} inclusions fill {fraction:.2%}; the conductivity is {effective:.4f}")

if is_drawn:  # Maxwell's formula holds for so sparse a lattice.
    exact_fraction = 4 / 3 * np.pi * (RADIUS / PERIOD) ** 3
    polarization = exact_fraction * (K_SPHERES - K_MATRIX) / (K_SPHERES + 2 * K_MATRIX)
    maxwell = K_MATRIX * (1 + 2 * polarization) / (1 - polarization)
    assert count == 8
    assert np.isclose(fraction, exact_fraction, rtol=0.03)
    assert np.isclose(effective, maxwell, rtol=0.01)
