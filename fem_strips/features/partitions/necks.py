"""The splitting of particles that touch, by a watershed of the distance transform.

`particles` supplies the foreground. The watershed cuts it into too many parts, which merge again
unless a narrow neck, a dark seam or a step in brightness speaks for keeping them apart.
"""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.ellipses import ellipse_sizes, moment_integrands
from fem_strips.features.partitions.foreground import Foreground
from fem_strips.features.partitions.morphology import distance_transform, watershed
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.statistics import median_of_rows

# Two parts stay apart if their `_distinctness` reaches this, at a coarseness of 1.
# Fitted by benchmarks/tune.py.
MIN_DISTINCTNESS = 0.13
# The weight of a step in brightness, where a neck and a seam have the weight 1.
# Fitted by benchmarks/tune.py.
STEP_WEIGHT = 0.5
# Among few particles, their shapes add at most this to the distinctness of two parts. It is well
# below `MIN_DISTINCTNESS`, since a bent particle is no ellipse either, and must not be split.
MAX_SHAPE_TERM = 0.06
# The weight of their shapes, up to that bound.
SHAPE_WEIGHT = 2.0
# A part below this fraction of the typical size is small, and joins a neighbour if it has one.
# Fitted by benchmarks/tune.py.
SMALL_FRACTION = 0.1
# A small part without neighbours is dropped if it has less than this fraction of the mean contrast.
# Fitted by benchmarks/tune.py.
MIN_SMALL_CONTRAST = 0.9


class Parts(NamedTuple):
    """The parts into which a set of nodes has been cut.

    Attributes:
        labels: The part of each node, or 0 outside the set.
        height: A field whose valleys run between the parts that touch.
    """

    labels: Ints
    height: Floats


def basins_of_distance(field: NodalField, inside: Bools, distance: Floats, width: float) -> Parts:
    """Cut a set of nodes into a part round each peak of its distance transform. Collective.

    The distance is first smoothed to this `width`, since each stair of the outline gives it a peak.
    """
    height = field.smooth(distance, width).clip(1e-3)

    def cross_outline(edges: Ints) -> Bools:
        crosses: Bools = inside[edges[:, 0]] != inside[edges[:, 1]]
        return crosses

    # The watershed rounds heights to even steps. The logarithm keeps those fine for small parts.
    basins = watershed(field, -np.log(height), are_cut=cross_outline)
    return Parts(basins * inside, height)


def split_at_necks(picture: Picture, foreground: Foreground, width: float) -> Parts:
    """Split the foreground into single particles. Collective.

    Args:
        picture: The data.
        foreground: The nodes of all particles, and their brightness.
        width: The width of the data's smoothing.
    """
    field = picture.field
    brightness = foreground.brightness.clip(0)
    distance = distance_transform(field, foreground.inside)
    basins = basins_of_distance(field, foreground.inside, distance * brightness, width)

    def distance_and_brightness(edges: Ints) -> list[Floats]:
        return [distance[edges].mean(axis=1), brightness[edges].min(axis=1)]

    integrands = chain([distance, brightness, foreground.excess], moment_integrands(field))
    regions = field.region_graph(basins.labels, integrands, distance_and_brightness)
    # The denser the particles lie, the more likely an odd shape is a clump of them.
    background_fraction = 1 - regions.rows.total(regions.sizes) / field.volume
    max_shape_term = MAX_SHAPE_TERM / max(background_fraction, MIN_DIVISOR)
    costs = partial(_distinctness, dimension=field.dimension, max_shape_term=max_shape_term)
    part_of_basin, _ = regions.merge_cheapest(costs, MIN_DISTINCTNESS * picture.coarseness)
    return Parts(regions.at(part_of_basin, basins.labels), basins.height)


def remove_debris(picture: Picture, particles: Ints, excess: Floats) -> Ints:
    """Merge small particles into their neighbours, and drop lone ones that are faint. Collective.

    Args:
        picture: The data.
        particles: The particle of each node, or 0 for the background.
        excess: How far the intensity at each node lies above the background's.
    """
    regions = picture.field.region_graph(particles, [excess])
    typical_size = median_of_rows(regions.rows, regions.sizes, weights=np.sqrt(regions.sizes))
    min_size = SMALL_FRACTION * picture.coarseness * typical_size
    group = regions.absorb(lambda each: each.sizes < min_size, lambda each: -each.border_sizes)

    groups = regions.contracted(group)
    sizes, excess_integrals = groups.sums.T
    mean_contrast = groups.rows.total(excess_integrals) / (groups.rows.total(sizes) or 1)
    is_faint = groups.means[:, 0] < MIN_SMALL_CONTRAST * mean_contrast
    is_debris = is_faint & (sizes < min_size)
    kept_group = np.where(groups.at(is_debris, group), 0, group)
    return regions.at(kept_group, particles)


def _distinctness(regions: RegionGraph, dimension: int, max_shape_term: float) -> Floats:
    """Rate for each border how much its two sides look like separate particles.

    The rating adds up how narrow their neck is, how dark their seam is, how much they differ in
    contrast, and how much less like an ellipse they would be together. The first three are 0 for a
    cut across a uniform flake, however it is bent.

    The graph holds the integrals of the distance transform and of the brightness, and for regions
    then those of the excess and of the `moment_integrands`.
    """
    distance, brightness, contrast = regions.means[:, :3].clip(MIN_DIVISOR).T
    border_distance, border_brightness = regions.border_means.T
    pairs = regions.pairs
    neck = 1 - border_distance / distance[pairs].min(axis=1)
    seam = 1 - border_brightness / brightness[pairs].min(axis=1)
    step = 1 - contrast[pairs].min(axis=1) / contrast[pairs].max(axis=1)

    sizes = regions.sizes
    moments = regions.sums[:, 4:]  # They follow the size and the three integrals above.
    first, second = pairs.T
    apart = ellipse_sizes(sizes, moments, dimension)[pairs].sum(axis=1)
    joint_moments = moments[first] + moments[second]
    together = ellipse_sizes(sizes[first] + sizes[second], joint_moments, dimension)
    mean_size = np.sqrt(sizes[first] * sizes[second])
    shape = np.minimum(SHAPE_WEIGHT * (together - apart) / mean_size, max_shape_term)
    distinctness: Floats = neck + seam + STEP_WEIGHT * step + shape
    return distinctness
