"""Strips approximate the Mumford–Shah energy, but only if κ shrinks faster than their width.

The appendix of Beretta, Grasmair, Muszkieta and Scherzer ("A variational algorithm for the
detection of line segments") shows that, as ε → 0 with κ = o(ε²), the energy of m strips,

    J_ε(u, v) = ½ ∫ (u − f)² + α/2 ∫ v |∇u|² + 2βε m,

Γ-converges to F(u) = ½ ∫ (u − f)² + α/2 ∫ |∇u|² + β × (length of the jump set of u).

Here f steps by 1 across y = 0 in Ω = (−1, 1)². For a small β the minimiser of F is u = f, which
pays only for its jump. We lay strips end to end along the step and minimise J_ε over u.
"""

import math

from mpi4py import MPI

import numpy as np
from _theory import graded_strip, integrate, minimisers, report
from dolfinx import fem
from ufl import grad

ALPHA, BETA = 1.0, 0.05
LENGTH = 2.0  # Of the step.
MUMFORD_SHAH = BETA * LENGTH
EPSILONS = np.array([0.1, 0.05, 0.01, 0.005, 0.001])
KAPPAS = {"ε³": EPSILONS**3, "ε²": EPSILONS**2, "0.01": np.full_like(EPSILONS, 0.01)}


def energies(epsilon: float, kappas: list[float]) -> list[float]:
    """For each κ, the least J_ε with v = κ on the band |y| < ε² that the strips cover."""
    square = graded_strip(MPI.COMM_WORLD, epsilon)
    space, cells = fem.functionspace(square, ("Lagrange", 1)), fem.functionspace(square, ("DG", 0))
    f, v = fem.Function(cells), fem.Function(cells)
    f.interpolate(lambda x: np.sign(x[1]) / 2)
    m = math.ceil(LENGTH / (2 * epsilon))
    values = []
    for kappa in kappas:
        v.interpolate(lambda x, kappa=kappa: np.where(abs(x[1]) < epsilon**2, kappa, 1.0))
        [u] = minimisers(space, [f], v, ALPHA)
        J = integrate((u - f) ** 2 / 2 + ALPHA / 2 * v * grad(u) ** 2)
        values.append(J + 2 * BETA * epsilon * m)
    return values


def thin_band_energy(resistance: float) -> float:
    """The limit of J_ε when the band's resistance to flux, 2ε²/(ακ), tends to `resistance`.

    Nothing depends on x, so the band and the two halves of Ω act as three resistors in series.
    """
    half = 1 / (ALPHA**0.5 * math.tanh(ALPHA**-0.5))
    return LENGTH * (BETA + 1 / (2 * (half + resistance + half)))


rows = [energies(epsilon, [k[i] for k in KAPPAS.values()]) for i, epsilon in enumerate(EPSILONS)]
ratios = dict(zip(KAPPAS, np.transpose(rows) / MUMFORD_SHAH, strict=True))
resistances = {"ε³": math.inf, "ε²": 2 / ALPHA, "0.01": 0.0}
limits = {name: thin_band_energy(resistances[name]) / MUMFORD_SHAH for name in KAPPAS}

report("J_ε over the Mumford–Shah energy")
report("κ \\ ε" + "".join(f"{epsilon:9}" for epsilon in EPSILONS) + "    limit")
for name in KAPPAS:
    report(f"{name:5}" + "".join(f"{ratio:9.4f}" for ratio in [*ratios[name], limits[name]]))
excess = ratios["ε³"] - 1
order = np.polyfit(np.log(EPSILONS[-3:]), np.log(excess[-3:]), 1)[0]
report(f"\nWith κ = ε³ the excess falls like ε^{order:.2f}")

# With κ = o(ε²) the band insulates, and what still leaks through costs O(κ/ε²).
assert (np.diff(excess) < 0).all() and 0 < excess[-1] < 0.01
assert abs(order - 1) < 0.05
# Otherwise the energy settles well above F. With κ fixed the strips are paid for and save nothing.
for name in ("ε²", "0.01"):
    assert ratios[name].min() > 2
    assert math.isclose(ratios[name][-1], limits[name], rel_tol=1e-3)
