"""Tells data that are only white noise from data in which something can be found.

In white noise, neighbours are not correlated, and no small block stands out. Both tests take the
noise to be normal, so rare large values count as structure.
"""

import math

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box

# A statistic is significant if it exceeds the greatest to be expected by so many standard errors.
SIGNIFICANCE = 3.0
# The side of a block in cells. Larger structures show in the correlation, or in several blocks.
BLOCK_SIDE = 4


def is_white_noise(picture: Picture) -> bool:
    """Tell whether each channel is white noise on at most a smooth trend. Collective."""
    field = picture.field
    for channel in picture.f:
        residual = picture.sample.detrend_field(channel)
        deviation = math.sqrt(
            field.integral(np.square(residual)) / field.integral(field.is_counted)
        )
        residual /= np.float32(deviation or 1)
        if _are_neighbours_correlated(field, residual) or _has_outlying_block(field, residual):
            return False
    return True


def _are_neighbours_correlated(field: NodalField, values: Floats) -> bool:
    """Test values with the mean 0 and the variance 1 for a correlation along the edges."""
    own_sums = np.zeros(2)
    for edges in field.graph.edges():
        products = values[edges[:, 0]] * values[edges[:, 1]]
        is_owned = field.graph.are_owned(edges)
        own_sums += products.sum(where=is_owned, dtype=float), np.count_nonzero(is_owned)
    total, count = allreduce(field.graph.comm, own_sums)
    return bool(abs(total) > _significant_among(1) * math.sqrt(count))


def _has_outlying_block(field: NodalField, values: Floats) -> bool:
    """Test values with the mean 0 and the variance 1 for a block whose mean is far from 0."""
    nodes = np.flatnonzero(field.is_counted)
    blocks, block_count = _blocks_of(field, nodes)
    own_sums = [np.bincount(blocks, each, block_count) for each in (values[nodes], None)]
    totals, counts = allreduce(field.graph.comm, np.array(own_sums, float))
    return bool((np.abs(totals) > _significant_among(block_count) * np.sqrt(counts)).any())


def _blocks_of(field: NodalField, nodes: Ints) -> tuple[Ints, int]:
    """Return the block of each of some nodes, and the number of blocks. Collective."""
    positions = field.positions(nodes)
    low, high = bounding_box(field.graph.comm, positions)
    shape = ((high - low) // BLOCK_SIDE + 1).astype(int)
    indices = ((positions - low) // BLOCK_SIDE).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(indices.T), shape)), int(shape.prod())


def _significant_among(count: int) -> float:
    """Return how many standard errors make the greatest of so many normal statistics unlikely."""
    return math.sqrt(2 * math.log(2 * count)) + SIGNIFICANCE
