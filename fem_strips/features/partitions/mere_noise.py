"""Tells data that are only noise from data in which something can be found.

In white noise, neighbours are not correlated. A camera's noise is blurred a little, and is known by
its normal distribution and by the short reach of its correlation. In neither does any small block
stand out. Where a test is in doubt, the data count as more than noise.
"""

import math

import numpy as np

from fem_strips.features.partitions.bins import NodeBins
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.collectives import allreduce

# A statistic is significant if it exceeds the greatest to be expected by so many standard errors.
SIGNIFICANCE = 3.0
# The side of a block in cells. Larger structures show in the correlation, or in several blocks.
BLOCK_SIDE = 4
# The correlation of adjacent blocks in noise that is blurred by a Gaussian of 1.3 cells.
MAX_BLOCK_CORRELATION = 0.33
# The skewness and the excess kurtosis of normal noise are less than this. A packing's are about 1.
MAX_SHAPE_ERROR = 0.25


def is_mere_noise(picture: Picture) -> bool:
    """Tell whether each channel is noise on at most a smooth trend. Collective."""
    field = picture.field
    blocks = NodeBins(field, BLOCK_SIDE)
    for channel in picture.f:
        trend = picture.sample.fit_trend(channel)
        scores = _block_scores(picture, blocks, channel, trend)
        if not _has_short_reach(scores) or np.abs(scores).max() > _significant_among(scores.size):
            return False
        # A fine packing looks like noise at the scale of the blocks.
        residual = channel - picture.sample.polynomial_at_nodes(trend)
        residual /= np.float32(math.sqrt(_mean(field, np.square(residual))) or 1)
        if _are_neighbours_correlated(field, residual) and not _is_normal(field, residual):
            return False
    return True


def _mean(field: NodalField, values: Floats) -> float:
    return field.integral(values) / field.integral(field.is_counted)


def _are_neighbours_correlated(field: NodalField, values: Floats) -> bool:
    """Test values with the mean 0 and the variance 1 for a correlation along the edges."""
    own_sums = np.zeros(2)
    for edges in field.graph.owned_edges():
        products = values[edges[:, 0]] * values[edges[:, 1]]
        own_sums += products.sum(dtype=float), len(products)
    total, count = allreduce(field.graph.comm, own_sums)
    return bool(abs(total) > _significant_among(1) * math.sqrt(count))


def _is_normal(field: NodalField, values: Floats) -> bool:
    """Test the third and the fourth moment of values with the mean 0 and the variance 1."""
    squares = np.square(values)
    skewness = _mean(field, squares * values)
    excess_kurtosis = _mean(field, np.square(squares)) - 3
    return max(abs(skewness), abs(excess_kurtosis)) < MAX_SHAPE_ERROR


def _block_scores(picture: Picture, blocks: NodeBins, values: Floats, trend: Floats) -> Floats:
    """Return a grid of how far each block's mean is off the trend, in standard errors. Collective.

    The `trend` is a combination of the sample's monomials.
    """
    counts = blocks.sums(picture.field.is_counted)
    expected = trend @ picture.sample.monomials(blocks.centres())
    excess = blocks.sums(values) - counts * expected.reshape(blocks.shape)
    scores: Floats = excess / np.sqrt(counts.clip(1))
    return scores / (scores[counts > 0].std() or 1)


def _has_short_reach(blocks: Floats) -> bool:
    """Tell whether blocks with the variance 1 are like only those next to them, and not much."""
    for axis in range(blocks.ndim):
        layers = np.moveaxis(blocks, axis, 0)
        if len(layers) < 3:
            continue
        adjacent = layers[1:] * layers[:-1]
        apart = layers[2:] * layers[:-2]
        if abs(adjacent.mean()) > MAX_BLOCK_CORRELATION:
            return False
        if abs(apart.sum()) > _significant_among(1) * math.sqrt(apart.size):
            return False
    return True


def _significant_among(count: int) -> float:
    """Return how many standard errors make the greatest of so many normal statistics unlikely."""
    return math.sqrt(2 * math.log(2 * count)) + SIGNIFICANCE
