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
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.statistics import extremes, mean

# A statistic is significant if it exceeds the greatest to be expected by so many standard errors.
SIGNIFICANCE = 3.0
# The side of a block in cells. Larger structures show in the correlation, or in several blocks.
BLOCK_SIDE = 4
# The correlation of adjacent blocks in noise that is blurred by a Gaussian of 1.3 cells.
MAX_BLOCK_CORRELATION = 0.33
# The skewness and the excess kurtosis of normal noise are less than this. A packing's are about 1.
MAX_SHAPE_ERROR = 0.25
# Blocks that are this many steps apart along an axis are not correlated in any noise.
FAR_LAG = 2


def is_mere_noise(picture: Picture) -> bool:
    """Tell whether each channel is noise on at most a smooth trend. Collective."""
    field = picture.field
    comm = field.graph.comm
    blocks = NodeBins(field, BLOCK_SIDE)
    for channel in picture.f:
        trend = picture.sample.fit_trend(channel)
        scores = _block_scores(picture, blocks, channel, trend)
        _, greatest_score = extremes(comm, np.abs(scores))
        stands_out = greatest_score > _significant_among(math.prod(blocks.shape))
        if stands_out or not _has_short_reach(comm, blocks, scores):
            return False
        # A fine packing looks like noise at the scale of the blocks.
        residual = channel - picture.sample.polynomial_at_nodes(trend)
        residual /= np.float32(math.sqrt(field.mean(np.square(residual))) or 1)
        if _are_neighbours_correlated(field, residual) and not _is_normal(field, residual):
            return False
    return True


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
    skewness = field.mean(squares * values)
    excess_kurtosis = field.mean(np.square(squares)) - 3
    return max(abs(skewness), abs(excess_kurtosis)) < MAX_SHAPE_ERROR


def _block_scores(picture: Picture, blocks: NodeBins, values: Floats, trend: Floats) -> Floats:
    """Return a grid of how far each block's mean is off the trend, in standard errors. Collective.

    The `trend` is a combination of the sample's monomials. The grid covers this rank's own blocks,
    and `FAR_LAG` more after them along each axis. A block without data has the score 0.
    """
    comm = picture.field.graph.comm
    box = tuple(slice(side.start, side.stop + FAR_LAG) for side in blocks.own)
    counts = blocks.sums(picture.field.is_counted, box)
    expected = trend @ picture.sample.monomials(blocks.centres(box))
    excess = blocks.sums(values, box) - counts * expected.reshape(counts.shape)
    scores: Floats = excess / np.sqrt(counts.clip(1))

    own_scores = _of_own_blocks(blocks, scores)[_of_own_blocks(blocks, counts) > 0]
    variance = mean(comm, np.square(own_scores - mean(comm, own_scores)))
    return scores / (math.sqrt(variance) or 1)


def _of_own_blocks(blocks: NodeBins, grid: Floats) -> Floats:
    """Cut a grid like that of `_block_scores` down to this rank's own blocks."""
    return grid[tuple(slice(length) for length in shape_of(blocks.own))]


def _has_short_reach(comm: Comm, blocks: NodeBins, scores: Floats) -> bool:
    """Tell whether `_block_scores` are like only those next to them, and not much. Collective."""

    def products(axis: int, lag: int) -> tuple[float, int]:
        """Add up the products of the scores that are `lag` blocks apart, and count them."""
        own_sum = _of_own_blocks(blocks, scores * np.roll(scores, -lag, axis)).sum()
        layer_size = math.prod(blocks.shape) // blocks.shape[axis]
        return comm.allreduce(own_sum), layer_size * (blocks.shape[axis] - lag)

    for axis, layer_count in enumerate(blocks.shape):
        if layer_count <= FAR_LAG:
            continue
        adjacent_sum, adjacent_count = products(axis, 1)
        if abs(adjacent_sum) > MAX_BLOCK_CORRELATION * adjacent_count:
            return False
        far_sum, far_count = products(axis, FAR_LAG)
        if abs(far_sum) > _significant_among(1) * math.sqrt(far_count):
            return False
    return True


def _significant_among(count: int) -> float:
    """Return how many standard errors make the greatest of so many normal statistics unlikely."""
    return math.sqrt(2 * math.log(2 * count)) + SIGNIFICANCE
