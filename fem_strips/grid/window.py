"""A rank's pixels with a margin of its neighbours', for work that looks a little way around."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.scaling import Scaling, resampled
from fem_strips.grid.source import BAND_PIXELS, Source
from fem_strips.grid.whites import EIGHT_BIT_WHITES, eight_bit_whites
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, shape_of, within
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.partition import Partition
from fem_strips.runtime.mpi.statistics import quantiles

MARGINS = {2: 8, 3: 1}  # By dimension. Only images are repaired, which looks further.
SAMPLES = 1 << 16  # Statistics take about so many pixels of the whole image.


class Window(NamedTuple):
    values: Floats  # With the channels last.
    span: Box  # Where those lie in the image.
    owned: Box  # The same for the pixels that this rank counts.
    size: tuple[int, ...]  # Of the image.

    def grey_if_equal(self, comm: MPI.Comm) -> "Window":
        """With one channel, if all are the same. Collective."""
        first, *others = np.moveaxis(self.values, -1, 0)
        is_grey = comm.allreduce(
            all(np.array_equal(first, each, True) for each in others), MPI.LAND
        )
        return self._replace(values=np.ascontiguousarray(first[..., None])) if is_grey else self

    def part(self, span: Box) -> Floats:
        return self.values[*map(within, span, self.span)]

    def lattice(self, axis: int) -> Ints:
        """Some owned places along the axis, counted in `values`. The ranks do not change which."""
        stride = int((math.prod(self.size) / SAMPLES) ** (1 / len(self.size))) | 1
        owned = np.arange(self.owned[axis].start, self.owned[axis].stop)
        lattice: Ints = owned[owned % stride == 0] - self.span[axis].start
        return lattice

    def triples(self) -> Floats:
        """(3, n): the values on that lattice, between those on their left and on their right."""
        *rows, columns = map(self.lattice, range(len(self.size)))
        columns = columns[(columns > 0) & (columns < self.values.shape[-2] - 1)]
        lines = self.values[np.ix_(*rows)]
        triples = np.array([lines.take(columns + k, axis=-2).ravel() for k in (-1, 0, 1)])
        is_whole = np.isfinite(triples).all(axis=0)
        return triples if is_whole.all() else triples[:, is_whole]


def noise_of(comm: MPI.Comm, triples: Floats) -> float:
    """A rough deviation, from the median difference between neighbours. Collective."""
    return 1.05 * quantiles(comm, np.abs(triples[0] - triples[1]), 0.5)[0]


def read_window(
    comm: MPI.Comm, source: Source, scaling: Scaling, partition: Partition
) -> tuple[Window, set[float]]:
    """It is read a band at a time. Also gives the whole image's `eight_bit_whites`. Collective."""
    margin = MARGINS[len(partition.size)]
    rows, *others = span = tuple(
        slice(max(held.start - margin, 0), min(held.stop + margin, size) * (held.stop > 0))
        for held, size in zip(partition.held(comm.rank), partition.size, strict=True)
    )
    whites = set(EIGHT_BIT_WHITES)
    with failing_together(comm):
        values = np.empty((*shape_of(span), source.layout.channels))
        for_a_row = max(math.prod(values.shape[1:-1]), 1) * math.prod(scaling.pixel)
        step = max(int(BAND_PIXELS / for_a_row), 1)
        for top in range(rows.start, rows.stop, step):
            band = slice(top, min(top + step, rows.stop))
            if scaling.is_identity:
                values[within(band, rows)] = read = source.colour(band, *others)
            else:
                down, read_rows = scaling.shrinking(0, band)
                across, read_columns = scaling.shrinking(1, *others)
                read = source.colour(read_rows, read_columns)
                values[within(band, rows)] = resampled(read, down, across)
            whites = eight_bit_whites(read, whites)
    window = Window(values, span, partition.owned(comm.rank), partition.size)
    return window, set.intersection(*comm.allgather(whites))
