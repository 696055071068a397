"""The rule for `feature="particles"`: objects on a background, which may touch.

The graph cut of `outlines` finds the foreground of the `Picture`, its holes are filled, and `necks`
splits it into particles. Each of those then grows to about half of its own contrast. Dark particles
are first made bright, by inverting the intensity.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.initial_segmentation import (
    InitialSegmentation,
    margins_to_ridge,
)
from fem_strips.features.partitions.necks import ellipse_sizes, moment_integrands, split_at_necks
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.outlines import bright_basins
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.scale import Smoothed, smooth_to_scale
from fem_strips.features.partitions.weighted_statistics import (
    MIN_DIVISOR,
    NORMAL_MEDIAN_DEVIATION,
    weighted_quantile,
)
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce

# The numbers of the two phases.
BACKGROUND = 1
FOREGROUND = 2

# The width of the smoothing, as a fraction of the picture's feature size.
RELATIVE_WIDTH = 0.5
# The slope from which a step is an outline, in geometric means of the RMS slope and the noise's.
OUTLINE_SLOPE = 2.0
# An upper bound on that slope, in RMS slopes.
MAX_OUTLINE_SLOPE = 1.3
# A node is dark if it lies less than this fraction of the contrast above the background.
DARK_LEVEL = 0.3
# A hole belongs to its particle if less than this fraction of it is dark.
MAX_DARK_FRACTION = 0.1
# It also does if it is round, which means that its ellipse is less than this many times its size,
MAX_ELLIPSE_RATIO = 1.1
# and it has more than this fraction of the size of the foreground round it.
MIN_ROUND_HOLE_FRACTION = 0.02
# Detail that the smoothing removed is put back while the contrast stays this many times its noise.
SHARPENED_SIGNAL_TO_NOISE = 15.0
# At most this fraction of the detail is put back.
MAX_SHARPENING = 0.8
# A particle's contrast must be more than this many times the noise of the background.
MIN_SIGNAL_TO_NOISE = 3.7
# A particle grows to where the intensity has fallen to this fraction of its own contrast,
OUTLINE_LEVEL = 0.45
# but by no more than this many widths of the smoothing.
MAX_GROWTH = 3.0
# A gap or a particle that is smaller than a square or a cube with this side is removed. In cells.
MIN_COMPONENT_SIDE = 1.5


class _Foreground(NamedTuple):
    """The nodes that belong to any particle, and the intensities in and round them.

    Attributes:
        inside: Whether each node belongs to the foreground.
        is_hole: Whether it does so only because a hole was filled.
        background: At each node inside, the intensity of the background round its clump.
        excess: At each node inside, how far the smoothed intensity lies above that background.
        contrast: The mean of the excess.
        sharpened: The smoothed intensity, with as much detail put back as the noise allows.
    """

    inside: Bools
    is_hole: Bools
    background: Floats
    excess: Floats
    contrast: float
    sharpened: Floats


def find_particles(picture: Picture) -> InitialSegmentation:
    """Divide the nodes into particles and the connected parts of the background. Collective."""
    field = picture.field
    smoothed = smooth_to_scale(picture, RELATIVE_WIDTH)
    foreground = _find_foreground(picture, smoothed)
    intensity = foreground.sharpened
    background = foreground.background

    brightness = (intensity - background) / np.float32(foreground.contrast or 1)
    brightness[foreground.is_hole] = 1  # A hole is no seam.
    particles, height = split_at_necks(picture, foreground.inside, brightness, smoothed.width)

    background_slope = field.region_means(1 + foreground.inside, smoothed.slope)[BACKGROUND]
    noise = background_slope * smoothed.width
    is_clear = field.region_means(particles, foreground.excess) > MIN_SIGNAL_TO_NOISE * noise
    particles *= is_clear[particles]

    levels = field.region_means(particles, background + OUTLINE_LEVEL * (intensity - background))
    levels = levels.astype(np.float32)
    for _ in range(round(MAX_GROWTH * smoothed.width)):
        particles = _grow(field, particles, intensity, levels)

    # The background is class 1 here, and particle k is class k + 1.
    labels, class_of_label = field.components(1 + particles, MIN_COMPONENT_SIDE)
    particles = (class_of_label[labels] - 1).clip(0)
    phases = PhaseMap(class_of_label[1:].clip(BACKGROUND, FOREGROUND), phase_count=2)

    def margins(edges: Ints) -> Floats:
        """Place an outline at its particle's level, and a border of two in the height's valley."""
        ends = particles[edges]
        above_level = intensity[edges] - levels[ends.max(axis=1), None]
        to_outline = above_level * np.where(ends > 0, 1, -1)
        to_valley = margins_to_ridge(field, -height, edges)
        joins_particles = (ends > 0).all(axis=1)
        return np.where(joins_particles[:, None], to_valley, to_outline)

    return InitialSegmentation(labels, smoothed.u, margins, phases)


def _find_foreground(picture: Picture, smoothed: Smoothed) -> _Foreground:
    """Tell the particles from the background, though not yet from each other. Collective."""
    field = picture.field
    u = picture.intensity(smoothed.u)
    f = picture.intensity(picture.f, reference=smoothed.u)
    if _are_particles_dark(picture, smoothed, u):
        u = -u
        f = -f

    mean_slope = (smoothed.rms_slope * smoothed.noise_slope) ** 0.5
    outline_slope = min(OUTLINE_SLOPE * mean_slope, MAX_OUTLINE_SLOPE * smoothed.rms_slope)
    basins = field.watershed(smoothed.slope)
    outlined = bright_basins(picture, smoothed, basins, u, outline_slope)[basins]
    inside = _fill_holes(field, outlined, (f + u) / 2)

    background = _background_round_clumps(field, inside, basins, u, smoothed.flatness())
    excess = u - background
    contrast = field.integral(excess * inside) / (field.integral(inside) or 1)

    detail = f - u
    noise = picture.sample.quantile(np.abs(picture.sample.take(detail))) / NORMAL_MEDIAN_DEVIATION
    sharpening = min(contrast / (SHARPENED_SIGNAL_TO_NOISE * noise or 1), MAX_SHARPENING)
    sharpened = u + np.float32(sharpening) * detail
    return _Foreground(inside, inside & ~outlined, background, excess, contrast, sharpened)


def _are_particles_dark(picture: Picture, smoothed: Smoothed, intensity: Floats) -> bool:
    """Tell whether the particles are darker than the background. Collective.

    Particles are convex along most of their outline, even where they fill the picture. So the steep
    places vote by the sign of the curvature ∇·(∇u / |∇u|), which is positive round a dark spot.
    """
    field = picture.field
    sample = picture.sample
    gradient = list(field.gradient(field.smooth(intensity, smoothed.width)))
    slope = np.sqrt(sum(map(np.square, gradient))) + np.float32(1e-3 * smoothed.rms_slope)
    curvature = np.zeros(len(sample.weights))
    for axis, derivative in enumerate(gradient):
        curvature += sample.take(list(field.gradient(derivative / slope))[axis])
    squared_slope = sample.take(slope) ** 2
    votes = np.sign(curvature) * squared_slope / (squared_slope + smoothed.rms_slope**2)
    return sample.mean(votes) > 0


def _fill_holes(field: NodalField, inside: Bools, intensity: Floats) -> Bools:
    """Add to the foreground the particles' own holes, but not the gaps between them. Collective."""
    labels, phase_of_label = field.components(1 + inside)
    if BACKGROUND not in phase_of_label or FOREGROUND not in phase_of_label:
        return inside
    regions = field.region_graph(labels, [intensity])
    sizes = regions.sizes
    is_background = phase_of_label == BACKGROUND
    background = weighted_quantile(regions.means[is_background, 0], sizes[is_background])
    contrast = regions.sums[~is_background, 1].sum() / sizes[~is_background].sum() - background

    masks = [field.at_outer_boundary(), intensity < background + DARK_LEVEL * contrast]
    sums = field.region_sums(labels, chain(masks, moment_integrands(field)))
    is_enclosed = sums[:, 1] == 0
    is_bright = sums[:, 2] < MAX_DARK_FRACTION * sizes
    is_round = ellipse_sizes(sizes, sums[:, 3:], field.dimension) < MAX_ELLIPSE_RATIO * sizes

    largest_neighbour = np.zeros(len(sizes))
    np.maximum.at(largest_neighbour, regions.pairs, sizes[regions.pairs[:, ::-1]])
    is_large = sizes > MIN_ROUND_HOLE_FRACTION * largest_neighbour
    is_hole = is_enclosed & (is_bright | (is_round & is_large))
    filled: Bools = (inside | is_hole[labels]) & field.graph.present
    return filled


