"""Follow the length and the tip of a crack through a phase-field fracture run.

    python demos/phase_field_fracture.py

A notched plate is torn out of its plane. Its boundary has the displacement of a crack tip that
moves along at unit speed, so the crack must do so too. The damage d follows the model of Ambrosio
and Tortorelli, and H keeps the greatest strain energy so far, so that the crack cannot heal.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
import shapely
from _linear import solve_directly, solve_with_fixed_values
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner, max_value

import fem_strips

CELL = 1 / 80  # The width of a cell.
HALF_HEIGHT = 0.25
WIDTH = 0.025  # That of the damage.
NOTCH = 0.2  # Its length.
INTENSITY = 2.0  # The stress intensity factor.
comm = MPI.COMM_WORLD


def notch_energy(x):
    """Return an energy that is so high in the notch that the damage is 1 there."""
    in_notch = (x[0] < NOTCH) & (np.abs(x[1]) < CELL / 2)
    return 1e4 * in_notch


def tip_displacement(x, tip):
    """Return the displacement round a crack in mode III, which ends at (`tip`, 0)."""
    from_tip = x[0] - tip + 1j * x[1]
    return INTENSITY * np.sqrt(2 / np.pi * from_tip).imag


corners = [(0, -HALF_HEIGHT), (1, HALF_HEIGHT)]
plate = mesh.create_rectangle(comm, corners, (80, 41), mesh.CellType.quadrilateral)
V = fem.functionspace(plate, ("Lagrange", 1))
u = fem.Function(V)
d = fem.Function(V)
H = fem.Function(fem.functionspace(plate, ("DG", 0)))
H.interpolate(notch_energy)
pull = fem.Function(V)
side_dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[1]), HALF_HEIGHT))

w = TrialFunction(V)
v = TestFunction(V)
degradation = (1 - d) ** 2 + 1e-6
elasticity = degradation * inner(grad(w), grad(v)) * dx
damage = ((1 / WIDTH + 2 * H) * w * v + WIDTH * inner(grad(w), grad(v))) * dx
driving_force = 2 * H * v * dx
strain_energy = inner(grad(u), grad(u)) / 2
cell_midpoint = np.array([[0.5, 0.5]])
greatest_energy = fem.Expression(max_value(H, strain_energy), cell_midpoint)

lags = []  # How far the tip is behind the one that the boundary prescribes.
with fem_strips.FunctionDetector(V, feature="bright", value_range=(0, 1)) as detector:
    for step, t in enumerate(np.linspace(NOTCH, 0.7, 101)):
        pull.interpolate(partial(tip_displacement, tip=t))
        solve_directly(damage, driving_force, d)
        solve_with_fixed_values(elasticity, u, pull, side_dofs)
        H.interpolate(greatest_energy)
        if step not in (40, 60, 80, 100):
            continue

        found = detector(d)
        found.write("out/fracture.xdmf", t=t)
        [crack] = found.polylines
        [width] = found.polyline_widths
        length = shapely.LineString(crack).length
        tip_x, tip_y = crack[crack[:, 0].argmax()]
        lags.append(t - tip_x)
        if comm.rank == 0:
            print(
                f"t = {t:.1f}: length {length:.3f}, tip at ({tip_x:.3f}, {tip_y:.3f}), "
                f"width {width:.3f}"
            )
        # The crack runs straight along the x axis.
        assert np.isclose(length, tip_x, rtol=0.01)
        assert abs(tip_y) <= CELL
found.plot("out/fracture.png")

assert np.allclose(np.diff(lags), 0, atol=2 * CELL)
