"""The nodes that belong to any bright particle, before `necks` tells the particles apart.

The graph cut of `outlines` finds them roughly. Their outline then moves to a level between the
local means of its two sides, so that a dim particle is measured like a bright one.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.bins import LocalMeans
from fem_strips.features.partitions.holes import fill_holes
from fem_strips.features.partitions.morphology import watershed
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.outlines import bright_basins
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.scale import MIN_NOISE_SLOPE, Smoothed
from fem_strips.features.partitions.weighted_statistics import (
    NORMAL_MEDIAN_DEVIATION,
    robust_deviation,
)
from fem_strips.runtime.arrays import Bools, Floats

# The slope from which a step is an outline, in geometric means of the RMS slope and the noise's.
# Fitted by benchmarks/tune.py.
OUTLINE_SLOPE = 1.7
# That slope is at most this many RMS slopes, since in a dense packing the detail is no noise.
MAX_OUTLINE_SLOPE = 1.3
# The local means are taken over this many widths of the smoothing. Fitted by benchmarks/tune.py.
LOCAL_WIDTH = 5.0
# Detail that the smoothing removed is put back while the contrast stays this many times its noise.
# Fitted by benchmarks/tune.py.
SHARPENED_SIGNAL_TO_NOISE = 15.0
# The outline lies at this fraction of the local contrast. People draw theirs a little further out,
# but with a lower level a particle would grow with its blur.
OUTLINE_LEVEL = 0.48
# The brightness is compressed until it varies within the particles by at most this fraction.
# Fitted by benchmarks/tune.py.
MAX_INNER_VARIATION = 0.1
# Compressing lowers the outline towards the background. So a variation of this many of the
# background's standard deviations is allowed as well.
# Fitted by benchmarks/tune.py.
BACKGROUND_CLEARANCE = 4.0
# The outline moves by at most this many widths of the smoothing, beyond which a step is flat.
MAX_MOVE = 3.0
# A local contrast is raised to this before it divides. The data have the standard deviation 1.
MIN_CONTRAST = 1e-4


class Foreground(NamedTuple):
    """The nodes that belong to any particle, and the intensities in and round them.

    Attributes:
        inside: Whether each node belongs to the foreground.
        excess: How far the intensity at each node lies above that of the background nearby.
        brightness: The excess as a fraction of that of the foreground nearby, with the variation
            within the particles compressed.
    """

    inside: Bools
    excess: Floats
    brightness: Floats

    @classmethod
    def of_mask(cls, inside: Bools) -> "Foreground":
        """Make the foreground of a picture that is 1 on the marked nodes and 0 elsewhere."""
        intensity = inside.astype(np.float32)
        return cls(inside, excess=intensity, brightness=intensity)


def find_foreground(picture: Picture, smoothed: Smoothed, f: Floats, u: Floats) -> Foreground:
    """Tell bright particles from the background, though not yet from each other. Collective.

    Args:
        picture: The data.
        smoothed: The smoothed data.
        f: The data as one channel, in which the particles are bright.
        u: The smoothed data, likewise.
    """
    field = picture.field
    detail = f - u
    noise = picture.sample.quantile(np.abs(picture.sample.take(detail))) / NORMAL_MEDIAN_DEVIATION
    basins = watershed(field, smoothed.slope)
    outline_slope = _outline_slope(smoothed, noise)
    outlined = bright_basins(picture, smoothed, basins, u, outline_slope)

    local_means = LocalMeans(field, LOCAL_WIDTH * smoothed.width)
    coordinates = field.coordinates()
    background = local_means.of(u, ~outlined * smoothed.flatness(), coordinates)
    contrast = local_means.of(u, outlined, coordinates) - background
    del coordinates  # The later steps need their memory.
    mean_contrast = field.integral(contrast * outlined) / (field.integral(outlined) or 1)
    sharpening = np.clip(mean_contrast / (SHARPENED_SIGNAL_TO_NOISE * noise or 1), 0, 1)
    excess = u - background
    contrast = contrast.clip(MIN_CONTRAST)
    brightness = (excess + np.float32(sharpening) * detail) / contrast
    exponent = _compressing_exponent(picture, smoothed, outlined, excess / contrast)
    brightness = np.copysign(np.abs(brightness) ** exponent, brightness)

    inside = _move_to_level(field, outlined, brightness > OUTLINE_LEVEL, smoothed.width)
    filled = fill_holes(field, inside, (f + u) / 2)
    brightness[filled & ~inside] = 1  # Or `necks` would take a filled hole for a dark seam.
    return Foreground(filled, excess, brightness)


def _outline_slope(smoothed: Smoothed, noise: float) -> float:
    """Choose the slope from which a step counts as an outline.

    The `noise` is that of the detail which the smoothing removed. Unlike the median slope, it is
    not raised by the glow between crowded particles.
    """
    noise_slope = max(noise / smoothed.width**2, MIN_NOISE_SLOPE * smoothed.rms_slope)
    mean_slope: float = (smoothed.rms_slope * noise_slope) ** 0.5
    return min(OUTLINE_SLOPE * mean_slope, MAX_OUTLINE_SLOPE * smoothed.rms_slope)


def _compressing_exponent(
    picture: Picture, smoothed: Smoothed, inside: Bools, brightness: Floats
) -> float:
    """Return the power of the brightness that leaves the particles' insides even. Collective.

    A gamma curve multiplies the relative variation within the particles by its exponent, so this
    power undoes it. Otherwise their dim parts would fall below the level of the outline. The power
    is 1 for particles that are even already.
    """
    sample = picture.sample
    values = sample.take(brightness)
    is_inside = sample.take(inside) > 0
    flatness = (1 + np.square(sample.take(smoothed.slope) / smoothed.rms_slope)) ** -2
    weights = sample.weights * flatness
    variation = robust_deviation(values, weights * is_inside)
    clearance = BACKGROUND_CLEARANCE * robust_deviation(values, weights * ~is_inside)
    allowed = math.hypot(MAX_INNER_VARIATION, clearance)
    return allowed / max(variation, allowed)


def _move_to_level(field: NodalField, inside: Bools, is_above_level: Bools, width: float) -> Bools:
    """Move the outline of a set of nodes towards that of the nodes above a level. Collective."""
    steps = round(MAX_MOVE * width)
    if field.mean(inside) > 0.5:
        # The pores of a dense packing may be too small for basins of their own, and must be opened.
        inside = inside & is_above_level
    else:
        for _ in range(steps):
            inside = inside & (is_above_level | ~field.dilate(~inside, 1))
    for _ in range(steps):
        inside = inside | (is_above_level & field.dilate(inside, 1))
    return inside
