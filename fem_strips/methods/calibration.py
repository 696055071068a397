"""The noise and the contrast of a field, and the α that suits them."""

import math
from dataclasses import replace

import numpy as np

from fem_strips.costs import phase
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.model.options import Options, Parameters, complete
from fem_strips.parallel import quantiles

# With g the local mean of f, white noise of deviation 1 gives |g − local mean of g| this lower
# quartile on a pixel grid. Edges and texture rarely fill three quarters of a picture.
NOISE_QUARTILE = 0.2018 * 0.3186
# The same noise widens the range of g, less its outer thousandths, by about this much.
NOISE_RANGE = 2.7
# α / h² is 1 + this × (noise / contrast)^1.5. Tuned on noisy phantoms.
NOISE_SMOOTHING = 50.0
MOST_SMOOTHING = 32.0


@phase("ridges")
def calibrated(
    smoother: Smoother, channels: list[Channel], given: Options, cell_size: float, span: float
) -> Parameters:
    """The parameters for freshly loaded `channels`, but for the threshold. Collective."""
    nodes = np.flatnonzero(smoother.touches_data()[: len(channels[0].load)])
    noise = contrast = 0.0
    for channel in channels:
        detail = np.abs(channel.u - smoother.local_mean(channel.u))[nodes]
        deviation = quantiles(smoother.comm, detail, 0.25)[0] / NOISE_QUARTILE
        low, high = quantiles(smoother.comm, channel.u[nodes], 0.001, 0.999)
        noise, contrast = max(noise, deviation), max(contrast, high - low - NOISE_RANGE * deviation)
    ratio = noise / max(contrast, noise) if noise > 1e-9 * span else 0.0
    stiffness = min(1 + NOISE_SMOOTHING * ratio**1.5, MOST_SMOOTHING)
    # Powers of two, so that similar images share one multigrid hierarchy.
    options: Options = {"alpha": 2.0 ** round(math.log2(stiffness)) * cell_size**2}
    return replace(complete(options | given, cell_size, span), noise=noise, contrast=contrast)
