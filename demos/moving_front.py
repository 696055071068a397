"""Track a front through a simulation on an unstructured mesh with a hole.

Under the Allen–Cahn equation ∂φ/∂t = Δφ + (φ − φ³)/w², a circular front shrinks by its
curvature: r² = r₀² − 2t. Its weak form, with the reaction taken from the last step, is
∫ φ q + Δt ∇φ·∇q = ∫ (φ₀ + Δt (φ₀ − φ₀³)/w²) q.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from _linear import steps
from dolfinx import fem, io
from ufl import TestFunction, TrialFunction, dx, grad, inner

import fem_strips

RADIUS, WIDTH, STEP = 0.33, 0.015, 1e-5
comm = MPI.COMM_WORLD

with io.XDMFFile(comm, Path(__file__).parents[1] / "meshes/plate_with_hole.xdmf", "r") as file:
    plate = file.read_mesh()
V = fem.functionspace(plate, ("Lagrange", 1))
phi = fem.Function(V)
phi.interpolate(lambda x: np.tanh((RADIUS - np.hypot(x[0] - 0.5, x[1] - 0.5)) / WIDTH / 2**0.5))

p, q = TrialFunction(V), TestFunction(V)
a = (p * q + STEP * inner(grad(p), grad(q))) * dx
L = (phi + STEP * (phi - phi**3) / WIDTH**2) * q * dx

for step in steps(a, L, phi, 1200):
    if step % 300 == 0:
        found = fem_strips.detect_function(phi, value_range=(-1, 1))
        (front,) = found.polylines
        radius, exact = np.hypot(*(front - 0.5).T).mean(), (RADIUS**2 - 2 * step * STEP) ** 0.5
        if comm.rank == 0:
            print(f"t = {step * STEP:.3f}: r = {radius:.4f}, and in theory {exact:.4f}")
        assert abs(radius - exact) < 0.006 and np.array_equal(front[0], front[-1])

found.write("out/moving_front.xdmf")
found.write("out/moving_front.vtp")
found.plot("out/moving_front.png")
