"""An outcome as bands of whole rows, dealt out to the ranks. Files and results are made of them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fem_strips.api.outcome import ImageOutcome
from fem_strips.geometry.raster import MARGIN, draw
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.messages import exchange
from fem_strips.runtime.partition import share

BAND_PIXELS = 1 << 18


class Bands:
    """Each rank gets an even share of the rows, in rank order, so that few pixels change ranks.

    A share is cut into bands. Every rank has as many, though some may be empty. Construction is
    collective.
    """

    def __init__(self, outcome: ImageOutcome) -> None:
        self._comm, self._size = comm, (rows, columns) = outcome.comm, outcome.scaling.full
        self._each = -(-rows // (max(BAND_PIXELS // columns, 1) * comm.size))
        self.rows = self.rows_of(comm.rank)
        self._pieces = self._dealt(outcome.scaling.to_full(outcome.on_mesh.pieces))

    def rows_of(self, rank: int) -> list[slice]:
        count = self._each * self._comm.size
        return [share(self._size[0], rank * self._each + k, count) for k in range(self._each)]

    def _dealt(self, pieces: Array) -> Array:
        """All ranks' pieces that reach into this rank's bands."""
        comm, y, reach = self._comm, np.array(pieces["y"]), _reach(pieces)
        shares = (share(self._size[0], rank, comm.size) for rank in range(comm.size))
        parts = [pieces[(y > rows.start - reach) & (y < rows.stop + reach)] for rows in shares]
        return exchange(comm, np.concatenate(parts), np.array([len(part) for part in parts]))

    def drawn(self) -> Iterator[tuple[Bools, Floats]]:
        """The edges and their strength."""
        return self._drawn(self._pieces)

    def edges(self) -> Iterator[Bools]:
        """The edges alone. They are drawn once, and kept."""
        for packed in self._packed_edges:
            yield np.unpackbits(packed, axis=1, count=self._size[1]).view(bool)

    @cached_property
    def _packed_edges(self) -> list[Array]:
        strong = self._pieces[self._pieces["covered"]]
        return [np.packbits(edges, axis=1) for edges, _ in self._drawn(strong)]

    def _drawn(self, pieces: Array) -> Iterator[tuple[Bools, Floats]]:
        y, reach = np.array(pieces["y"]), _reach(pieces)
        for rows in self.rows:
            yield draw(pieces[(y > rows.start - reach) & (y < rows.stop + reach)], self._size, rows)


def _reach(pieces: Array) -> Floats:
    """How far from a band each piece can lie and still change it."""
    reach: Floats = MARGIN + 2 + pieces["half_length"]
    return reach
