"""Measure the fronts and the areas of droplets that coarsen under the Cahn–Hilliard equation.

    python demos/cahn_hilliard.py     # Then open out/cahn_hilliard.xdmf or .pvd in ParaView.

The equation is ∂c/∂t = Δμ with μ = c³ − c − w²Δc. Each step takes c³ − c from the last step's c₀,
and adds 2(c − c₀) to keep that stable. One `FunctionDetector` serves all steps.
"""

from mpi4py import MPI

import numpy as np
import shapely
from _linear import steps
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import TestFunctions, TrialFunctions, conditional, dx, grad, inner, split

import fem_strips

WIDTH = 0.012
TIME_STEP = 2e-4
comm = MPI.COMM_WORLD


def initial_mixture(x):
    """Disturb a uniform mixture by 60 random plane waves, which are the same on every rank."""
    waves = np.random.default_rng(0).uniform(-45, 45, (60, 3))
    wave_vectors = waves[:, :2]
    offsets = waves[:, 2:]
    ripples = np.cos(wave_vectors @ x[:2] + offsets).sum(axis=0)
    return -0.35 + 0.02 * ripples


def area_above_mid_level(c):
    """Integrate over the droplets, as a check. Collective.

    The pressure in curved droplets lifts both phases, so the level between them is not quite 0.
    """
    least = comm.allreduce(c.x.array.min(), MPI.MIN)
    greatest = comm.allreduce(c.x.array.max(), MPI.MAX)
    mid_level = fem.Constant(c.function_space.mesh, (least + greatest) / 2)
    area = fem.form(conditional(c > mid_level, 1, 0) * dx(degree=12))
    return comm.allreduce(fem.assemble_scalar(area))


square = mesh.create_unit_square(comm, 80, 80)
P1 = element("Lagrange", "triangle", 1)
W = fem.functionspace(square, mixed_element([P1, P1]))
state = fem.Function(W)
state.sub(0).interpolate(initial_mixture)

c, mu = TrialFunctions(W)
p, q = TestFunctions(W)
c0, _ = split(state)
transport = c * p + TIME_STEP * inner(grad(mu), grad(p))
potential = (mu - 2 * c) * q - WIDTH**2 * inner(grad(c), grad(q))
a = (transport + potential) * dx
L = (c0 * p + (c0**3 - 3 * c0) * q) * dx

counts = []
lengths = []
with fem_strips.FunctionDetector(W.sub(0), value_range=(-1, 1)) as detector:
    for step in steps(a, L, state, 800):
        if step % 200 != 0:
            continue
        t = step * TIME_STEP
        found = detector(state.sub(0))
        found.write("out/cahn_hilliard.xdmf", t=t)
        found.write("out/cahn_hilliard.pvd", t=t)

        regions = found.region_properties
        droplets = regions[regions["mean"] > 0]
        area = droplets["area"].sum()
        length = shapely.MultiLineString(found.polylines).length
        reference_area = area_above_mid_level(found.f)
        if comm.rank == 0:
            print(
                f"t = {t:.2f}: {len(droplets)} droplets, fronts of length {length:.3f}, "
                f"area {area:.4f}; inside the mid level {reference_area:.4f}"
            )
        assert np.isclose(area, reference_area, rtol=0.03)
        counts.append(len(droplets))
        lengths.append(length)
found.plot("out/cahn_hilliard.png")

# Coarsening leaves fewer droplets, and ever shorter fronts.
assert counts[-1] < counts[0]
assert np.all(np.diff(lengths) < 0)
