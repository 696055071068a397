"""Track a front through a simulation on an unstructured mesh with a hole.

    python demos/moving_front.py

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

MESH_FILE = Path(__file__).parents[1] / "meshes/plate_with_hole.xdmf"
CENTRE = (0.5, 0.5)
RADIUS = 0.33
WIDTH = 0.015
TIME_STEP = 1e-5
comm = MPI.COMM_WORLD


def initial_front(x):
    distance = RADIUS - np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1])
    return np.tanh(distance / WIDTH / np.sqrt(2))


with io.XDMFFile(comm, MESH_FILE, "r") as file:
    plate = file.read_mesh()
V = fem.functionspace(plate, ("Lagrange", 1))
phi = fem.Function(V)
phi.interpolate(initial_front)

p = TrialFunction(V)
q = TestFunction(V)
reaction = (phi - phi**3) / WIDTH**2
a = (p * q + TIME_STEP * inner(grad(p), grad(q))) * dx
L = (phi + TIME_STEP * reaction) * q * dx

for step in steps(a, L, phi, 1200):
    if step % 300 != 0:
        continue
    found = fem_strips.detect_function(phi, value_range=(-1, 1))
    [front] = found.polylines
    radius = np.linalg.norm(front - CENTRE, axis=1).mean()

    t = step * TIME_STEP
    exact = np.sqrt(RADIUS**2 - 2 * t)
    if comm.rank == 0:
        print(f"t = {t:.3f}: r = {radius:.4f}, and in theory {exact:.4f}")
    assert abs(radius - exact) < 0.006
    assert np.array_equal(front[0], front[-1])  # The front is closed.

found.write("out/moving_front.xdmf")
found.write("out/moving_front.vtp")
found.plot("out/moving_front.png")