def _background_round_clumps(
    field: NodalField, inside: Bools, basins: Ints, intensity: Floats, flatness: Floats
) -> Floats:
    """Estimate the background's intensity round each clump of touching particles. Collective.

    It is the mean, along the clump's outline, of the flat places in the basins just outside.

    Returns:
        For each node, the estimate for its clump. Outside the clumps it is 0.
    """
    _, weights, integrals = field.region_sums(basins, [flatness, flatness * intensity]).T
    basin_levels = integrals / weights.clip(MIN_DIVISOR)
    clumps, _ = field.components(inside)
    edges = field.edges_leaving(inside)
    inner, outer = edges[field.graph.are_owned(edges)].T

    own_counts = np.bincount(clumps[inner], minlength=field.label_count(clumps))
    own_totals = np.bincount(clumps[inner], basin_levels[basins[outer]], field.label_count(clumps))
    counts, totals = allreduce(field.graph.comm, np.array([own_counts, own_totals], float))
    background: Floats = (totals / counts.clip(1)).astype(np.float32)[clumps]
    return background


def _grow(field: NodalField, particles: Ints, intensity: Floats, levels: Floats) -> Ints:
    """Grow each particle by one edge, into background that is above its own level. Collective."""
    inner, outer = field.edges_leaving(particles > 0).T
    is_taken = intensity[outer] > levels[particles[inner]]
    grown = particles.copy()
    np.maximum.at(grown, outer[is_taken], particles[inner[is_taken]])
    field.graph.reduce_copies(grown, np.maximum)
    return grown
