"""The rule for `feature="particles"`: objects on a background, which may touch.

`polarity` tells whether the particles of the `Picture` are dark or bright, `foreground` finds them
all together, and `necks` splits them. A mask or a label image already has its foreground, which is
kept node for node.
"""

import numpy as np

from fem_strips.features.partitions.foreground import OUTLINE_LEVEL, Foreground, find_foreground
from fem_strips.features.partitions.initial_segmentation import (
    InitialSegmentation,
    margins_to_ridge,
)
from fem_strips.features.partitions.instances import find_instances
from fem_strips.features.partitions.necks import remove_debris, split_at_necks
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.polarity import are_particles_dark
from fem_strips.features.partitions.scale import Smoothed, smooth_to_scale
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.statistics import extremes

# The numbers of the two phases.
BACKGROUND = 1
FOREGROUND = 2

# The width of the smoothing, as a fraction of the picture's feature size.
# Fitted by benchmarks/tune.py.
RELATIVE_WIDTH = 0.4
# A particle's contrast must be more than this many times the noise, which noise itself hardly is.
MIN_SIGNAL_TO_NOISE = 4.5
# This fraction of the greatest contrast is enough, since a dense packing passes for noise.
AMPLE_CONTRAST = 0.5
# Plateaus are the particles themselves if they have this many values for each part between necks.
# With fewer, the values stand for kinds of particles.
MIN_VALUES_PER_PART = 0.7


def find_particles(picture: Picture) -> InitialSegmentation:
    """Divide the nodes into particles and the connected parts of the background. Collective."""
    field = picture.field
    smoothed = smooth_to_scale(picture, RELATIVE_WIDTH)
    u = picture.intensity(smoothed.u)
    f = picture.intensity(picture.f, reference=smoothed.u)

    low, high = extremes(field.graph.comm, f[field.is_counted])
    is_mask = not field.integral((f > low) & (f < high))
    instances = None if is_mask else find_instances(field, f)
    if instances is not None:
        return _particles_of_instances(picture, smoothed, instances)

    are_dark = are_particles_dark(picture, smoothed, f, u)
    if is_mask:
        inside = f == (low if are_dark else high)
        return _without_margins(field, smoothed, _split_mask(picture, smoothed, inside))
    if are_dark:
        f = -f
        u = -u
    return _particles_of_intensities(picture, smoothed, find_foreground(picture, smoothed, f, u))


def _particles_of_intensities(
    picture: Picture, smoothed: Smoothed, foreground: Foreground
) -> InitialSegmentation:
    """Split the foreground into particles, and drop what is only noise or debris. Collective."""
    field = picture.field
    particles, height = split_at_necks(picture, foreground, smoothed.width)

    parts = field.spread_sums(particles, [foreground.excess])
    contrasts = parts.means[:, 0]
    _, max_contrast = extremes(field.graph.comm, contrasts)
    noise = smoothed.noise_slope * smoothed.width
    min_contrast = min(MIN_SIGNAL_TO_NOISE * noise, AMPLE_CONTRAST * max_contrast)
    is_clear = parts.rows.at(contrasts > min_contrast, particles)
    particles = remove_debris(picture, particles * is_clear, foreground.excess)
    labels, phases = _connected_regions(field, particles)

    def margins(edges: Ints) -> Floats:
        """Place an outline at its level, and a border of two particles in the height's valley."""
        is_inside = phases.at(labels[edges]) == FOREGROUND
        above_level = foreground.brightness[edges] - OUTLINE_LEVEL
        to_outline = np.where(is_inside, above_level, -above_level)
        to_valley = margins_to_ridge(field, -height, edges)
        return np.where(is_inside.all(axis=1, keepdims=True), to_valley, to_outline)

    return InitialSegmentation(labels, smoothed.u, margins, phases)


def _particles_of_instances(
    picture: Picture, smoothed: Smoothed, instances: Ints
) -> InitialSegmentation:
    """Make a particle of each label, unless too many particles share their labels. Collective."""
    field = picture.field
    parts = _split_mask(picture, smoothed, instances > 0)
    are_labels = _count_used(field, instances) >= MIN_VALUES_PER_PART * _count_used(field, parts)
    return _without_margins(field, smoothed, instances if are_labels else parts)


def _count_used(field: NodalField, labels: Ints) -> float:
    """Count the labels from 1 on that some node has. Collective."""
    regions = field.spread_sums(labels)
    return regions.rows.total(regions.sizes > 0)


def _split_mask(picture: Picture, smoothed: Smoothed, inside: Bools) -> Ints:
    """Give each node of a mask a particle, and all others 0. Collective."""
    foreground = Foreground.of_mask(inside & picture.field.graph.present)
    parts = split_at_necks(picture, foreground, smoothed.width)
    return remove_debris(picture, parts.labels, foreground.excess)  # In a mask, nothing is faint.


def _without_margins(field: NodalField, smoothed: Smoothed, particles: Ints) -> InitialSegmentation:
    """Keep particles exactly as they are, with borders halfway between the nodes. Collective."""
    labels, phases = _connected_regions(field, particles)
    return InitialSegmentation(labels, smoothed.u, None, phases)


def _connected_regions(field: NodalField, particles: Ints) -> tuple[Ints, PhaseMap]:
    """Label the connected parts of the particles and the background, with phases. Collective."""
    # The background is class 1 here, and particle k is class k + 1.
    labels, class_of_label = field.components(1 + particles)
    return labels, PhaseMap(class_of_label[1:].clip(BACKGROUND, FOREGROUND), phase_count=2)
