"""Scale selection: the data of a `Picture` are smoothed in proportion to the size of their parts.

That size is estimated as the standard deviation of u over its mean slope. Noise makes it come out
too small, so smoothing and estimating take turns until the width has settled.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.sample import Sample
from fem_strips.runtime.arrays import Floats

# The least standard deviation of the smoothing kernel, in cells.
MIN_WIDTH = 1.2
# The greatest standard deviation of the smoothing kernel, in cells.
MAX_WIDTH = 16.0
# The width has settled if it would grow by less than this factor.
MIN_WIDTH_GROWTH = 1.1
# The width grows at most this many times.
MAX_ROUNDS = 4
# Widths are rounded up to so many steps in a factor of two, so rounding errors do not change them.
WIDTHS_PER_OCTAVE = 8
# Even in a clean picture, the slope of the noise counts as this fraction of the RMS slope.
MIN_NOISE_SLOPE = 0.05
# The degree of the polynomial trend that does not count towards the standard deviation of u.
TREND_DEGREE = 2


class Smoothed(NamedTuple):
    """Smoothed data, with the statistics that the rules measure their thresholds by.

    Attributes:
        u: The (channels, nodes) smoothed data.
        slope: |∇u| at each node.
        width: The standard deviation of the smoothing kernel.
        deviation: The standard deviation of u, without the trend of uneven illumination.
        rms_slope: The root mean square of the slope.
        noise_slope: The slope that noise and texture typically give.
    """

    u: Floats
    slope: Floats
    width: float
    deviation: float
    rms_slope: float
    noise_slope: float

    @classmethod
    def of(cls, sample: Sample, u: Floats, width: float) -> "Smoothed":
        """Take the statistics of data u that have been smoothed to this width. Collective."""
        slope = sample.field.slope(u)
        sampled_slope = sample.take(slope)
        detrended = sample.detrend(sample.take(u), TREND_DEGREE)
        # Both will be divisors.
        deviation = max(sample.mean(np.square(detrended).sum(axis=0)) ** 0.5, 1e-6)
        rms_slope = max(sample.mean(sampled_slope**2) ** 0.5, 1e-6)
        noise_slope = estimate_noise_slope(sample, sampled_slope)
        return cls(u, slope, width, deviation, rms_slope, noise_slope)

    @property
    def feature_size(self) -> float:
        """The distance over which u typically changes by its standard deviation."""
        return self.deviation / self.rms_slope

    def flatness(self) -> Floats:
        """Return a weight for each node, which is 1 where u is flat and falls to 0 on a border."""
        flatness: Floats = 1 / (1 + np.square(self.slope / self.noise_slope))
        return flatness


def estimate_noise_slope(sample: Sample, sampled_slope: Floats) -> float:
    """Estimate the slope of noise and texture by the median slope. The result is positive."""
    rms_slope: float = sample.mean(sampled_slope**2) ** 0.5
    return max(sample.quantile(sampled_slope), MIN_NOISE_SLOPE * rms_slope, 1e-9)


def smooth_to_scale(picture: Picture, relative_width: float) -> Smoothed:
    """Smooth the data until the width is `relative_width` times their feature size. Collective.

    The feature size is the distance over which the smoothed data change by their standard
    deviation. A clean picture, whose slopes all lie on its borders, is smoothed less than that.
    """
    field = picture.field
    sample = picture.sample
    smoothed = Smoothed.of(sample, field.smooth(picture.f, MIN_WIDTH, solves=2), MIN_WIDTH)
    for _ in range(MAX_ROUNDS):
        roughness = (smoothed.noise_slope / smoothed.rms_slope) ** 0.5
        width = min(relative_width * smoothed.feature_size * roughness, MAX_WIDTH)
        if width < MIN_WIDTH_GROWTH * smoothed.width:
            break
        width = 2 ** (np.ceil(WIDTHS_PER_OCTAVE * np.log2(width)) / WIDTHS_PER_OCTAVE)
        added_width = (width**2 - smoothed.width**2) ** 0.5  # The variances of kernels add up.
        smoothed = Smoothed.of(sample, field.smooth(smoothed.u, added_width), float(width))
    return smoothed
