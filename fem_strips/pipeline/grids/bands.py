"""Bands of whole rows, or slices, in which the ranks hand their parts to a file or to a result."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.raster import MARGIN, draw
from fem_strips.grid.source import BAND_PIXELS
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.boxes import even_slice
from fem_strips.runtime.mpi.collectives import exchange, gather
from fem_strips.runtime.mpi.failures import iterated_together

# An edge element can change pixels up to so many rows beyond its own ends.
DRAWING_REACH = MARGIN + 2


class Bands:
    """A division of a grid's rows among the ranks, in rank order, so that few pixels change ranks.

    Each rank's rows are cut into bands of at most about `BAND_PIXELS`. Every rank has as many
    bands, though some may be empty, so the ranks can communicate once for each.

    Attributes:
        size: The shape of the whole grid.
        rows: The rows of each of this rank's bands.
    """

    def __init__(self, comm: MPI.Comm, size: tuple[int, ...]) -> None:
        self.comm = comm
        self.size = size
        rows_in_a_band = max(BAND_PIXELS // math.prod(size[1:]), 1)
        self._bands_per_rank = math.ceil(size[0] / (rows_in_a_band * comm.size))
        self.rows = self._rows_of(comm.rank)

    def _rows_of(self, rank: int) -> list[slice]:
        """Return the rows of the whole grid that lie in each of a rank's bands."""
        first = rank * self._bands_per_rank
        total = self._bands_per_rank * self.comm.size
        return [even_slice(self.size[0], first + k, total) for k in range(self._bands_per_rank)]

    def fill(self, wholes: list[Array], parts: Iterable[Iterable[Array]], root: int | None) -> None:
        """Gather arrays band by band, so that none is ever in memory twice. Collective.

        Args:
            wholes: The arrays to fill. On a rank that is not to get them, they have no rows.
            parts: For each of this rank's bands, its rows of each of those arrays.
            root: The one rank that gets the arrays, or None for all.
        """
        rows_of_ranks = [self._rows_of(rank) for rank in range(self.comm.size)]
        for band, own_parts in enumerate(iterated_together(self.comm, parts)):
            for whole, own_part in zip(wholes, own_parts, strict=True):
                received = gather(self.comm, own_part, root)
                for rows in rows_of_ranks:
                    target = whole[rows[band]]
                    target[:] = received[: len(target)].reshape(target.shape)
                    received = received[len(target) :]


class EdgeBands:
    """Draws the edges of an image in this rank's bands, from edge elements that may lie anywhere.

    Construction is collective, since each element goes to the ranks whose rows it reaches.
    """

    def __init__(self, bands: Bands, edgels: Array) -> None:
        self._bands = bands
        comm = bands.comm
        rows_of_ranks = [even_slice(bands.size[0], rank, comm.size) for rank in range(comm.size)]
        outgoing = list(_reaching_into(rows_of_ranks, edgels))
        counts = np.array([len(part) for part in outgoing])
        self._edgels = exchange(comm, np.concatenate(outgoing), counts)

    def edges_and_strength(self) -> Iterator[tuple[Bools, Floats]]:
        """Draw the edges of each band, and their strength, which also shows the weak ones."""
        return self._drawn(self._edgels)

    def edges(self) -> Iterator[Bools]:
        """Yield the edges of each band. They are drawn once, and kept at a bit for each pixel."""
        for packed in self._packed_edges:
            yield np.unpackbits(packed, axis=1, count=self._bands.size[1]).view(bool)

    @cached_property
    def _packed_edges(self) -> list[Array]:
        strong = self._edgels[self._edgels["covered"]]
        return [np.packbits(edges, axis=1) for edges, _ in self._drawn(strong)]

    def _drawn(self, edgels: Array) -> Iterator[tuple[Bools, Floats]]:
        bands = self._bands
        for rows, nearby in zip(bands.rows, _reaching_into(bands.rows, edgels), strict=True):
            yield draw(nearby, bands.size, rows)


def _reaching_into(row_ranges: Iterable[slice], edgels: Array) -> Iterator[Array]:
    """Yield for each range of rows the edge elements that can change its pixels."""
    y = np.array(edgels["y"])
    reach = DRAWING_REACH + edgels["half_length"]
    for rows in row_ranges:
        yield edgels[(y > rows.start - reach) & (y < rows.stop + reach)]
