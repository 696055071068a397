"""Let a crack grow on meshes that follow it, and compare it with that on a fixed fine mesh.

A notched plate is torn out of its plane, as in `phase_field_fracture.py`. After each stage the
crack is found, a new mesh gets a fine band round it and ahead of its tip, and `transfer` carries
the state over. The state is H, the greatest strain energy so far.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import shapely
from _linear import solve_with_fixed_values, steps
from _pictures import draw_mesh
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner, max_value

import fem_strips

CELL = 1 / 100  # The side of the fine cells.
COARSE_CELL = 6 * CELL
WIDTH = 2.5 * CELL  # That of the damage.
BAND_RADIUS = 3 * WIDTH
HALF_HEIGHT = 0.4
NOTCH = 0.2
INTENSITY = 2.0
# The boundary is moved as if a tip lay at these x. Each row is a stage.
STAGES = np.linspace(NOTCH, 0.8, 120).reshape(4, -1)
LOOK_AHEAD = 1.3 * np.ptp(STAGES[0])
comm = MPI.COMM_WORLD


def grow(H, times):
    """Update H in place through these times, and return the damage."""
    V = fem.functionspace(H.function_space.mesh, ("Lagrange", 1))
    u = fem.Function(V)
    pull = fem.Function(V)
    d = fem.Function(V)
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[1]), HALF_HEIGHT))
    energy = fem.Expression(max_value(H, inner(grad(u), grad(u)) / 2), np.full((1, 2), 1 / 3))

    w = TrialFunction(V)
    v = TestFunction(V)
    elasticity = ((1 - d) ** 2 + 1e-6) * inner(grad(w), grad(v)) * dx
    damage = ((1 / WIDTH + 2 * H) * w * v + WIDTH * inner(grad(w), grad(v))) * dx
    for t in times:
        pull.interpolate(
            lambda x, t=t: INTENSITY * np.sqrt(2 / np.pi * (x[0] - t + 1j * x[1])).imag
        )
        next(steps(damage, 2 * H * v * dx, d, 1))
        solve_with_fixed_values(elasticity, u, pull, sides)
        H.interpolate(energy)
    return d


def find_crack(d):
    """Return the result of the search, and the crack from its mouth to its tip."""
    found = fem_strips.detect_function(d, feature="bright", value_range=(0, 1))
    (crack,) = found.polylines
    return found, crack if crack[0, 0] < crack[-1, 0] else crack[::-1]


def remeshed(H, d):
    """Carry H onto a mesh that is fine along the crack, and where that may go next."""
    found, crack = find_crack(d)
    path = shapely.LineString([*crack, crack[-1] + (LOOK_AHEAD, 0)])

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
fixed_H.interpolate(lambda x: 1e4 * ((x[0] < NOTCH) & (x[1] > 0) & (x[1] < CELL)))

d = grow(fixed_H, STAGES[0])
H = fixed_H
damages = []
for times in STAGES[1:]:
    H = remeshed(H, d)
    d = grow(H, times)
    damages.append(d)
_, crack = find_crack(d)
_, fixed_crack = find_crack(grow(fixed_H, STAGES[1:].ravel()))

cell_damage = d.x.array[d.function_space.dofmap.list].mean(axis=1)
draw_mesh(Path("out/remeshed_crack.png"), d.function_space.mesh, 0.5 + 2.5 * cell_damage)

miss = np.linalg.norm(crack[-1] - fixed_crack[-1])
most_cells = max(map(cell_count, damages))
if comm.rank == 0:
    print(f"On {cell_count(fixed_H)} fixed cells, the crack ends at {fixed_crack[-1].round(3)}.")
    print(f"On at most {most_cells} cells, it ends {miss / CELL:.1f} fine cells from there.")
assert miss < 2 * CELL
assert most_cells <= cell_count(fixed_H) / 3
