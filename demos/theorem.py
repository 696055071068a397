"""The theorem behind the method, checked on a mesh that resolves the strip.

Lowering v from 1 to κ on a strip ω with tangent τ and normal n turns the minimiser u of
J(u, v) = ½ ∫ (u − f)² + α/2 ∫ v |∇u|² into u_ε. Beretta, Grasmair, Muszkieta and Scherzer
("A variational algorithm for the detection of line segments") prove that, as ε → 0,

    ΔJ = J(u_ε, v) − J(u, 1) = α(κ − 1)/2 ∫_ω ∇u_ε·∇u                 (lemma, exact)
                             ≈ α(κ − 1)/2 |ω| M∇u(0)·∇u(0),           (theorem)

where M = τ⊗τ + n⊗n/κ, and that ‖u_ε − u‖ in H¹ is O(|ω|^½).
Here Ω = (−1, 1)², ω = (−ε, ε) × (−ε², ε²) and f = ξ·x for a unit vector ξ.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from _theory import graded_strip, integrate, minimisers, report
from dolfinx import fem
from ufl import grad, inner

ALPHA = 1.0
KAPPAS = (0.5, 0.1, 0.01)
EPSILONS = np.array([0.1, 0.03, 0.01, 0.003, 0.001])
DIRECTIONS = {"across": (0.0, 1.0), "along": (1.0, 0.0), "oblique": (0.8, 0.6)}
SLOPE = 1 - 1 / np.cosh(ALPHA**-0.5)  # Without the strip the variables separate: ∇u(0) = SLOPE ξ.


class Effect(NamedTuple):
    """What one strip does."""

    change: float  # ΔJ
    lemma: float  # What the lemma says that ΔJ is.
    distance: float  # ‖u_ε − u‖ in H¹
    mean_gradient: list[float]  # Of u_ε over ω.


def measure(epsilon: float) -> dict[tuple[float, str], Effect]:
    """The strip's effect for each κ and direction."""
    square = graded_strip(MPI.COMM_WORLD, epsilon)
    space, cells = fem.functionspace(square, ("Lagrange", 1)), fem.functionspace(square, ("DG", 0))
    strip, v, d = fem.Function(cells), fem.Function(cells), fem.Function(space)
    strip.interpolate(lambda x: (abs(x[0]) < epsilon) & (abs(x[1]) < epsilon**2))
    data = [fem.Function(space) for _ in DIRECTIONS]
    for f, xi in zip(data, DIRECTIONS.values(), strict=True):
        f.interpolate(lambda x, xi=xi: xi @ x[:2])
    v.x.array[:] = 1
    uncut = minimisers(space, data, v, ALPHA)

    effects = {}
    for kappa in KAPPAS:
        v.x.array[:] = np.where(strip.x.array, kappa, 1)
        cut = minimisers(space, data, v, ALPHA)
        for name, f, u, u_eps in zip(DIRECTIONS, data, uncut, cut, strict=True):
            # Subtracting two energies would cancel up to ten digits, so expand the squares in
            # d = u_ε − u. That is algebra alone: unlike the lemma, it does not use the PDE.
            d.x.array[:] = u_eps.x.array - u.x.array
            fidelity = d * (u - f + d / 2)
            smoothness = v * inner(grad(d), 2 * grad(u) + grad(d)) + (v - 1) * grad(u) ** 2
            effects[kappa, name] = Effect(
                change=integrate(fidelity + ALPHA / 2 * smoothness),
                lemma=ALPHA * (kappa - 1) / 2 * integrate(strip * inner(grad(u_eps), grad(u))),
                distance=integrate(d**2 + grad(d) ** 2) ** 0.5,
                mean_gradient=[integrate(strip * g) / (4 * epsilon**3) for g in grad(u_eps)],
            )
    return effects


runs = [measure(epsilon) for epsilon in EPSILONS]
areas = 4 * EPSILONS**3

report("Measured over predicted ΔJ, and the exponent of |ω| in ‖u_ε − u‖ over the last three ε")
report("    κ  gradient" + "".join(f"{epsilon:9}" for epsilon in EPSILONS) + "  exponent")
ratios, exponents = {}, {}
for kappa, name in runs[0]:
    changes, _, distances, _ = zip(*(run[kappa, name] for run in runs), strict=True)
    M, gradient = np.diag([1, 1 / kappa]), SLOPE * np.array(DIRECTIONS[name])
    ratios[kappa, name] = changes / (ALPHA * (kappa - 1) / 2 * areas * (gradient @ M @ gradient))
    exponents[kappa, name] = np.polyfit(np.log(areas[-3:]), np.log(distances[-3:]), 1)[0]
    row = "".join(f"{ratio:9.4f}" for ratio in ratios[kappa, name])
    report(f"{kappa:5}  {name:8}{row}{exponents[kappa, name]:10.3f}")

# The mean of ∇u_ε over ω tends to M∇u(0), so ξ = τ and ξ = n give the two columns of M.
report(f"\nEigenvalues of the polarization tensor at ε = {EPSILONS[-1]}")
eigenvalues = {}
for kappa in KAPPAS:
    M = np.column_stack([runs[-1][kappa, name].mean_gradient for name in ("along", "across")])
    eigenvalues[kappa] = low, high = np.sort(np.linalg.eigvals(M / SLOPE).real)
    report(f"{kappa:5}  {low:.4f} and {high:.4f}, for 1 and {1 / kappa:g}")

mismatch = np.max([abs(e.change / e.lemma - 1) for run in runs for e in run.values()])
report(f"\nLargest relative mismatch in the lemma's identity: {mismatch:.1e}")

assert mismatch < 1e-11
for kappa in (0.5, 0.1):  # The limit needs ε ≪ κ, which κ = 0.01 does not reach here.
    assert np.allclose(eigenvalues[kappa], [1, 1 / kappa], rtol=0.03)
    for name in DIRECTIONS:
        errors = abs(ratios[kappa, name] - 1)
        assert errors[-1] < 0.03 and (np.diff(errors) < 0).all()
    assert abs(exponents[kappa, "across"] - 0.5) < 0.02
    assert abs(exponents[kappa, "oblique"] - 0.5) < 0.02
    assert exponents[kappa, "along"] > 0.5  # The estimate is only a bound.
