"""Tiles of an image that are the same on any number of ranks, and the ranks' turns at them.

Work that is done tile by tile needs little memory, and its result does not depend on the ranks.
With the communicator `SERIAL`, one process does all of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, even_slice, widened_box
from fem_strips.runtime.mpi.collectives import exchange
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.failures import failing_together

# A tile begins so far before the centre of its first pixel. No point of a drawing lies exactly
# there, so rounding errors do not choose a point's tile.
SEAM_OFFSET = math.sqrt(0.23)


class Tile(NamedTuple):
    """A tile whose pixels have been read."""

    number: int
    box: Box
    window: Box  # The box with its margin.
    values: Floats  # The (rows, columns, channels) pixels of the window.

    @property
    def origin(self) -> Ints:
        """The x and y of the window's first pixel."""
        return np.array([side.start for side in self.window[::-1]])


@dataclass(frozen=True)
class Tiles:
    """A division of an image into tiles, which are numbered row after row.

    Each rank has a run of them, in rank order. That run may be empty.

    Attributes:
        comm: The ranks that share the tiles.
        cuts: For the rows and for the columns, the first pixel of each tile and then their number.
        margin: The number of pixels round a tile that it gets to see.
    """

    comm: Comm
    cuts: tuple[Ints, ...]
    margin: int = 0

    @classmethod
    def squares(cls, comm: Comm, shape: tuple[int, ...], max_side: int, margin: int) -> "Tiles":
        """Cut an image into as few equal tiles as have no side longer than `max_side`."""
        cuts = []
        for length in shape:
            count = math.ceil(length / max_side)
            cuts.append(np.arange(count + 1) * length // count)
        return cls(comm, tuple(cuts), margin)

    @classmethod
    def bands(cls, comm: Comm, source: Source) -> "Tiles":
        """Cut an image into its bands of whole rows."""
        row_cuts = np.array([0] + [rows.stop for rows in source.band_rows()])
        return cls(comm, (row_cuts, np.array([0, source.layout.size[1]])))

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and columns of the whole image."""
        return tuple(int(cuts[-1]) for cuts in self.cuts)

    @property
    def own(self) -> range:
        """The numbers of this rank's tiles."""
        return self.of_rank(self.comm.rank)

    def of_rank(self, rank: int) -> range:
        """Return the numbers of a rank's tiles."""
        return range(self._count)[even_slice(self._count, rank, self.comm.size)]

    def box(self, number: int) -> Box:
        """Return the pixels of a tile."""
        index = np.unravel_index(number, self._layout)
        return tuple(
            slice(int(cuts[k]), int(cuts[k + 1])) for cuts, k in zip(self.cuts, index, strict=True)
        )

    def number_at(self, points: Floats) -> Ints:
        """Find the tile of each of the (n, 2) points. The outer tiles go on without end."""
        row, column = self._index_at(points)
        return row * self._layout[1] + column

    def deal(self, records: Array, points: Floats, reach: Floats | float = 0) -> dict[int, Array]:
        """Send each record to all tiles that see it. Collective.

        Args:
            records: This rank's records.
            points: The (n, 2) position of each, in pixels.
            reach: How far each extends from there, along x and y.

        Returns:
            For the number of each of this rank's tiles, its records. They come rank after rank, and
            those of one rank in their order there.
        """
        comm = self.comm
        with failing_together(comm):
            record, number = self._pairs_in_sight(points, reach)
            outgoing = records[record]
        first_numbers = [self.of_rank(rank).start for rank in range(comm.size)]
        send_counts = np.diff(number.searchsorted(first_numbers), append=len(number))
        incoming = exchange(comm, outgoing, send_counts)
        number = exchange(comm, number, send_counts)
        by_tile = number.argsort(kind="stable")
        stops = number[by_tile].searchsorted(self.own, side="right")
        of_tiles = np.split(by_tile, stops)[:-1]
        return {own: incoming[rows] for own, rows in zip(self.own, of_tiles, strict=True)}

    def map[T](self, work: Callable[[Tile], T], source: Source) -> list[T]:
        """Read this rank's tiles one by one, and return what `work` makes of each. Collective.

        Reading the `source` may be collective, since all ranks read equally often. The `work` must
        not communicate.
        """
        results = []
        own = self.own
        for turn in range(math.ceil(self._count / self.comm.size)):
            with failing_together(self.comm):
                if turn < len(own):
                    results.append(work(self._read(own[turn], source)))
                else:
                    source.colour(slice(0, 0))
        return results

    @property
    def _layout(self) -> list[int]:
        """The number of rows and of columns of tiles."""
        return [len(cuts) - 1 for cuts in self.cuts]

    @property
    def _count(self) -> int:
        return math.prod(self._layout)

    def _read(self, number: int, source: Source) -> Tile:
        box = self.box(number)
        window = widened_box(box, self.margin, self.shape)
        return Tile(number, box, window, source.colour(*window))

    def _index_at(self, points: Floats) -> list[Ints]:
        """Find the row and the column of the tile at each point."""
        return [
            np.searchsorted(cuts[1:-1] - SEAM_OFFSET, coordinates)
            for cuts, coordinates in zip(self.cuts, points.T[::-1], strict=True)
        ]

    def _pairs_in_sight(self, points: Floats, reach: Floats | float) -> tuple[Ints, Ints]:
        """List the index of a point and the number of a tile that sees it, sorted by the tiles."""
        distance = np.reshape(reach + self.margin, (-1, 1))
        top, left = self._index_at(points - distance)
        bottom, right = self._index_at(points + distance)
        width = right - left + 1
        counts = (bottom - top + 1) * width

        point = np.arange(len(points)).repeat(counts)
        copy = np.arange(len(point)) - (counts.cumsum() - counts)[point]
        down, across = np.divmod(copy, width[point])
        number = (top[point] + down) * self._layout[1] + left[point] + across
        order = number.argsort(kind="stable")
        return point[order], number[order]
