"""The bridging of dropouts, which are missing pixels or voxels that lie scattered among the data.

A cell needs data at all of its corners. So if a quarter of the pixels are missing at random, two
thirds of the cells are holes, and in a volume nine tenths. A search therefore gives each dropout a
weighted mean of its neighbours. A hole that is three pixels wide stays a hole.
"""

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.boxes import Box, widened_box, within
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.partition import GridPartition, redistribute_boxes

# In pixels. Whether a missing pixel lies in a 3 × 3 block of such depends on those so far away.
MARGIN = 2
# Narrow gaps are dropouts if they have more than this fraction of the lone pixels that chance would
# give. Slits and fine pores have far fewer.
MIN_LONE_RATIO = 0.5


def count_dropouts(comm: Comm, partition: GridPartition, values: Floats) -> int:
    """Count the dropouts of all ranks, given the `values` that this rank holds. Collective.

    They are the pixels in narrow gaps, provided that those lie as if they had been lost by chance.
    """
    if not comm.allreduce(int(np.isnan(values).any())):
        return 0
    is_missing, box = _with_margin(comm, partition, np.isnan(values).all(axis=-1))
    is_narrow = _are_in_narrow_gaps(is_missing)
    owned = tuple(map(within, partition.owned(comm.rank), box))

    def count(is_counted: Bools) -> int:
        return int(comm.allreduce(int(is_counted[owned].sum())))

    narrow_count = count(is_narrow)
    lone_count = count(is_narrow & _are_lone(is_missing))
    present_count = count(~is_missing)

    present_fraction = present_count / max(present_count + narrow_count, 1)
    neighbour_count = 2 * is_missing.ndim
    lone_by_chance = narrow_count * present_fraction**neighbour_count
    return narrow_count if lone_count > MIN_LONE_RATIO * lone_by_chance else 0


def bridge_dropouts(comm: Comm, partition: GridPartition, values: Floats) -> Floats:
    """Copy the `values` that this rank holds, with local means in their narrow gaps. Collective."""
    window, box = _with_margin(comm, partition, values)
    held = tuple(map(within, partition.held(comm.rank), box))
    return np.ascontiguousarray(with_narrow_gaps_filled(window)[held])


def with_narrow_gaps_filled(values: Floats) -> Floats:
    """Copy `values`, whose channels are last, with local means in their narrow gaps."""
    is_narrow = _are_in_narrow_gaps(np.isnan(values).all(axis=-1))
    filled = values.astype(float)
    for channel in np.moveaxis(filled, -1, 0):
        has_data = np.isfinite(channel)
        sums = _binomial_sums(np.where(has_data, channel, 0))[is_narrow]
        weights = _binomial_sums(has_data.astype(np.float32))[is_narrow]
        channel[is_narrow] = sums / np.where(weights > 0, weights, np.nan)
    return filled


def _with_margin(comm: Comm, partition: GridPartition, block: Array) -> tuple[Array, Box]:
    """Surround this rank's `block` with its neighbours' pixels, and say where that lies."""
    held = [partition.held(rank) for rank in range(comm.size)]
    widened = [widened_box(box, MARGIN, partition.size) for box in held]
    return redistribute_boxes(comm, block, held, widened), widened[comm.rank]


def _are_in_narrow_gaps(is_missing: Bools) -> Bools:
    """Mark the missing pixels that lie in no block of 3 × 3 such. Beyond the array all are so."""
    from scipy import ndimage  # Only here, since SciPy is slow to import.

    is_centre_of_block = ndimage.minimum_filter(is_missing, size=3, mode="nearest")
    is_in_block = ndimage.maximum_filter(is_centre_of_block, size=3, mode="nearest")
    is_narrow: Bools = is_missing & ~is_in_block
    return is_narrow


def _are_lone(is_missing: Bools) -> Bools:
    """Mark the pixels whose neighbours along the axes all have data."""
    from scipy import ndimage

    neighbours = ndimage.generate_binary_structure(is_missing.ndim, 1)
    neighbours[(1,) * is_missing.ndim] = False
    is_lone: Bools = ~ndimage.binary_dilation(is_missing, neighbours)
    return is_lone


def _binomial_sums(values: Floats) -> Floats:
    """Add up the pixels round each one, with the weights 1, 2, 1 along each axis."""
    from scipy import ndimage

    for axis in range(values.ndim):
        values = ndimage.correlate1d(values, [1, 2, 1], axis, mode="constant")
    return values
