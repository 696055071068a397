"""Fronts and areas of droplets that coarsen under the Cahn–Hilliard equation.

∂c/∂t = Δμ with μ = c³ − c − w²Δc. The cubic term is taken from the last step, and the term
2(c − c₀) keeps that stable. Open out/cahn_hilliard.xdmf and out/cahn_hilliard.pvd in ParaView.
"""

from mpi4py import MPI

import numpy as np
from _linear import steps
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import TestFunctions, TrialFunctions, conditional, dx, grad, inner, split

import fem_strips

WIDTH, STEP = 0.012, 2e-4
comm = MPI.COMM_WORLD

square = mesh.create_unit_square(comm, 80, 80)
W = fem.functionspace(square, mixed_element([element("Lagrange", "triangle", 1)] * 2))
state, waves = fem.Function(W), np.random.default_rng(0).uniform(-45, 45, (60, 3))
state.sub(0).interpolate(
    lambda x: -0.35 + 0.02 * np.cos(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(0)
)

(c, mu), (p, q), c0 = TrialFunctions(W), TestFunctions(W), split(state)[0]
a = c * p + STEP * inner(grad(mu), grad(p)) + (mu - 2 * c) * q - WIDTH**2 * inner(grad(c), grad(q))
L = c0 * p + (c0**3 - 3 * c0) * q
# The pressure in curved droplets lifts both phases, so the level between them is not quite 0.
mid_level = fem.Constant(square, 0.0)
above_mid_level = fem.form(conditional(c0 > mid_level, 1, 0) * dx(degree=12))

history = []
with fem_strips.FunctionDetector(W.sub(0), value_range=(-1, 1)) as detector:
    for step in steps(a * dx, L * dx, state, 800):
        if step % 200:
            continue
        found, t = detector(state.sub(0)), step * STEP
        found.write("out/cahn_hilliard.xdmf", t=t)
        found.write("out/cahn_hilliard.pvd", t=t)
        droplets = found.region_properties[found.region_properties["mean"] > 0]
        length = sum(
            np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in found.polylines
        )
        values = np.concatenate(comm.allgather(found.f.x.array))
        mid_level.value = (values.min() + values.max()) / 2
        area, exact = droplets["area"].sum(), comm.allreduce(fem.assemble_scalar(above_mid_level))
        history.append((len(droplets), length, area / exact))
        if comm.rank == 0:
            print(f"t = {t:.2f}: {len(droplets)} droplets, fronts of length {length:.3f}, ", end="")
            print(f"area {area:.4f}; inside the mid level {exact:.4f}")
found.plot("out/cahn_hilliard.png")

counts, lengths, ratios = np.transpose(history)
assert counts[-1] < counts[0] and (np.diff(lengths) < 0).all()
assert np.allclose(ratios, 1, atol=0.03)
