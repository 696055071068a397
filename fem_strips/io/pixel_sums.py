"""Checksums of an image or a volume, by which checkpoints and records know their data again."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.block import Block
from fem_strips.grid.source import BAND_PIXELS
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import flat_indices
from fem_strips.runtime.arrays.chunks import chunks

# The multiplier of Knuth's 64-bit congruential generator. It spreads the bits of a number.
_MIXING_MULTIPLIER = np.uint64(0x5851F42D4C957F2D)


class PixelSums(NamedTuple):
    """Two sums modulo 2⁶⁴ over the pixels and their indices. They do not depend on the ranks."""

    checksum: int  # Every checkpoint has it. It is linear in the indices, and misses some changes.
    digest: int  # Its terms are mixed further, so that no simple change leaves it the same.


def pixel_sums(comm: MPI.Comm, block: Block) -> PixelSums:
    """Sum over the pixels as they were read. Stored files rely on each detail. Collective."""
    checksum = 0
    digest = 0
    for indices, pixels in _owned_bands(comm.rank, block):
        for number, channel in enumerate(np.moveaxis(pixels, -1, 0)):
            channel_weight = 2 * number + 1  # An odd factor loses no bit.
            with_one_nan = np.where(np.isnan(channel), np.inf, channel)  # NaN has many forms.
            bits = with_one_nan.view(np.uint64)
            terms = (bits ^ (bits >> 32)) * (2 * indices + 1)
            checksum += channel_weight * int(terms.sum(dtype=np.uint64))
            for _ in range(2):
                terms = (terms ^ (terms >> 31)) * _MIXING_MULTIPLIER
            digest += channel_weight * int(terms.sum(dtype=np.uint64))
    return PixelSums(comm.allreduce(checksum) % 2**64, comm.allreduce(digest) % 2**64)


def _owned_bands(rank: int, block: Block) -> Iterator[tuple[Array, Array]]:
    """Yield each band of a rank's own pixels, as their flat indices and their values as read."""
    partition = block.partition
    pixels = partition.owned_part(rank, block.as_read())
    rows, *other_sides = partition.owned(rank)
    row_size = max(math.prod(pixels.shape[1:-1]), 1)
    for band in chunks(len(pixels), math.ceil(BAND_PIXELS / row_size)):
        box = (slice(rows.start + band.start, rows.start + band.stop), *other_sides)
        yield flat_indices(box, partition.size).astype(np.uint64), pixels[band]
