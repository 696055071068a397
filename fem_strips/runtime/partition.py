"""How the pixels of an image are shared among ranks."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.messages import exchange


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
class Partition:
    """One block of cells for each rank; ranks that are left over get none.

    A rank holds all pixels of its cells. It owns them but for its last row and column, which
    belong to the next block if there is one.
    """

    row_cuts: Ints
    column_cuts: Ints

    @classmethod
    def of(cls, shape: tuple[int, int], ranks: int) -> "Partition":
        """The split of an image of at least 2×2 pixels with the least work for the busiest rank."""
        rows, columns = shape[0] - 1, shape[1] - 1

        def work(split: tuple[int, int]) -> float:
            height, width = rows / split[0], columns / split[1]
            return height * width + 8 * (height + width)  # A halo is some cells wide.

        splits = [(down, min(ranks // down, columns)) for down in range(1, min(ranks, rows) + 1)]
        down, across = min(reversed(splits), key=work)
        return cls(np.arange(down + 1) * rows // down, np.arange(across + 1) * columns // across)

    @property
    def size(self) -> tuple[int, int]:
        """The rows and columns of the whole image."""
        return int(self.row_cuts[-1]) + 1, int(self.column_cuts[-1]) + 1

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

    def owned_part(self, rank: int, block: Array) -> Array:
        """Those pixels of the `block` that `rank` holds which it also owns."""
        rows, columns = self.owned(rank)
        return block[: rows.stop - rows.start, : columns.stop - columns.start]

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
        rows, block = self.owned(comm.rank)[0], self.owned_part(comm.rank, block)
        width, pixel = block.shape[1], block.shape[2:]
        parts = [block[within(overlap(rows, w), rows)] for w in comm.allgather(wanted)]
        outgoing = np.concatenate(parts).reshape(-1, *pixel)
        incoming = exchange(comm, outgoing, np.array([len(part) * width for part in parts]))
        band = np.empty((wanted.stop - wanted.start, self.size[1], *pixel), block.dtype)
        for rank in range(self.count):
            rows, columns = self.owned(rank)
            place = band[within(overlap(rows, wanted), wanted), columns]
            part, incoming = np.split(incoming, [place.shape[0] * place.shape[1]])
            place[:] = part.reshape(place.shape)
        return band


def moved_between(
    comm: MPI.Comm,
    block: Array,
    have: list[tuple[slice, slice]],
    want: list[tuple[slice, slice]],
    combine: np.ufunc,
    initial: float,
) -> Array:
    """From the window of an image that each rank has to the one that it wants. Collective.

    Where several ranks have a pixel, `combine` joins their values.
    """

    def part(array: Array, own: tuple[slice, slice], other: tuple[slice, slice]) -> Array:
        return array[*(within(overlap(a, b), a) for a, b in zip(own, other, strict=True))]

    pixel = block.shape[2:]
    parts = [part(block, have[comm.rank], window).reshape(-1, *pixel) for window in want]
    incoming = exchange(comm, np.concatenate(parts), np.array([len(rows) for rows in parts]))
    moved = np.full((*(side.stop - side.start for side in want[comm.rank]), *pixel), initial)
    for window in have:
        place = part(moved, want[comm.rank], window)
        rows, incoming = np.split(incoming, [place.shape[0] * place.shape[1]])
        combine(place, rows.reshape(place.shape), out=place)
    return moved
