"""Solve an inverse problem with a penalty that spares the edges that fem_strips finds.

    python demos/inverse_source.py

A substance is released at the rate q, spreads and decays: y − D Δy = q. From y, measured with 1 %
of noise, we seek the q that minimises

    ½ ∫ (y − measured)² + γ/2 ∫ v |∇q|².

With v = 1 the sources come out blurred. But `detect_function` finds their outlines in that blur,
and its diffusivity v is small along them. One more solve with this v makes them sharp. Total
variation, which takes many solves, is shown for comparison. Each penalty gets its best γ.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from _linear import solve_directly
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import fem_strips

CELLS = 64  # Along each side.
DIFFUSIVITY = 0.01
NOISE = 0.01
GAMMAS = np.logspace(-7, -4.5, 6)
TOTAL_VARIATION_SOLVES = 25
comm = MPI.COMM_WORLD

square = mesh.create_unit_square(comm, CELLS, CELLS)
P1 = element("Lagrange", "triangle", 1)
V = fem.functionspace(square, P1)
W = fem.functionspace(square, mixed_element([P1, P1, P1]))
# The nodes form a grid, and these are the places of this rank's nodes in it.
column, row, _ = np.rint(CELLS * V.tabulate_dof_coordinates()).astype(int).T


def sources(x):
    in_disc = np.hypot(x[0] - 0.32, x[1] - 0.66) < 0.18
    in_ellipse = np.hypot((x[0] - 0.64) / 0.24, (x[1] - 0.28) / 0.14) < 1
    return in_disc + 0.7 * in_ellipse


def spreading(y, test):
    return y * test + DIFFUSIVITY * inner(grad(y), grad(test))


def measure(source):
    """Simulate the measurement. The noise belongs to the nodes, and not to the ranks."""
    test = ufl.TestFunction(V)
    a = spreading(ufl.TrialFunction(V), test) * dx
    L = source * test * dx
    y = fem.Function(V)
    solve_directly(a, L, y)

    peak = comm.allreduce(y.x.array.max(), MPI.MAX)
    noise = np.random.default_rng(0).normal(size=(CELLS + 1, CELLS + 1))
    y.x.array[:] += NOISE * peak * noise[row, column]
    return y


truth = fem.Function(V)
truth.interpolate(sources)
measured = measure(truth)


def reconstruct(gamma, v):
    """Solve the conditions for a minimum, in the state y, its adjoint p and the source q."""
    y, p, q = ufl.TrialFunctions(W)
    y_test, p_test, q_test = ufl.TestFunctions(W)
    state = spreading(y, y_test) - q * y_test
    adjoint = spreading(p, p_test) + y * p_test
    penalty = fem.Constant(square, gamma) * v * inner(grad(q), grad(q_test))
    optimality = penalty - p * q_test
    a = (state + adjoint + optimality) * dx
    L = measured * p_test * dx

    solution = fem.Function(W)
    solve_directly(a, L, solution)
    source = fem.Function(V)
    source.interpolate(solution.sub(2))
    return source


def by_total_variation(gamma):
    """Minimise with the penalty ∫ |∇q|, by taking v = 1 / |∇q| from the solve before."""
    q = reconstruct(gamma, v=1)
    for _ in range(TOTAL_VARIATION_SOLVES - 1):
        slope = ufl.sqrt(inner(grad(q), grad(q)) + 1e-4)
        q = reconstruct(gamma, v=1 / slope)
    return q


def l2_norm(f):
    square_integral = fem.form(f**2 * dx)
    return np.sqrt(comm.allreduce(fem.assemble_scalar(square_integral)))


def error(q):
    return l2_norm(q - truth) / l2_norm(truth)


def as_picture(f):
    """Give every rank the values at all nodes, as rows and columns."""
    pixels = np.full((CELLS + 1, CELLS + 1), -np.inf)
    pixels[row, column] = f.x.array
    comm.Allreduce(MPI.IN_PLACE, pixels, MPI.MAX)
    return pixels


blurred = min((reconstruct(gamma, v=1) for gamma in GAMMAS), key=error)
found = fem_strips.detect_function(blurred)
sharp = min((reconstruct(gamma, v=found.v) for gamma in GAMMAS), key=error)
total_variation = min((by_total_variation(gamma) for gamma in GAMMAS), key=error)

results = {"v = 1": blurred, "total variation": total_variation, "v from fem_strips": sharp}
pictures = {"measured": as_picture(measured)}
for name, q in results.items():
    title = f"{name}: error {error(q):.3f}"
    pictures[title] = as_picture(q)
    if comm.rank == 0:
        print(title)

if comm.rank == 0:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    for axes, title in zip(figure.subplots(1, 4), pictures, strict=True):
        axes.imshow(pictures[title], origin="lower", vmin=-0.1, vmax=1.1)
        axes.set(title=title, xticks=[], yticks=[])
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/inverse_source.png", dpi=110)

assert len(found.polylines) == 2
assert error(sharp) < error(total_variation) < error(blurred)
