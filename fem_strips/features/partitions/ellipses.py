"""The ellipses or ellipsoids that have the same second moments as some regions.

They tell how round a region is: it is as large as its ellipse only if it is one.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.runtime.arrays import Floats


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
    # The squared semi-axes are d + 2 times the eigenvalues of the covariance.
    covariances = _covariances(sizes, moments, dimension)
    product_of_axes = np.sqrt((dimension + 2) ** dimension * _determinants(covariances).clip(0))
    unit_ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    ellipses: Floats = unit_ball * product_of_axes
    return ellipses


def _determinants(matrices: Floats) -> Floats:
    """Return the determinants of many 2 × 2 or 3 × 3 matrices, far faster than LAPACK does."""
    a, b, *rest = matrices.transpose(1, 0, 2)
    if not rest:
        return np.asarray(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
    return np.asarray((np.cross(a, b) * rest[0]).sum(axis=1))


def _covariances(sizes: Floats, moments: Floats, dimension: int) -> Floats:
    """Return the (regions, d, d) covariances of the positions in each region."""
    means = moments / sizes.clip(MIN_DIVISOR)[:, None]
    rows, columns = np.triu_indices(dimension)
    entries = means[:, dimension:] - means[:, rows] * means[:, columns]
    covariances = np.empty((len(sizes), dimension, dimension))
    covariances[:, rows, columns] = entries
    covariances[:, columns, rows] = entries
    covariances += np.eye(dimension) / 12  # Each node stands for a unit cell, with this variance.
    return covariances
