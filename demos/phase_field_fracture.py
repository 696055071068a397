"""Follow the length and the tip of a crack through a phase-field fracture run.

A notched strip is torn out of its plane. Its boundary has the displacement of a crack tip that
moves along at unit speed, so the crack must do so too. The damage d follows the model of Ambrosio
and Tortorelli, and H keeps the greatest strain energy so far, so that the crack cannot heal.
"""

from mpi4py import MPI

import numpy as np
from _linear import solve_with_fixed_values, steps
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner, max_value

import fem_strips

CELL, WIDTH, NOTCH, INTENSITY = 1 / 80, 0.025, 0.2, 2.0
comm = MPI.COMM_WORLD

strip = mesh.create_rectangle(comm, [(0, -0.25), (1, 0.25)], (80, 41), mesh.CellType.quadrilateral)
V, Q = fem.functionspace(strip, ("Lagrange", 1)), fem.functionspace(strip, ("DG", 0))
u, pull, d, H = fem.Function(V), fem.Function(V), fem.Function(V), fem.Function(Q)
H.interpolate(lambda x: 1e4 * ((x[0] < NOTCH) & (np.abs(x[1]) < CELL / 2)))
energy = fem.Expression(max_value(H, inner(grad(u), grad(u)) / 2), np.full((1, 2), 0.5))
sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[1]), 0.25))

w, v = TrialFunction(V), TestFunction(V)
elasticity = ((1 - d) ** 2 + 1e-6) * inner(grad(w), grad(v)) * dx
damage = ((1 / WIDTH + 2 * H) * w * v + WIDTH * inner(grad(w), grad(v))) * dx

history = []
with fem_strips.FunctionDetector(V, feature="bright", value_range=(0, 1)) as detector:
    for step, t in enumerate(np.linspace(0.2, 0.7, 101)):
        pull.interpolate(
            lambda x, t=t: INTENSITY * np.sqrt(2 / np.pi * (x[0] - t + 1j * x[1])).imag
        )
        next(steps(damage, 2 * H * v * dx, d, 1))
        solve_with_fixed_values(elasticity, u, pull, sides)
        H.interpolate(energy)
        if step < 40 or step % 20:
            continue
        found = detector(d)
        found.write("out/fracture.xdmf", t=t)
        (crack,) = found.polylines
        length = np.linalg.norm(np.diff(crack, axis=0), axis=1).sum()
        x, y = crack[crack[:, 0].argmax()]
        history.append((t, length, x, y))
        if comm.rank == 0:
            print(f"t = {t:.1f}: length {length:.3f}, tip at ({x:.3f}, {y:.3f}), ", end="")
            print(f"width {found.polyline_widths[0]:.3f}")
found.plot("out/fracture.png")

t, length, x, y = np.transpose(history)
assert np.allclose(np.diff(x), np.diff(t), atol=2 * CELL)
assert np.allclose(length, x, rtol=0.01) and np.allclose(y, 0, atol=CELL)
