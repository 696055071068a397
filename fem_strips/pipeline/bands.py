"""Whole rows, or slices, dealt out to the ranks in bands. Files and results are made of them."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.raster import MARGIN, draw
from fem_strips.grid.source import BAND_PIXELS
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.boxes import share
from fem_strips.runtime.mpi.collectives import exchange, gather
from fem_strips.runtime.mpi.failures import iterated_together


class Bands:
    """Each rank gets an even share of the rows, in rank order, so that few pixels change ranks.

    A share is cut into bands. Every rank has as many, though some may be empty.
    """

    def __init__(self, comm: MPI.Comm, size: tuple[int, ...]) -> None:
        self.comm, self.size = comm, size
        self._each = -(-size[0] // (max(BAND_PIXELS // math.prod(size[1:]), 1) * comm.size))
        self.rows = self._rows_of(comm.rank)

    def _rows_of(self, rank: int) -> list[slice]:
        count = self._each * self.comm.size
        return [share(self.size[0], rank * self._each + k, count) for k in range(self._each)]

    def fill(self, wholes: list[Array], parts: Iterable[Iterable[Array]], root: int | None) -> None:
        """From each band's `parts` in turn, so that no whole is there twice. Collective."""
        rounds = zip(*map(self._rows_of, range(self.comm.size)), strict=True)
        for own, places in zip(iterated_together(self.comm, parts), rounds, strict=True):
            for whole, part in zip(wholes, own, strict=True):
                joined = gather(self.comm, part, root)
                for rows in places:
                    target = whole[rows]
                    band, joined = np.split(joined, [len(target)])
                    target[:] = band.reshape(target.shape)


class Drawing:
    """The edges of an image in this rank's bands. Construction is collective."""

    def __init__(self, bands: Bands, edgels: Array) -> None:
        self._bands, comm = bands, bands.comm
        shares = (share(bands.size[0], rank, comm.size) for rank in range(comm.size))
        parts = list(_reaching_into(shares, edgels))
        self._edgels = exchange(comm, np.concatenate(parts), np.array(list(map(len, parts))))

    def edges_and_strength(self) -> Iterator[tuple[Bools, Floats]]:
        return self._drawn(self._edgels)

    def edges(self) -> Iterator[Bools]:
        """They are drawn once, and kept."""
        for packed in self._packed_edges:
            yield np.unpackbits(packed, axis=1, count=self._bands.size[1]).view(bool)

    @cached_property
    def _packed_edges(self) -> list[Array]:
        strong = self._edgels[self._edgels["covered"]]
        return [np.packbits(edges, axis=1) for edges, _ in self._drawn(strong)]

    def _drawn(self, edgels: Array) -> Iterator[tuple[Bools, Floats]]:
        bands = self._bands
        for rows, near in zip(bands.rows, _reaching_into(bands.rows, edgels), strict=True):
            yield draw(near, bands.size, rows)


def _reaching_into(bands: Iterable[slice], edgels: Array) -> Iterator[Array]:
    y, reach = np.array(edgels["y"]), MARGIN + 2 + edgels["half_length"]
    return (edgels[(y > rows.start - reach) & (y < rows.stop + reach)] for rows in bands)
