"""The coefficients of Chebyshev iteration, which is the smoother of the matrix-free cycle.

The iteration is preconditioned by a diagonal matrix D. Bounds on the eigenvalues of D⁻¹A follow
from the element matrices of the `Stencil`, so none has to be estimated on the grid. The steps
themselves are taken in `pixel_sweeps` and `voxel_sweeps`.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.fem.operators.stencil import Stencil, element_matrix
from fem_strips.runtime.arrays import Floats

# The most steps in one sweep. The margin round a rank's pixels must be one wider than this.
MAX_STEPS = 15
# More steps than these pay only if they save the second iteration of CG.
MAX_USUAL_STEPS = 12
# The steps of a sweep, over the square root of the condition number. Steps cost less than
# iterations of CG, which stream their vectors from memory, and with this many steps two or three
# iterations are enough.
STEPS_PER_ROOT_OF_CONDITION = 1.75
# A sweep that leaves this fraction of the error ends a solve in one iteration of CG.
NEGLIGIBLE_ERROR = 4e-5
# Two sweeps that leave this fraction of the error do so too, even from a guess as poor as f itself.
NEGLIGIBLE_CYCLE_ERROR = 2e-6
# A sweep of n steps damps the eigenvalues down to 1 / (this × n²). The coarse level takes the rest.
DAMPED_RANGE_PER_SQUARED_STEP = 1.5
# This is added to the diagonal D, so that it can be inverted where χ is 0.
DIAGONAL_FLOOR = 1e-30


class Sweep(NamedTuple):
    """A fixed number of Chebyshev steps for A x = r. Step k is

        x ← x + momenta[k] (x − the previous x) + step_sizes[k] D⁻¹ (r − A x).

    Each cell adds χ (`mass_bound` + v `stiffness_bound`) to the diagonal D at its corners.
    """

    momenta: Floats
    step_sizes: Floats
    mass_bound: float  # The greatest eigenvalue of the element mass matrix.
    stiffness_bound: float  # The greatest eigenvalue of the element stiffness matrix.
    solves_alone: bool  # Whether it needs no coarse level and no second sweep.


def chebyshev_sweep(
    stencil: Stencil, extremes_of_v: tuple[float, ...], has_default_tolerance: bool
) -> Sweep:
    """Choose a sweep for the stencil's element matrices, and for any v between these extremes.

    If the solver `has_default_tolerance`, the sweep is made long enough to meet that in one
    iteration of CG, where this is possible.
    """
    M = element_matrix(stencil.M)
    K = element_matrix(stencil.K)
    # With these in D, no eigenvalue of D⁻¹A exceeds 1.
    mass_bound = float(np.linalg.eigvalsh(M)[-1])
    stiffness_bound = float(np.linalg.eigvalsh(K)[-1])

    def condition_for(v: float) -> float:
        least_eigenvalue: float = np.linalg.eigvalsh(M + v * K)[0]
        return (mass_bound + v * stiffness_bound) / least_eigenvalue

    condition = max(condition_for(v) for v in extremes_of_v)

    steps_alone = _steps_to_leave(NEGLIGIBLE_ERROR, condition)
    steps_for_one_cycle = _steps_to_leave(math.sqrt(NEGLIGIBLE_CYCLE_ERROR), condition)
    solves_alone = steps_alone <= MAX_USUAL_STEPS
    if solves_alone:
        steps = steps_alone
    elif has_default_tolerance and steps_for_one_cycle <= MAX_STEPS:
        steps = steps_for_one_cycle
    else:
        steps = min(round(STEPS_PER_ROOT_OF_CONDITION * math.sqrt(condition)), MAX_USUAL_STEPS)

    least_damped = 1 / min(condition, DAMPED_RANGE_PER_SQUARED_STEP * steps**2)
    momenta, step_sizes = _coefficients(steps, least_damped)
    return Sweep(momenta, step_sizes, mass_bound, stiffness_bound, solves_alone)


def _steps_to_leave(error: float, condition: float) -> int:
    """Return the number of steps after which at most this fraction of the `error` is left."""
    rate = 2 * math.atanh(condition**-0.5)  # n steps leave 1 / cosh(n × rate).
    return math.ceil(math.acosh(1 / error) / rate)


def _coefficients(steps: int, least: float) -> tuple[Floats, Floats]:
    """Return the momenta and step sizes that best damp the eigenvalues from `least` to 1.

    They follow from the three-term recurrence of the Chebyshev polynomials, and are rounded to
    single precision.
    """
    centre = (1 + least) / 2
    radius = (1 - least) / 2
    momenta = [0.0]
    step_sizes = [1 / centre]
    rho = radius / centre
    for _ in range(steps - 1):
        previous_rho = rho
        rho = 1 / (2 * centre / radius - previous_rho)
        momenta.append(rho * previous_rho)
        step_sizes.append(2 * rho / radius)
    return np.array(momenta, np.float32), np.array(step_sizes, np.float32)
