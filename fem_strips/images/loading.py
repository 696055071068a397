"""Read this rank's block of an image, a band at a time."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.arrays import Floats
from fem_strips.blocks import Blocks, within
from fem_strips.costs import phase
from fem_strips.images.levels import EIGHT_BIT_WHITES, eight_bit_whites, guess_range, outliers
from fem_strips.images.scaling import Scaling, resampled
from fem_strips.images.source import Source
from fem_strips.parallel import failing_together

BAND_PIXELS = 1 << 21


@dataclass(frozen=True)
class Block:
    values: Floats  # (rows, columns, channels), without alpha; grey stored as RGB is one channel.
    value_range: tuple[float, float]
    warning: str | None = None


@phase("reading")
def load_block(
    comm: MPI.Comm, source: Source, scaling: Scaling, value_range: tuple[float, float] | None
) -> Block:
    """The pixels of the reduced image that this rank holds. Collective."""
    blocks = Blocks.of(scaling.reduced, comm.size)
    rows, columns = blocks.held(comm.rank)
    count = source.layout.channels
    whites = set(EIGHT_BIT_WHITES)
    with failing_together(comm):
        height, width = rows.stop - rows.start, columns.stop - columns.start
        values = np.empty((height, width, count))
        step = max(int(BAND_PIXELS / max(width, 1) / scaling.pixel[0] / scaling.pixel[1]), 1)
        for top in range(rows.start, rows.stop, step):
            band = slice(top, min(top + step, rows.stop))
            if scaling.is_identity:
                values[within(band, rows)] = read = source.colour(band, columns)
            else:
                down, read_rows = scaling.shrinking(0, band)
                across, read_columns = scaling.shrinking(1, columns)
                read = source.colour(read_rows, read_columns)
                values[within(band, rows)] = resampled(read, down, across)
            whites = eight_bit_whites(read, whites)

    is_grey = all(np.array_equal(values[..., 0], values[..., k], True) for k in range(1, count))
    if comm.allreduce(is_grey, MPI.LAND):
        values = np.ascontiguousarray(values[:, :, :1])
    owned_rows, owned_columns = blocks.owned(comm.rank)
    owned = values[within(owned_rows, rows), within(owned_columns, columns)]
    whites = set.intersection(*comm.allgather(whites))
    warning = None if whites else outliers(comm, owned)
    return Block(values, value_range or guess_range(comm, owned, whites), warning)
