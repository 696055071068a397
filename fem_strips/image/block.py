"""Read this rank's block of an image, a band at a time."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.image.levels import EIGHT_BIT_WHITES, eight_bit_whites, judged_range
from fem_strips.image.scaling import Scaling, resampled
from fem_strips.image.source import BAND_PIXELS, Source
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.parallel import failing_together
from fem_strips.runtime.partition import Partition, within


@dataclass(frozen=True)
class Block:
    """The pixels of the reduced image that one rank holds."""

    partition: Partition
    values: Floats  # (rows, columns, channels), without alpha; grey stored as RGB is one channel.
    value_range: tuple[float, float]
    warning: str | None = None


@phase("reading")
def load_block(comm: MPI.Comm, source: Source, scaling: Scaling) -> Block:
    """Collective."""
    partition = Partition.of(scaling.reduced, comm.size)
    rows, columns = partition.held(comm.rank)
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
    whites = set.intersection(*comm.allgather(whites))
    owned = partition.owned_part(comm.rank, values)
    return Block(partition, values, *judged_range(comm, owned, whites, source.value_range))
