"""Let a crack grow on meshes that follow it, and compare it with that on a fixed fine mesh.

    python demos/remeshed_crack.py

A notched plate is torn out of its plane, as in `phase_field_fracture.py`. After each stage the
crack is found, a new mesh gets a fine band round it and ahead of its tip, and `transfer` carries
the state over. The state is H, the greatest strain energy so far.
"""

from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import shapely
from _linear import solve_directly, solve_with_fixed_values
from _pictures import draw_mesh, gather_triangles, gather_values
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner, max_value

import fem_strips

CELL = 1 / 100  # The side of the fine cells.
COARSE_CELL = 6 * CELL
WIDTH = 2.5 * CELL  # That of the damage.
BAND_RADIUS = 3 * WIDTH
HALF_HEIGHT = 0.4
NOTCH = 0.2  # Its length.
INTENSITY = 2.0  # The stress intensity factor.
# The boundary is moved as if a tip lay at these x. Each row is a stage.
STAGES = np.linspace(NOTCH, 0.8, 120).reshape(4, -1)
LOOK_AHEAD = 1.3 * np.ptp(STAGES[0])
comm = MPI.COMM_WORLD


def notch_energy(x):
    """Return an energy that is so high in the notch that the damage is 1 there."""
    in_notch = (x[0] < NOTCH) & (x[1] > 0) & (x[1] < CELL)
    return 1e4 * in_notch


def tip_displacement(x, tip):
    """Return the displacement round a crack in mode III, which ends at (`tip`, 0)."""
    from_tip = x[0] - tip + 1j * x[1]
    return INTENSITY * np.sqrt(2 / np.pi * from_tip).imag


def grow(H, tips):
    """Update H in place while the boundary follows these tips, and return the damage."""
    V = fem.functionspace(H.function_space.mesh, ("Lagrange", 1))
    u = fem.Function(V)
    d = fem.Function(V)
    pull = fem.Function(V)
    side_dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[1]), HALF_HEIGHT))

    w = TrialFunction(V)
    v = TestFunction(V)
    degradation = (1 - d) ** 2 + 1e-6
    elasticity = degradation * inner(grad(w), grad(v)) * dx
    damage = ((1 / WIDTH + 2 * H) * w * v + WIDTH * inner(grad(w), grad(v))) * dx
    driving_force = 2 * H * v * dx
    strain_energy = inner(grad(u), grad(u)) / 2
    cell_midpoint = np.array([[1 / 3, 1 / 3]])
    greatest_energy = fem.Expression(max_value(H, strain_energy), cell_midpoint)

    for tip in tips:
        pull.interpolate(partial(tip_displacement, tip=tip))
        solve_directly(damage, driving_force, d)
        solve_with_fixed_values(elasticity, u, pull, side_dofs)
        H.interpolate(greatest_energy)
    return d


def find_crack(d):
    """Return the result of the search, and the crack from its mouth to its tip."""
    found = fem_strips.detect_function(d, feature="bright", value_range=(0, 1))
    [crack] = found.polylines
    if crack[0, 0] > crack[-1, 0]:
        crack = crack[::-1]
    return found, crack


def remeshed(H, d):
    """Carry H onto a mesh that is fine along the crack, and where that may go next."""
    found, crack = find_crack(d)
    ahead_of_tip = crack[-1] + (LOOK_AHEAD, 0)
    path = shapely.LineString([*crack, ahead_of_tip])

    def size(x):
        is_in_band = shapely.dwithin(path, shapely.points(x.T), BAND_RADIUS)
        return np.where(is_in_band, CELL, COARSE_CELL)

    new_mesh = found.to_mesh(size=size).mesh
    return fem_strips.transfer(H, fem.functionspace(new_mesh, ("DG", 0)))


def cell_count(f):
    return f.function_space.mesh.topology.index_map(2).size_global


corners = [(0, -HALF_HEIGHT), (1, HALF_HEIGHT)]
squares = (round(1 / CELL), round(2 * HALF_HEIGHT / CELL))
# Diagonals that all lean the same way would steer the crack.
plate = mesh.create_rectangle(comm, corners, squares, diagonal=mesh.DiagonalType.left_right)
fixed_H = fem.Function(fem.functionspace(plate, ("DG", 0)))
fixed_H.interpolate(notch_energy)

# The first stage runs on the fixed mesh, and each of the others on a new one.
d = grow(fixed_H, STAGES[0])
H = fixed_H
damages = []
for tips in STAGES[1:]:
    H = remeshed(H, d)
    d = grow(H, tips)
    damages.append(d)
_, crack = find_crack(d)

# For comparison, the same stages run on the fixed mesh.
fixed_d = grow(fixed_H, STAGES[1:].ravel())
_, fixed_crack = find_crack(fixed_d)
miss = np.linalg.norm(crack[-1] - fixed_crack[-1])
most_cells = max(map(cell_count, damages))

last_mesh = gather_triangles(d.function_space)
damage_at_corners = gather_values(d)[last_mesh.triangles]
if comm.rank == 0:
    draw_mesh(Path("out/remeshed_crack.png"), last_mesh, shades=damage_at_corners.mean(axis=1))
    print(f"On {cell_count(fixed_H)} fixed cells, the crack ends at {fixed_crack[-1].round(3)}.")
    print(f"On at most {most_cells} cells, it ends {miss / CELL:.1f} fine cells from there.")

assert miss < 2 * CELL
assert most_cells <= cell_count(fixed_H) / 3
