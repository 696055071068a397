"""The noise and the contrast of a field, and the α that suits them."""

import math
from dataclasses import replace

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.method.options import THIN_LINES, Options
from fem_strips.method.parameters import Parameters, complete_parameters
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.statistics import extremes, quantiles

# On a pixel grid, white noise of deviation 1 gives these lower quartiles: to |g − local mean of g|,
# where g is the local mean of f, and to |∇f|. Edges and texture rarely fill three quarters of a
# picture. Fine patterns inflate the first and ramps the second, so the smaller estimate counts.
DETAIL_QUARTILE, GRADIENT_QUARTILE = {2: 0.0643, 3: 0.0581}, {2: 0.7585, 3: 0.781}  # By dimension.
# The same noise widens the range of g, less its outer thousandths, by about this much,
# and its whole range by twice that.
NOISE_RANGE = {2: 2.7, 3: 1.9}
# α / h² is LEAST_ALPHA × (1 + NOISE_SMOOTHING × (noise / contrast)²), tuned on noisy phantoms.
LEAST_ALPHA, NOISE_SMOOTHING, MOST_ALPHA = 4.0, 65.0, 128.0
# In space the factor is (NOISE_IN_SPACE × noise / contrast)^(4/3), and at least 1. A scan that is
# noisy and soft gets more, if its steepest slope needs over SHARP cells to span the contrast.
NOISE_IN_SPACE, NOISY, SHARP, MOST_FOR_SOFTNESS = 4.0, 0.01, 3.6, 8.0


@phase("ridges")
def calibrated(
    smoother: Smoother,
    values: Floats,
    channels: list[Channel],
    given: Options,
    cells: Cells,
    span: float,
    most_contrast: float,
) -> Parameters:
    """All but the threshold, for the `channels` just loaded from `values`. Collective."""
    comm, owned, cell_size = smoother.comm, len(channels[0].load), cells.typical_size
    nodes, known = _where(smoother.touches_data[:owned]), _where(smoother.known)
    noise, contrast, d = 0.0, 0.0, cells.dimension
    for f, channel in zip(values, channels, strict=True):
        detail = smoother.local_mean(channel.u)
        np.abs(np.subtract(detail, channel.u, out=detail), out=detail)
        if cells.scale is None:
            areas, detail = None, detail[nodes]
        else:  # By area, since most cells of an adapted mesh lie on the fronts.
            areas = np.ceil((1000 * cells.size[known] / extremes(comm, cells.size)[1]) ** d)
            areas = areas.astype(np.int64)
            detail = detail[smoother.midpoints.corners[known]].ravel()
        each = None if areas is None else areas.repeat(cells.corners.shape[1])
        deviation = quantiles(comm, detail, 0.25, counts=each)[0] / DETAIL_QUARTILE[d]
        if smoother.data_space is smoother.space:
            slopes = gradient_norm_on(smoother.midpoints, [f])[known]
            slopes *= cells.scale_at(known)
            jump = quantiles(comm, slopes, 0.25, counts=areas)[0] * cell_size
            deviation = min(deviation, jump / GRADIENT_QUARTILE[d])
        least, low, high, most = quantiles(comm, channel.u[nodes], 0, 0.001, 0.999, 1)
        spread = high - low - NOISE_RANGE[d] * deviation
        if spread <= max(10 * deviation, 1e-9 * span):  # Small objects may be all there is.
            spread = max(spread, most - least - 2 * NOISE_RANGE[d] * deviation)
        noise, contrast = max(noise, deviation), max(contrast, min(spread, most_contrast))
    contrast *= contrast > 1e-9 * span
    ratio = noise / max(contrast, noise) if noise > 1e-9 * span else 0.0
    factor = 1 + NOISE_SMOOTHING * ratio**2
    if d == 3:
        factor = max(NOISE_IN_SPACE * ratio, 1) ** (4 / 3)
        if ratio > NOISY:
            slopes = gradient_norm_on(smoother.midpoints, [channel.u for channel in channels])[
                known
            ]
            rise = contrast / extremes(comm, slopes * cells.scale_at(known))[1] / cell_size
            factor = max(factor, min((rise / SHARP) ** 2, MOST_FOR_SOFTNESS))
    stiffness = min(LEAST_ALPHA * factor, MOST_ALPHA)
    # Powers of two, so that similar images share one multigrid hierarchy.
    options: Options = {"alpha": 2.0 ** round(math.log2(stiffness)) * cell_size**2}
    if given.get("feature") in THIN_LINES:  # There α sets the range of widths, whatever the noise.
        options = {}
    return replace(
        complete_parameters(options | given, cell_size, span, d), noise=noise, contrast=contrast
    )


def _where(marks: Bools) -> slice | Ints:
    """An index that copies nothing if it can."""
    return slice(len(marks)) if marks.all() else np.flatnonzero(marks)
