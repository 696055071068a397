"""The pictures of a solution, a band of rows at a time, with the bands dealt out to the ranks."""

from collections.abc import Iterator

import numpy as np

from fem_strips.arrays import Array, Bools, Floats
from fem_strips.contours.raster import MARGIN, draw
from fem_strips.costs import count_bytes
from fem_strips.image_solver import Solution
from fem_strips.images.source import Source
from fem_strips.parallel import failing_together

BAND_PIXELS = 1 << 20
EDGE_COLOUR, DIMMING = (255, 40, 40), 0.75


class Bands:
    """Each method yields as many bands on every rank, and is collective."""

    def __init__(self, solution: Solution, source: Source) -> None:
        self._solution, self._source, self._comm = solution, source, solution.grid.comm
        (rows, columns), ranks = solution.scaling.full, self._comm.size
        rounds = -(-rows // (max(BAND_PIXELS // columns, 1) * ranks))
        self._cuts = np.arange(rounds * ranks + 1) * rows // (rounds * ranks)
        self.rows = [
            slice(int(self._cuts[k]), int(self._cuts[k + 1]))
            for k in range(self._comm.rank, rounds * ranks, ranks)
        ]
        self.is_colour = source.layout.channels == 3
        self._pieces = self._dealt(solution.scaling.to_full(solution.outcome.pieces))
        with failing_together(self._comm):
            strong = self._pieces[self._pieces["covered"]]
            self._edges = [np.packbits(self._draw(strong, band)[0], axis=1) for band in self.rows]

    def _dealt(self, pieces: Array) -> Array:
        """All ranks' pieces that reach into this rank's bands."""
        comm = self._comm
        reach = MARGIN + 2 + pieces["half_length"].max(initial=0)
        first, last = (np.searchsorted(self._cuts[1:-1], pieces["y"] + r) for r in (-reach, reach))
        parts = comm.alltoall(
            [pieces[(rank - first) % comm.size <= last - first] for rank in range(comm.size)]
        )
        count_bytes("output", sum(part.nbytes for part in parts) - parts[comm.rank].nbytes)
        return np.concatenate(parts)

    def _draw(self, pieces: Array, rows: slice) -> tuple[Bools, Floats]:
        return draw(pieces, self._solution.scaling.full, rows)

    def edges(self) -> Iterator[Array]:
        for packed in self._edges:
            yield 255 * np.unpackbits(packed, axis=1, count=self._solution.scaling.full[1])

    def strength(self) -> Iterator[Array]:
        return (self._draw(self._pieces, rows)[1] for rows in self.rows)

    def overlay(self) -> Iterator[Array]:
        columns = slice(0, self._solution.scaling.full[1])
        for rows, edges in zip(self.rows, self.edges(), strict=True):
            values = self._source.colour(rows, columns).mean(axis=2, keepdims=True)
            band = self._levels(values, DIMMING).repeat(3, axis=2)
            band[edges > 0] = EDGE_COLOUR
            yield band

    def u(self) -> Iterator[Array]:
        """Without alpha; (rows, columns) for one channel."""
        channels = self._source.layout.channels
        for rows in self.rows:
            band = self._solution.smooth(self._source, rows)
            yield band[:, :, 0] if channels == 1 else band[:, :, :channels]

    def smooth(self) -> Iterator[Array]:
        """RGB for three channels, and otherwise their mean."""
        for band in self.u():
            yield self._levels(band if self.is_colour or band.ndim == 2 else band.mean(axis=2))

    def _levels(self, values: Floats, brightness: float = 1.0) -> Array:
        """Eight bits, with missing data black."""
        black, white = self._solution.value_range
        levels = (values - black) * (255 * brightness / (white - black)) + 0.5
        return np.fmin(np.fmax(levels, 0), 255 * brightness).astype(np.uint8)
