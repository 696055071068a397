"""Whether the particles of a picture are darker or brighter than their background.

Particles are convex along most of their outline, so the steep places vote by their curvature. That
fails in a dense packing, whose pores the blur rounds off. Such a packing is known by the round
parts into which its supposed background falls.
"""

import numpy as np

from fem_strips.features.partitions.ellipses import ellipse_sizes, moment_integrands
from fem_strips.features.partitions.morphology import distance_transform
from fem_strips.features.partitions.necks import basins_of_distance
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.scale import Smoothed
from fem_strips.runtime.arrays import Bools, Floats

# A place is steep from this many times the RMS slope on, which noise alone hardly ever reaches.
STEEP_SLOPE = 2.0
# A part is round if its ellipse is larger than itself by less than this fraction for each dimension
# of its outline. A hexagon has 0.008, and a square 0.047.
MAX_ELLIPSE_EXCESS = 0.025
# A packing has at least this fraction of its volume in round parts. The frame cuts many others.
MIN_ROUND_FRACTION = 0.25


def are_particles_dark(picture: Picture, smoothed: Smoothed, f: Floats, u: Floats) -> bool:
    """Tell whether the particles are darker than the background. Collective.

    Args:
        picture: The data.
        smoothed: The smoothed data.
        f: The data as one channel.
        u: The smoothed data as one channel.
    """
    field = picture.field
    sample = picture.sample
    squared_slope = sample.take(smoothed.slope) ** 2
    steepness = squared_slope**2 / (squared_slope**2 + (STEEP_SLOPE * smoothed.rms_slope) ** 4)
    votes = steepness * np.sign(_sampled_curvature(picture, smoothed, u))
    are_dark = sample.mean(votes) > 0

    # Steep places lie halfway between the two sides. Some detail keeps narrow pores open.
    sharpened = (f + u) / 2
    threshold = sample.mean(steepness * sample.take(sharpened)) / (sample.mean(steepness) or 1)
    is_particle = (sharpened < threshold) == are_dark
    if sample.mean(sample.take(is_particle)) > 0.5:
        return are_dark
    width = smoothed.width
    round_background = _round_fraction(field, ~is_particle, width)
    if round_background < MIN_ROUND_FRACTION:
        return are_dark
    if round_background < _round_fraction(field, is_particle, width):
        return are_dark
    return not are_dark


def _sampled_curvature(picture: Picture, smoothed: Smoothed, u: Floats) -> Floats:
    """Sample the curvature ∇·(∇u / |∇u|), which is positive round a dark spot. Collective."""
    field = picture.field
    sample = picture.sample
    slope = smoothed.slope + np.float32(1e-3 * smoothed.rms_slope)
    curvature = np.zeros(len(sample.weights))
    for axis, derivative in enumerate(field.gradient(u)):
        curvature += sample.take(list(field.gradient(derivative / slope))[axis])
    return curvature


def _round_fraction(field: NodalField, inside: Bools, width: float) -> float:
    """Cut a set of nodes at its necks, and return the fraction of it in round parts. Collective."""
    inside = inside & field.graph.present
    parts = basins_of_distance(field, inside, distance_transform(field, inside), width)
    rows, sums = field.spread_sums(parts.labels, moment_integrands(field))
    sizes = sums[:, 0]
    moments = sums[:, 1:]
    max_ratio = 1 + MAX_ELLIPSE_EXCESS * (field.dimension - 1)
    is_round = ellipse_sizes(sizes, moments, field.dimension) < max_ratio * sizes
    return rows.total(sizes * is_round) / (rows.total(sizes) or 1)
