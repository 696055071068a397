"""Strips approximate the Mumford–Shah energy, but only if κ shrinks faster than their width.

    python demos/mumford_shah.py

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

ALPHA = 1.0
BETA = 0.05
STEP_LENGTH = 2.0
MUMFORD_SHAH = BETA * STEP_LENGTH  # The least F.
EPSILONS = np.array([0.1, 0.05, 0.01, 0.005, 0.001])


def least_energy(epsilon: float, kappa: float) -> float:
    """Minimise J_ε over u, with v = κ on the band |y| < ε² that the strips cover."""
    square = graded_strip(MPI.COMM_WORLD, epsilon)
    V = fem.functionspace(square, ("Lagrange", 1))
    Q = fem.functionspace(square, ("DG", 0))
    f = fem.Function(Q)
    f.interpolate(lambda x: np.sign(x[1]) / 2)
    v = fem.Function(Q)
    v.interpolate(lambda x: np.where(np.abs(x[1]) < epsilon**2, kappa, 1.0))

    [u] = minimisers(V, [f], v, ALPHA)
    fidelity = (u - f) ** 2 / 2
    smoothness = ALPHA / 2 * v * grad(u) ** 2
    strip_count = math.ceil(STEP_LENGTH / (2 * epsilon))
    return integrate(fidelity + smoothness) + 2 * BETA * epsilon * strip_count


def limit_ratio(band_resistance: float) -> float:
    """Return the limit of J_ε / F, given that of the band's resistance to flux, 2ε²/(ακ).

    Nothing depends on x, so the band and the two halves of Ω act as three resistors in series.
    """
    smoothing_length = math.sqrt(ALPHA)
    half_resistance = 1 / (smoothing_length * math.tanh(1 / smoothing_length))
    resistance = half_resistance + band_resistance + half_resistance
    energy = STEP_LENGTH * (BETA + 1 / (2 * resistance))
    return energy / MUMFORD_SHAH


ratios = {
    "ε³": [least_energy(epsilon, kappa=epsilon**3) / MUMFORD_SHAH for epsilon in EPSILONS],
    "ε²": [least_energy(epsilon, kappa=epsilon**2) / MUMFORD_SHAH for epsilon in EPSILONS],
    "0.01": [least_energy(epsilon, kappa=0.01) / MUMFORD_SHAH for epsilon in EPSILONS],
}
limits = {"ε³": limit_ratio(math.inf), "ε²": limit_ratio(2 / ALPHA), "0.01": limit_ratio(0.0)}

report("J_ε over the Mumford–Shah energy")
headings = "".join(f"{epsilon:9}" for epsilon in EPSILONS)
report(f"κ \\ ε{headings}    limit")
for kappa in ratios:
    row = "".join(f"{ratio:9.4f}" for ratio in ratios[kappa])
    report(f"{kappa:5}{row}{limits[kappa]:9.4f}")

# With κ = o(ε²) the band insulates, and what still leaks through costs O(κ/ε²).
excess = np.array(ratios["ε³"]) - 1
order, _ = np.polyfit(np.log(EPSILONS[-3:]), np.log(excess[-3:]), 1)
report(f"\nWith κ = ε³ the excess falls like ε^{order:.2f}")
assert np.all(np.diff(excess) < 0)
assert 0 < excess[-1] < 0.01
assert abs(order - 1) < 0.05

# Otherwise the energy settles well above F. With κ fixed the strips are paid for and save nothing.
for kappa in "ε²", "0.01":
    assert min(ratios[kappa]) > 2
    assert math.isclose(ratios[kappa][-1], limits[kappa], rel_tol=1e-3)
