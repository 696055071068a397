"""How the pixels of an image, or the voxels of a volume, are shared among ranks."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.arrays.boxes import Box, overlap, shape_of, within
from fem_strips.runtime.mpi.collectives import exchange
from fem_strips.runtime.mpi.communicator import Comm


@dataclass(frozen=True)
class Partition:
    """One block of cells for each rank, in an image or a volume; ranks left over get none.

    A rank holds all pixels of its cells. It owns them but for the last along each axis, which
    belong to the next block if there is one.
    """

    cuts: tuple[Ints, ...]  # Along each axis.

    @classmethod
    def of(cls, shape: tuple[int, ...], ranks: int, unit: int = 1) -> "Partition":
        """The split of at least 2 pixels an axis with the least work for the busiest rank.

        Each block starts at a multiple of the `unit`.
        """
        cells = [-((1 - length) // unit) for length in shape]

        def work(split: tuple[int, ...]) -> float:
            sides = [unit * length / parts for length, parts in zip(cells, split, strict=True)]
            faces = sum(math.prod(face) for face in combinations(sides, len(sides) - 1))
            return math.prod(sides) + 8 * faces  # A halo is some cells wide.

        best = min(reversed(_splits(cells, ranks)), key=work)
        cuts = (unit * (np.arange(k + 1) * n // k) for n, k in zip(cells, best, strict=True))
        return cls(tuple(map(np.minimum, cuts, np.subtract(shape, 1))))

    @property
    def size(self) -> tuple[int, ...]:
        """The shape of the whole."""
        return tuple(int(cuts[-1]) + 1 for cuts in self.cuts)

    @property
    def count(self) -> int:
        return math.prod(self._split)

    @property
    def _split(self) -> list[int]:
        return [len(cuts) - 1 for cuts in self.cuts]

    def held(self, rank: int) -> Box:
        """The pixels that `rank` holds."""
        if rank >= self.count:
            return (slice(0, 0),) * len(self.cuts)
        place = zip(self.cuts, np.unravel_index(rank, self._split), strict=True)
        return tuple(slice(int(cuts[k]), int(cuts[k + 1]) + 1) for cuts, k in place)

    def owned(self, rank: int) -> Box:
        """The pixels that `rank` owns."""
        sides = zip(self.held(rank), self.size, strict=True)
        return tuple(slice(side.start, side.stop - (0 < side.stop < n)) for side, n in sides)

    def owned_part(self, rank: int, block: Array) -> Array:
        """Those pixels of the `block` that `rank` holds which it also owns."""
        return block[tuple(map(slice, shape_of(self.owned(rank))))]

    def cells(self, rank: int) -> Box:
        """The cells of `rank`."""
        return tuple(slice(side.start, max(side.stop - 1, 0)) for side in self.held(rank))

    def owner(self, *pixels: Ints) -> Ints:
        """The rank that owns each pixel, given its index along each axis."""
        place = zip(self.cuts, pixels, strict=True)
        blocks = [np.searchsorted(cuts[1:-1], at, side="right") for cuts, at in place]
        ranks: Ints = np.asarray(np.ravel_multi_index(blocks, self._split))
        return ranks

    def fetch_rows(self, comm: Comm, block: Array, wanted: slice) -> Array:
        """Whole rows, or slices, when each rank gives the `block` that it holds. Collective."""
        if comm.size == 1:
            return block[wanted]
        have = [self.owned(rank) for rank in range(comm.size)]
        want = comm.allgather((wanted, *(slice(0, length) for length in self.size[1:])))
        return moved_between(comm, block, have, want)


def _splits(cells: list[int], ranks: int) -> list[tuple[int, ...]]:
    """The ways to give each axis a number of blocks."""
    most = min(ranks, cells[0])
    if len(cells) == 1:
        return [(most,)]
    return [(k, *rest) for k in range(1, most + 1) for rest in _splits(cells[1:], ranks // k)]


def moved_between(
    comm: Comm,
    block: Array,
    have: list[Box],
    want: list[Box],
    combine: np.ufunc | None = None,
    initial: float = 0,
) -> Array:
    """From the window of a grid that each rank has to the one that it wants. Collective.

    Where several ranks have a pixel, `combine` joins their values.
    """

    def part(array: Array, own: Box, other: Box) -> Array:
        return array[*(within(overlap(a, b), a) for a, b in zip(own, other, strict=True))]

    pixel = block.shape[len(want[0]) :]
    parts = [part(block, have[comm.rank], window).reshape(-1, *pixel) for window in want]
    incoming = exchange(comm, np.concatenate(parts), np.array([len(rows) for rows in parts]))
    moved = np.full((*shape_of(want[comm.rank]), *pixel), initial, block.dtype)
    for window in have:
        place = part(moved, want[comm.rank], window)
        rows, incoming = np.split(incoming, [place.size // math.prod(pixel)])
        rows = rows.reshape(place.shape)
        place[:] = combine(place, rows) if combine else rows
    return moved
