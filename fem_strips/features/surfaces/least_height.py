"""How high a ridge in space must be, so that neither noise nor shading reaches it.

The noise in |∇u| is estimated twice: from the noise of f as if it were white, and from the calmest
cells. Only the second sees a noise with a grain, but it may also mistake a fine structure for one.
"""

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.method.parameters import Parameters
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import quantiles

# White noise with a standard deviation of 1, smoothed twice with α = h², leaves this standard
# deviation in each component of h∇u.
WHITE_NOISE_SLOPE = 0.041
# A ridge must rise above so many standard deviations of such a component.
# Fitted by benchmarks/tune.py.
MIN_HEIGHT_IN_DEVIATIONS = 6.0

# In noise of any grain, |∇u| has Maxwell's distribution. Its quantile 0.1 is so many standard
# deviations, and its quantile 0.6 is 1.72.
CALM_QUANTILE_IN_DEVIATIONS = 0.76
# The calm cells count as noise if the quantile 0.6 lies between the two inner values, and not at
# all beyond the outer ones. Fitted by benchmarks/tune.py.
NOISE_LIKE_QUANTILES = (1.3, 1.55, 1.8, 1.95)
# They also count as noise if that costs little, which is as the steepest edge rises from the first
# number of standard deviations to the second. Fitted by benchmarks/tune.py.
AMPLE_HEIGHTS = (7.5, 10.0)
# How far they count then. Fitted by benchmarks/tune.py.
AMPLE_TRUST = 0.75

# Where the calm cells are no noise, as in a foam, every step above this fraction of the contrast
# counts. Fitted by benchmarks/tune.py.
CERTAIN_STEP = 0.2
# No step below this fraction of the contrast counts. Fitted by benchmarks/tune.py.
MIN_STEP = 0.08
# In a scan this fraction will do for a step far above the noise, as of soft tissue beside bone.
# Fitted by benchmarks/tune.py.
MIN_STEP_IN_CLEAN_SCAN = 0.02


def least_height(
    cells: Cells, parameters: Parameters, gradient: Floats, smoothing_length: float
) -> float:
    """Return the |∇u| at which a ridge has the salience 1. Collective.

    Args:
        cells: This rank's cells.
        parameters: The parameters of the run, with the noise and the contrast of f.
        gradient: |∇u| on those cells that have data.
        smoothing_length: The length over which f has been smoothed twice, to give u.
    """
    contrast = parameters.contrast
    if not contrast:
        return np.inf
    noise = parameters.noise or 0
    white_deviation = WHITE_NOISE_SLOPE * noise * parameters.cell_size**1.5 / smoothing_length**2.5
    full_step_height = contrast / (4 * smoothing_length)

    min_step = MIN_STEP
    if cells.voxel is not None and noise:
        clear_of_noise = MIN_HEIGHT_IN_DEVIATIONS * noise / contrast
        min_step = min(max(clear_of_noise, MIN_STEP_IN_CLEAN_SCAN), MIN_STEP)

    is_padding = gradient < white_deviation / 10  # It is flatter than any noise.
    above_white_noise: float = MIN_HEIGHT_IN_DEVIATIONS * white_deviation
    above_calm_cells = _height_above_calm_cells(cells, gradient[~is_padding], full_step_height)
    return max(above_white_noise, above_calm_cells, min_step * full_step_height)


def _height_above_calm_cells(cells: Cells, gradient: Floats, full_step_height: float) -> float:
    """Return the height that clears the calmest cells, as far as they are noise. Collective."""
    calm, usual, steepest = quantiles(cells.comm, gradient, 0.1, 0.6, 1)
    if not calm:
        return 0.0
    deviation = calm / CALM_QUANTILE_IN_DEVIATIONS
    trust_by_shape = np.interp(usual / deviation, NOISE_LIKE_QUANTILES, (0, 1, 1, 0))
    trust_by_height = np.interp(steepest / deviation, AMPLE_HEIGHTS, (0, AMPLE_TRUST))
    trust = float(max(trust_by_shape, trust_by_height))

    above_noise = MIN_HEIGHT_IN_DEVIATIONS * deviation
    # In a soft scan, no step is as steep as it is high.
    certain_height = CERTAIN_STEP * min(full_step_height, steepest)
    return min(above_noise, max(certain_height, trust * above_noise))
