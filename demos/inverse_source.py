"""An inverse problem whose penalty spares the edges that fem_strips finds.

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

CELLS = 64
DIFFUSIVITY = 0.01
NOISE = 0.01
GAMMAS = np.logspace(-7, -4.5, 6)
TOTAL_VARIATION_SOLVES = 25
comm = MPI.COMM_WORLD

square = mesh.create_unit_square(comm, CELLS, CELLS)
V = fem.functionspace(square, ("Lagrange", 1))
W = fem.functionspace(square, mixed_element([element("Lagrange", "triangle", 1)] * 3))
column, row = np.rint(CELLS * V.tabulate_dof_coordinates()[:, :2].T).astype(int)


def sources(x):
    in_disc = np.hypot(x[0] - 0.32, x[1] - 0.66) < 0.18
    in_ellipse = np.hypot((x[0] - 0.64) / 0.24, (x[1] - 0.28) / 0.14) < 1
    return in_disc + 0.7 * in_ellipse


def spreading(y, test):
    return y * test + DIFFUSIVITY * inner(grad(y), grad(test))


def measure(source):
    """Simulate the measurement. The noise belongs to the nodes, and not to the ranks."""
    y = fem.Function(V)
    test = ufl.TestFunction(V)
    solve_directly(spreading(ufl.TrialFunction(V), test) * dx, source * test * dx, y)
    noise = np.random.default_rng(0).normal(size=(CELLS + 1, CELLS + 1))
    y.x.array[:] += NOISE * comm.allreduce(y.x.array.max(), MPI.MAX) * noise[row, column]
    return y


def reconstruct(gamma, v):
    """Solve the conditions for a minimum, in the state y, its adjoint p and the source q."""
    y, p, q = ufl.TrialFunctions(W)
    y_test, p_test, q_test = ufl.TestFunctions(W)
    state = spreading(y, y_test) - q * y_test
    adjoint = spreading(p, p_test) + y * p_test
    penalty = fem.Constant(square, gamma) * v * inner(grad(q), grad(q_test)) - p * q_test
    solution = fem.Function(W)
    solve_directly((state + adjoint + penalty) * dx, measured * p_test * dx, solution)
    source = fem.Function(V)
    source.interpolate(solution.sub(2))
    return source


def by_total_variation(gamma):
    """Minimise with the penalty ∫ |∇q|, by taking v = 1 / |∇q| from the solve before."""
    q = reconstruct(gamma, 1)
    for _ in range(TOTAL_VARIATION_SOLVES - 1):
        q = reconstruct(gamma, 1 / ufl.sqrt(inner(grad(q), grad(q)) + 1e-4))
    return q


def error(q):
    """Return the relative error of a source in the L² norm."""
    squares = [fem.assemble_scalar(fem.form(each**2 * dx)) for each in (q - truth, truth)]
    of_error, of_truth = comm.allreduce(np.array(squares))
    return np.sqrt(of_error / of_truth)


def as_picture(f):
    pixels = np.full((CELLS + 1, CELLS + 1), -np.inf)
    pixels[row, column] = f.x.array
    return np.max(comm.allgather(pixels), axis=0)


truth = fem.Function(V)
truth.interpolate(sources)
measured = measure(truth)

blurred = min((reconstruct(gamma, 1) for gamma in GAMMAS), key=error)
found = fem_strips.detect_function(blurred)
sharp = min((reconstruct(gamma, found.v) for gamma in GAMMAS), key=error)
total_variation = min(map(by_total_variation, GAMMAS), key=error)

results = {"v = 1": blurred, "total variation": total_variation, "v from fem_strips": sharp}
errors = {name: error(q) for name, q in results.items()}
pictures = {"measured": as_picture(measured)}
pictures |= {f"{name}: error {errors[name]:.3f}": as_picture(q) for name, q in results.items()}
figure = Figure(figsize=(12, 3.3), layout="constrained")
if comm.rank == 0:
    print(*list(pictures)[1:], sep="\n")
    for axes, (title, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        axes.imshow(picture, origin="lower", vmin=-0.1, vmax=1.1)
        axes.set(title=title, xticks=[], yticks=[])
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/inverse_source.png", dpi=110)

assert len(found.polylines) == 2
assert errors["v from fem_strips"] < errors["total variation"] < errors["v = 1"]
