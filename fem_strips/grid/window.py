"""A rank's pixels with a margin of its neighbours' pixels, for filters that look a little way out.

Each rank reads its margin from the `Source` itself, so no pixels are exchanged.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.eight_bit import EIGHT_BIT_WHITES, fitting_whites
from fem_strips.grid.scaling import Scaling, resampled
from fem_strips.grid.source import BAND_PIXELS, Source
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, shape_of, widened_box, within
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.partition import GridPartition
from fem_strips.runtime.mpi.statistics import quantiles

# The width of the margin in pixels. It covers all passes of the filter for impulses.
MARGIN_WIDTH = 8
# Statistics are taken from about this many pixels of the whole grid.
SAMPLE_SIZE = 1 << 16
# The standard deviation of Gaussian noise, over the median distance between two of its values.
DEVIATION_PER_MEDIAN_DIFFERENCE = 1.05


class Window(NamedTuple):
    """The pixels that a rank holds, and those in a margin round them."""

    values: Floats  # With the channels last, and NaN for missing data.
    box: Box  # Where the values lie in the whole grid.
    owned: Box  # The pixels of the whole grid that this rank counts in sums over the ranks.
    grid_size: tuple[int, ...]  # The number of pixels along each axis of the whole grid.

    def local_box(self, box: Box) -> Box:
        """Convert a box of the whole grid to an index into `values`."""
        return tuple(map(within, box, self.box))

    def part(self, box: Box) -> Floats:
        """View the values in a box of the whole grid, which must lie within the window."""
        return self.values[self.local_box(box)]

    def grey_if_equal(self, comm: MPI.Comm) -> "Window":
        """Return a window with one channel if all channels are equal on all ranks. Collective."""
        first, *others = np.moveaxis(self.values, -1, 0)
        is_grey_here = all(np.array_equal(first, other, equal_nan=True) for other in others)
        if not comm.allreduce(is_grey_here, MPI.LAND):
            return self
        return self._replace(values=np.ascontiguousarray(first[..., None]))

    def sample_indices(self, axis: int) -> Ints:
        """Pick evenly spaced owned pixels along an axis, and return their indices into `values`.

        They lie on one lattice over the whole grid, whatever the number of ranks.
        """
        pixels_per_sample = math.prod(self.grid_size) / SAMPLE_SIZE
        stride = int(pixels_per_sample ** (1 / len(self.grid_size)))
        if stride % 2 == 0:  # An odd stride meets every row of a pattern such as JPEG's blocks.
            stride += 1
        owned = np.arange(self.owned[axis].start, self.owned[axis].stop)
        indices: Ints = owned[owned % stride == 0] - self.box[axis].start
        return indices

    def sample_triples(self) -> Floats:
        """Sample the owned values together with their neighbours in the row.

        Returns:
            An array (3, n) of the left neighbours, the values and the right neighbours. All
            channels are pooled, and triples with missing data are left out.
        """
        *leading_indices, columns = map(self.sample_indices, range(len(self.grid_size)))
        last_column = self.values.shape[-2] - 1
        columns = columns[(columns > 0) & (columns < last_column)]
        rows = self.values[np.ix_(*leading_indices)]
        triples = np.array([rows.take(columns + shift, axis=-2).ravel() for shift in (-1, 0, 1)])
        is_complete = np.isfinite(triples).all(axis=0)
        return triples if is_complete.all() else triples[:, is_complete]


def noise_deviation(comm: MPI.Comm, triples: Floats) -> float:
    """Estimate the standard deviation of the noise from `Window.sample_triples`. Collective."""
    left, centre, _ = triples
    [median_difference] = quantiles(comm, np.abs(left - centre), 0.5)
    return DEVIATION_PER_MEDIAN_DIFFERENCE * median_difference


def read_window(
    comm: MPI.Comm, source: Source, scaling: Scaling, partition: GridPartition
) -> tuple[Window, set[float]]:
    """Read this rank's block of the reduced grid with a margin, a few rows at a time. Collective.

    Returns:
        The window, and those of `EIGHT_BIT_WHITES` for which every value of the original grid is
        one of 256 even levels from 0 to that white. There are none unless it is an 8-bit image.
    """
    box = widened_box(partition.held(comm.rank), MARGIN_WIDTH, partition.size)
    rows, *other_axes = box
    whites = set(EIGHT_BIT_WHITES)
    with failing_together(comm):
        values = np.empty((*shape_of(box), source.layout.channels))
        for band in _bands_of(box, scaling):
            original, reduced = _read_and_reduce(source, scaling, (band, *other_axes))
            values[within(band, rows)] = reduced
            whites = fitting_whites(original, whites)

    window = Window(values, box, owned=partition.owned(comm.rank), grid_size=partition.size)
    return window, set.intersection(*comm.allgather(whites))


def _bands_of(box: Box, scaling: Scaling) -> list[slice]:
    """Cut the rows of a box of the reduced grid into bands of about `BAND_PIXELS` original ones."""
    rows = box[0]
    pixels_per_row = max(math.prod(shape_of(box)[1:]), 1)
    original_pixels_per_row = pixels_per_row * math.prod(scaling.pixel)
    rows_per_band = max(int(BAND_PIXELS / original_pixels_per_row), 1)
    starts = range(rows.start, rows.stop, rows_per_band)
    return [slice(start, min(start + rows_per_band, rows.stop)) for start in starts]


def _read_and_reduce(source: Source, scaling: Scaling, box: Box) -> tuple[Floats, Floats]:
    """Return the original pixels under a box of the reduced grid, and then the box's own."""
    if scaling.is_identity:
        original = source.colour(*box)
        return original, original
    rows, columns = box
    down, original_rows = scaling.shrinking(0, rows)
    across, original_columns = scaling.shrinking(1, columns)
    original = source.colour(original_rows, original_columns)
    return original, resampled(original, down, across)
