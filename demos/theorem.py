"""Check the theorem behind the method, on a mesh that resolves the strip.

    python demos/theorem.py

Lowering v from 1 to κ on a strip ω with tangent τ and normal n turns the minimiser u of
J(u, v) = ½ ∫ (u − f)² + α/2 ∫ v |∇u|² into u_ε. Beretta, Grasmair, Muszkieta and Scherzer
("A variational algorithm for the detection of line segments") prove that, as ε → 0,

    ΔJ = J(u_ε, v) − J(u, 1) = α(κ − 1)/2 ∫_ω ∇u_ε·∇u                 (lemma, exact)
                             ≈ α(κ − 1)/2 |ω| M∇u(0)·∇u(0),           (theorem)

where M = τ⊗τ + n⊗n/κ, and that ‖u_ε − u‖ in H¹ is O(|ω|^½).
Here Ω = (−1, 1)², ω = (−ε, ε) × (−ε², ε²) and f = ξ·x for a unit vector ξ.
"""

from collections import defaultdict
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from _theory import graded_strip, integrate, minimisers, report
from dolfinx import fem
from ufl import grad, inner

ALPHA = 1.0
KAPPAS = (0.5, 0.1, 0.01)
EPSILONS = np.array([0.1, 0.03, 0.01, 0.003, 0.001])
AREAS = 4 * EPSILONS**3  # |ω|
DIRECTIONS = {"across": (0.0, 1.0), "along": (1.0, 0.0), "oblique": (0.8, 0.6)}  # ξ
SLOPE = 1 - 1 / np.cosh(ALPHA**-0.5)  # Without the strip the variables separate: ∇u(0) = SLOPE ξ.


class Effect(NamedTuple):
    """What one strip does."""

    change: float  # ΔJ
    lemma: float  # What the lemma says that ΔJ is.
    distance: float  # ‖u_ε − u‖ in H¹
    gradient_integral: list[float]  # ∫_ω ∇u_ε


def linear_function(V, xi):
    f = fem.Function(V)
    f.interpolate(lambda x: xi @ x[:2])
    return f


def measure_effect(f, u, u_eps, v, in_strip, kappa):
    """Compare the minimisers without and with a strip, whose indicator function is `in_strip`."""
    # Subtracting two energies would cancel up to ten digits, so expand the squares in
    # d = u_ε − u. That is algebra alone: unlike the lemma, it does not use the PDE.
    d = fem.Function(u.function_space)
    d.x.array[:] = u_eps.x.array - u.x.array
    fidelity = d * (u - f + d / 2)
    smoothness = v * inner(grad(d), 2 * grad(u) + grad(d)) + (v - 1) * grad(u) ** 2
    overlap = integrate(in_strip * inner(grad(u_eps), grad(u)))
    return Effect(
        change=integrate(fidelity + ALPHA / 2 * smoothness),
        lemma=ALPHA * (kappa - 1) / 2 * overlap,
        distance=integrate(d**2 + grad(d) ** 2) ** 0.5,
        gradient_integral=[integrate(in_strip * derivative) for derivative in grad(u_eps)],
    )


def effects_at(epsilon):
    """Measure the effect of a strip of this size, for each κ and direction."""
    square = graded_strip(MPI.COMM_WORLD, epsilon)
    V = fem.functionspace(square, ("Lagrange", 1))
    Q = fem.functionspace(square, ("DG", 0))
    in_strip = fem.Function(Q)
    in_strip.interpolate(lambda x: (np.abs(x[0]) < epsilon) & (np.abs(x[1]) < epsilon**2))
    data = [linear_function(V, xi) for xi in DIRECTIONS.values()]

    v = fem.Function(Q)
    v.x.array[:] = 1
    uncut = minimisers(V, data, v, ALPHA)
    effects = {}
    for kappa in KAPPAS:
        v.x.array[:] = np.where(in_strip.x.array, kappa, 1)
        cut = minimisers(V, data, v, ALPHA)
        for direction, f, u, u_eps in zip(DIRECTIONS, data, uncut, cut, strict=True):
            effects[kappa, direction] = measure_effect(f, u, u_eps, v, in_strip, kappa)
    return effects


def ratios_to_theorem(effects, kappa, direction):
    """Divide the measured ΔJ by the predicted one, for each ε."""
    M = np.diag([1, 1 / kappa])
    gradient = SLOPE * np.array(DIRECTIONS[direction])
    predicted = ALPHA * (kappa - 1) / 2 * AREAS * (gradient @ M @ gradient)
    return np.array([effect.change for effect in effects]) / predicted


def exponent_of_distance(effects):
    """Fit a power of |ω| to ‖u_ε − u‖, over the last three ε."""
    distances = [effect.distance for effect in effects]
    exponent, _ = np.polyfit(np.log(AREAS[-3:]), np.log(distances[-3:]), 1)
    return exponent


def polarization_eigenvalues(along, across):
    """Return the rising eigenvalues of M, from two effects at the last ε.

    The mean of ∇u_ε over ω tends to M∇u(0), so ξ = τ and ξ = n give the two columns of M.
    """
    integrals = np.column_stack([along.gradient_integral, across.gradient_integral])
    M = integrals / (AREAS[-1] * SLOPE)
    return np.sort(np.linalg.eigvals(M).real)


series = defaultdict(list)  # For each κ and direction, the effect at each ε.
mismatch = 0.0
for epsilon in EPSILONS:
    for case, effect in effects_at(epsilon).items():
        series[case].append(effect)
        mismatch = np.maximum(mismatch, abs(effect.change / effect.lemma - 1))

report("Measured over predicted ΔJ, and the exponent of |ω| in ‖u_ε − u‖ over the last three ε")
headings = "".join(f"{epsilon:9}" for epsilon in EPSILONS)
report(f"    κ  gradient{headings}  exponent")
ratios = {}
exponents = {}
for (kappa, direction), effects in series.items():
    ratios[kappa, direction] = ratios_to_theorem(effects, kappa, direction)
    exponents[kappa, direction] = exponent_of_distance(effects)
    row = "".join(f"{ratio:9.4f}" for ratio in ratios[kappa, direction])
    report(f"{kappa:5}  {direction:8}{row}{exponents[kappa, direction]:10.3f}")

report(f"\nEigenvalues of the polarization tensor at ε = {EPSILONS[-1]}")
eigenvalues = {}
for kappa in KAPPAS:
    along = series[kappa, "along"][-1]
    across = series[kappa, "across"][-1]
    eigenvalues[kappa] = polarization_eigenvalues(along, across)
    low, high = eigenvalues[kappa]
    report(f"{kappa:5}  {low:.4f} and {high:.4f}, for 1 and {1 / kappa:g}")

report(f"\nLargest relative mismatch in the lemma's identity: {mismatch:.1e}")

assert mismatch < 1e-11
for kappa in 0.5, 0.1:  # The limit needs ε ≪ κ, which κ = 0.01 does not reach here.
    assert np.allclose(eigenvalues[kappa], [1, 1 / kappa], rtol=0.03)
    for direction in DIRECTIONS:
        errors = np.abs(ratios[kappa, direction] - 1)
        assert errors[-1] < 0.03
        assert np.all(np.diff(errors) < 0)
    assert abs(exponents[kappa, "across"] - 0.5) < 0.02
    assert abs(exponents[kappa, "oblique"] - 0.5) < 0.02
    assert exponents[kappa, "along"] > 0.5  # The estimate is only a bound.
