"""The splitting of particles that touch, by a watershed of the distance transform.

`particles` supplies the foreground. The watershed cuts it into too many parts, which merge again
unless a narrow neck, a dark seam or their elliptical shapes speak for keeping them apart.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain, combinations_with_replacement

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR, weighted_quantile
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The height for the watershed is smoothed over this many widths of the data's smoothing.
HEIGHT_BLUR = 1.5
# This is added to the brightness, whose mean is about 1, so that it is positive everywhere.
BRIGHTNESS_OFFSET = 0.1
# Two parts stay apart if their `_distinctness` reaches this, at a coarseness of 1.
MIN_DISTINCTNESS = 0.29
# The weight that a narrow neck has in the distinctness.
NECK_WEIGHT = 0.9
# The weight that a dark seam has in the distinctness.
SEAM_WEIGHT = 0.6
# A part below this fraction of the typical size is small, and joins a neighbour if it has one.
SMALL_FRACTION = 0.075
# A small part without neighbours is dropped if its brightness is below this,
MIN_SMALL_BRIGHTNESS = 0.7
# or if its size is below this many squares or cubes of the smoothing's width.
MIN_SMALL_SIZE = 10.0


def split_at_necks(
    picture: Picture, inside: Bools, brightness: Floats, width: float
) -> tuple[Ints, Floats]:
    """Split the foreground into single particles. Collective.

    Args:
        picture: The data.
        inside: Whether each node belongs to the foreground.
        brightness: The intensity, scaled to be 0 on the background and about 1 on the foreground.
        width: The width of the data's smoothing.

    Returns:
        The particle of each node, or 0 for the background, and a height whose valleys run between
        the particles that touch.
    """
    field = picture.field
    distance = field.distance_transform(inside)
    brightness = brightness.clip(0) + np.float32(BRIGHTNESS_OFFSET)
    height = field.smooth(distance * np.sqrt(brightness), HEIGHT_BLUR * width).clip(1e-3)

    def cross_outline(edges: Ints) -> Bools:
        crosses: Bools = inside[edges[:, 0]] != inside[edges[:, 1]]
        return crosses

    def distance_and_brightness(edges: Ints) -> list[Floats]:
        first, second = edges.T
        mean_distance = (distance[first] + distance[second]) / 2
        return [mean_distance, np.minimum(brightness[first], brightness[second])]

    basins = field.watershed(-np.log(height), are_cut=cross_outline)
    basins *= inside
    integrands = chain([distance, brightness], moment_integrands(field))
    regions = field.region_graph(basins, integrands, distance_and_brightness)
    costs = partial(_distinctness, dimension=field.dimension)
    part_of_basin, regions = regions.merge_cheapest(costs, MIN_DISTINCTNESS * picture.coarseness)
    if not regions.sizes.any():
        return basins, height
    particle_of_part = _remove_small_parts(picture, regions, width)
    return particle_of_part[part_of_basin][basins], height


def _remove_small_parts(picture: Picture, regions: RegionGraph, width: float) -> Ints:
    """Merge small parts into their neighbours, and drop lone ones that are faint or tiny.

    Returns:
        The particle that each part belongs to, or 0 if it is dropped.
    """
    dimension = picture.field.dimension
    typical_size = weighted_quantile(regions.sizes, weights=np.sqrt(regions.sizes))
    min_size = SMALL_FRACTION * picture.coarseness * typical_size
    costs = partial(_distinctness, dimension=dimension)
    particle_of_part = regions.absorb(lambda each: each.sizes < min_size, costs)

    particles = regions.contracted(particle_of_part)
    is_faint = particles.means[:, 1] < MIN_SMALL_BRIGHTNESS + BRIGHTNESS_OFFSET
    is_tiny = particles.sizes < MIN_SMALL_SIZE * width**dimension
    is_debris = (particles.sizes < min_size) & (is_faint | is_tiny)
    return np.where(is_debris[particle_of_part], 0, particle_of_part)


def _distinctness(regions: RegionGraph, dimension: int) -> Floats:
    """Rate for each border how much its two sides look like separate particles.

    The rating adds up how narrow their neck is, how dark their seam is, and how much less like an
    ellipse they would be together. The graph holds the integrals of the distance transform and of
    the brightness, and for regions then those of the `moment_integrands`.
    """
    distance, brightness = regions.means[regions.pairs, :2].min(axis=1).T
    border_distance, border_brightness = regions.border_means.T
    # The mean distance in a ball is 1 / (d + 1) of its radius, and 1 / d in its widest section.
    neck = 1 - dimension * border_distance / ((dimension + 1) * distance)
    seam = 1 - border_brightness / brightness

    def ellipse_of(sums: Floats) -> Floats:
        return ellipse_sizes(sums[:, 0], sums[:, 3:], dimension)

    first, second = regions.sums[regions.pairs.T]
    ellipse_growth = ellipse_of(first + second) - ellipse_of(first) - ellipse_of(second)
    shape = ellipse_growth / np.sqrt(first[:, 0] * second[:, 0])
    distinctness: Floats = NECK_WEIGHT * neck + SEAM_WEIGHT * seam + shape
    return distinctness


def moment_integrands(field: NodalField) -> Iterator[Floats]:
    """Yield the coordinates and then their products in pairs, whose integrals are the moments."""
    coordinates = field.coordinates()
    yield from coordinates
    for a, b in combinations_with_replacement(coordinates, 2):
        yield a * b


def ellipse_sizes(sizes: Floats, moments: Floats, dimension: int) -> Floats:
    """Return the size of the ellipse or ellipsoid that has the same covariance as each region.

    It equals the region's own size for an ellipse, and is greater for any other shape.

    Args:
        sizes: The size of each region.
        moments: A row for each region, with its integrals of the `moment_integrands`.
        dimension: 2 or 3.
    """
    means = moments / sizes.clip(MIN_DIVISOR)[:, None]
    rows, columns = np.triu_indices(dimension)
    entries = means[:, dimension:] - means[:, rows] * means[:, columns]
    covariance = np.empty((len(sizes), dimension, dimension))
    covariance[:, rows, columns] = entries
    covariance[:, columns, rows] = entries
    covariance += np.eye(dimension) / 12  # Each node stands for a unit cell, with this variance.

    # The squared semi-axes are d + 2 times the eigenvalues of the covariance.
    product_of_axes = np.sqrt(np.linalg.det((dimension + 2) * covariance).clip(0))
    unit_ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    ellipses: Floats = unit_ball * product_of_axes
    return ellipses
