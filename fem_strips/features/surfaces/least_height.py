"""How high a ridge in space must be, so that neither noise nor shading reaches it."""

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.method.parameters import Parameters
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import quantiles

# White noise of deviation 1, smoothed twice with α = h², leaves each slope this deviation, times h.
NOISE_SLOPE = 0.041
DEVIATIONS = 6.0  # A ridge must rise above so many of those.
# Noise of any grain puts the lowest tenth of |∇u| below the first number of deviations, and six
# tenths below 1.72. The calm part is taken for noise as far as it comes near that.
CALM_AT, LIKE_NOISE = 0.76, ((1.3, 1.55, 1.8, 1.95), (0, 1, 1, 0))
# It is mostly heeded, too, if the steepest edge is so many deviations high that it can spare them.
TO_SPARE = (7.5, 10.0), (0, 0.75)
# No step below the first share of the contrast counts. Where the calm part is no noise, as in a
# foam, every one above the second does.
FAINTEST, BOLD = 0.08, 0.2
FAINTEST_IN_A_SCAN = 0.02  # For a step far above the noise, as of soft tissue beside bone and air.


def least_height(cells: Cells, p: Parameters, gradient: Floats, length: float) -> float:
    """From |∇u| on the known cells, where u is smoothed twice over this `length`. Collective."""
    if not p.contrast:
        return np.inf
    white = NOISE_SLOPE * (p.noise or 0) * p.cell_size**1.5 / length**2.5
    # Padding is flatter than any noise.
    calm, usual, steepest = quantiles(cells.comm, gradient[gradient >= white / 10], 0.1, 0.6, 1)
    deviation, full_step = calm / CALM_AT, p.contrast / (4 * length)
    bold = BOLD * min(full_step, steepest)  # In a soft scan, no step is as steep as it is high.
    as_noise = float(np.interp(usual / (deviation or 1), *LIKE_NOISE))
    as_noise = max(as_noise, float(np.interp(steepest / (deviation or 1), *TO_SPARE)))
    least = min(DEVIATIONS * deviation, max(bold, as_noise * DEVIATIONS * deviation))
    faintest = FAINTEST
    if cells.voxel is not None and p.noise:
        faintest = float(np.clip(DEVIATIONS * p.noise / p.contrast, FAINTEST_IN_A_SCAN, FAINTEST))
    return max(least, faintest * full_step, DEVIATIONS * white)
