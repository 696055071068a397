"""How the pixels of an image are shared among ranks."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.arrays import Array, Ints
from fem_strips.costs import count_bytes


def share(count: int, part: int, parts: int) -> slice:
    """The `part`-th of `parts` nearly equal runs of range(count)."""
    return slice(count * part // parts, count * (part + 1) // parts)


def overlap(a: slice, b: slice) -> slice:
    start = max(a.start, b.start)
    return slice(start, max(start, min(a.stop, b.stop)))


def within(part: slice, whole: slice) -> slice:
    """`part`, counted from the start of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


@dataclass(frozen=True)
class Blocks:
    """Rectangles of cells, one for each rank; ranks that are left over get none.

    A rank holds all pixels of its cells. It owns them but for its last row and column, which
    belong to the next block if there is one.
    """

    row_cuts: Ints
    column_cuts: Ints

    @classmethod
    def of(cls, shape: tuple[int, int], ranks: int) -> "Blocks":
        """The split of an image of at least 2×2 pixels with the least work for the busiest rank."""
        rows, columns = shape[0] - 1, shape[1] - 1

        def work(split: tuple[int, int]) -> float:
            height, width = rows / split[0], columns / split[1]
            return height * width + 8 * (height + width)  # A halo is some cells wide.

        splits = [(down, min(ranks // down, columns)) for down in range(1, min(ranks, rows) + 1)]
        down, across = min(reversed(splits), key=work)
        return cls(np.arange(down + 1) * rows // down, np.arange(across + 1) * columns // across)

    @property
    def count(self) -> int:
        return (len(self.row_cuts) - 1) * (len(self.column_cuts) - 1)

    def held(self, rank: int) -> tuple[slice, slice]:
        """The rows and columns of the pixels that `rank` holds."""
        if rank >= self.count:
            return slice(0, 0), slice(0, 0)
        i, j = divmod(rank, len(self.column_cuts) - 1)
        return (
            slice(int(self.row_cuts[i]), int(self.row_cuts[i + 1]) + 1),
            slice(int(self.column_cuts[j]), int(self.column_cuts[j + 1]) + 1),
        )

    def owned(self, rank: int) -> tuple[slice, slice]:
        """The rows and columns of the pixels that `rank` owns."""
        rows, columns = self.held(rank)
        if rank >= self.count:
            return rows, columns
        return (
            slice(rows.start, rows.stop - (rows.stop <= self.row_cuts[-1])),
            slice(columns.start, columns.stop - (columns.stop <= self.column_cuts[-1])),
        )

    def cells(self, rank: int) -> tuple[slice, slice]:
        """The rows and columns of the cells of `rank`."""
        rows, columns = (slice(s.start, max(s.stop - 1, 0)) for s in self.held(rank))
        return rows, columns

    def owner(self, rows: Ints, columns: Ints) -> Ints:
        """The rank that owns each pixel."""
        i = np.searchsorted(self.row_cuts[1:-1], rows, side="right")
        j = np.searchsorted(self.column_cuts[1:-1], columns, side="right")
        return i * (len(self.column_cuts) - 1) + j

    def fetch_rows(self, comm: MPI.Comm, block: Array, wanted: slice) -> Array:
        """Whole rows of an image of which each rank gives the `block` that it holds. Collective."""
        if comm.size == 1:
            return block[wanted]
        rows, _ = self.held(comm.rank)
        parts = comm.alltoall(
            [block[within(overlap(rows, w), rows)] for w in comm.allgather(wanted)]
        )
        count_bytes("output", sum(part.nbytes for part in parts) - parts[comm.rank].nbytes)
        shape = (wanted.stop - wanted.start, self.column_cuts[-1] + 1, *block.shape[2:])
        band = np.empty(shape, block.dtype)
        for rank, part in enumerate(parts):
            if part.size:
                rows, columns = self.held(rank)
                band[within(overlap(rows, wanted), wanted), columns] = part
        return band
