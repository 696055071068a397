"""The division of a grid into one block for each rank, and the moving of boxes between ranks.

The nodes of the grid are the pixels of an image, or the voxels of a volume. Both are called pixels
here. The cells lie between them, so an axis with n pixels has n − 1 cells.

This module must not import mpi4py: see `communicator`.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.arrays.boxes import Box, intersection_within, shape_of
from fem_strips.runtime.mpi.collectives import exchange
from fem_strips.runtime.mpi.communicator import Comm

# A rank also works on copies of the cells round its block. The choice of the blocks counts this
# many layers of them along each axis, for both sides together.
HALO_LAYERS = 8


@dataclass(frozen=True)
class GridPartition:
    """A division of a grid's cells into blocks, which go to the ranks row after row.

    Ranks that are left over get an empty block. A rank *holds* all pixels of its cells, so
    neighbours both hold the pixels between them. Of these two, the later one *owns* them.
    """

    # For each axis, the first pixel of each block, and then the last pixel of the grid.
    cuts: tuple[Ints, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], ranks: int, unit: int = 1) -> "GridPartition":
        """Divide a grid so that each rank has the least work.

        Args:
            shape: The number of pixels along each axis, which is at least 2.
            ranks: The greatest number of blocks.
            unit: Each block starts at a multiple of this many pixels.
        """
        unit_counts = [math.ceil((length - 1) / unit) for length in shape]
        # Of equally good layouts, the one with the most blocks along the first axis wins.
        layouts = reversed(_block_layouts(unit_counts, ranks))
        best = min(layouts, key=lambda layout: _work_per_block(layout, unit_counts, unit))

        cuts = []
        for length, unit_count, block_count in zip(shape, unit_counts, best, strict=True):
            cuts_in_units = np.arange(block_count + 1) * unit_count // block_count
            cuts.append(np.minimum(unit * cuts_in_units, length - 1))
        return cls(tuple(cuts))

    @property
    def size(self) -> tuple[int, ...]:
        """The number of pixels along each axis of the whole grid."""
        return tuple(int(cuts[-1]) + 1 for cuts in self.cuts)

    @property
    def count(self) -> int:
        """The number of ranks that have a block."""
        return math.prod(self._layout)

    @property
    def _layout(self) -> list[int]:
        """The number of blocks along each axis."""
        return [len(cuts) - 1 for cuts in self.cuts]

    def held(self, rank: int) -> Box:
        """Return the box of the pixels that `rank` holds."""
        if rank >= self.count:
            return (slice(0, 0),) * len(self.cuts)
        block_index = np.unravel_index(rank, self._layout)
        return tuple(
            slice(int(cuts[k]), int(cuts[k + 1]) + 1)
            for cuts, k in zip(self.cuts, block_index, strict=True)
        )

    def owned(self, rank: int) -> Box:
        """Return the box of the pixels that `rank` owns."""
        sides = []
        for side, length in zip(self.held(rank), self.size, strict=True):
            has_next_block = 0 < side.stop < length
            sides.append(slice(side.start, side.stop - 1) if has_next_block else side)
        return tuple(sides)

    def owned_part(self, rank: int, block: Array) -> Array:
        """Return a view of the pixels that `rank` owns, given the `block` that it holds."""
        owned_shape = shape_of(self.owned(rank))
        return block[tuple(slice(0, length) for length in owned_shape)]

    def cells(self, rank: int) -> Box:
        """Return the box of the cells of `rank`. A cell has the index of its first pixel."""
        return tuple(slice(side.start, max(side.stop - 1, 0)) for side in self.held(rank))

    def owner(self, *pixels: Ints) -> Ints:
        """Return the rank that owns each pixel, given one array of indices for each axis."""
        block_index = [
            np.searchsorted(cuts[1:-1], indices, side="right")
            for cuts, indices in zip(self.cuts, pixels, strict=True)
        ]
        ranks: Ints = np.asarray(np.ravel_multi_index(block_index, self._layout))
        return ranks

    def fetch_rows(self, comm: Comm, block: Array, wanted: slice) -> Array:
        """Fetch whole rows of an image, or whole slices of a volume. Collective.

        Args:
            comm: The communicator.
            block: The values of the pixels that this rank holds.
            wanted: The range along the first axis that this rank gets. The ranks may differ in it.
        """
        other_axes = [slice(0, length) for length in self.size[1:]]
        return self.fetch_box(comm, block, (wanted, *other_axes))

    def fetch_box(self, comm: Comm, block: Array, wanted: Box) -> Array:
        """Fetch any box, as `fetch_rows` fetches rows. Collective."""
        if comm.size == 1:
            return block[wanted]
        owned_boxes = [self.owned(rank) for rank in range(comm.size)]
        return redistribute_boxes(comm, block, owned_boxes, comm.allgather(wanted))


def redistribute_boxes(
    comm: Comm,
    block: Array,
    have: list[Box],
    want: list[Box],
    combine: np.ufunc | None = None,
    initial: float = 0,
) -> Array:
    """Move a grid's values from the boxes that the ranks have to those they want. Collective.

    Args:
        comm: The communicator.
        block: This rank's values, from the first corner of the box that it has. Axes beyond those
            of the grid, such as one for channels, are carried along.
        have: For each rank, the box whose values it gives.
        want: For each rank, the box whose values it gets.
        combine: Reduces `initial` and the values of all ranks that have a pixel to one. Without
            it, the last such rank wins.
        initial: The value of a pixel that no rank has.

    Returns:
        The values in the box that this rank wants.
    """
    own_box = have[comm.rank]
    wanted_box = want[comm.rank]
    value_shape = block.shape[len(wanted_box) :]

    outgoing = []
    for box in want:
        part = block[intersection_within(own_box, box, frame=own_box)]
        outgoing.append(part.reshape(-1, *value_shape))
    send_counts = np.array([len(pixels) for pixels in outgoing])
    incoming = exchange(comm, np.concatenate(outgoing), send_counts)

    moved = np.full((*shape_of(wanted_box), *value_shape), initial, block.dtype)
    start = 0
    for box in have:
        target = moved[intersection_within(wanted_box, box, frame=wanted_box)]
        stop = start + target.size // math.prod(value_shape)
        received = incoming[start:stop].reshape(target.shape)
        target[:] = received if combine is None else combine(target, received)
        start = stop
    return moved


def _block_layouts(unit_counts: list[int], ranks: int) -> list[tuple[int, ...]]:
    """List the ways to give each axis a number of blocks, with at most `ranks` blocks in all.

    No axis gets more blocks than it has units, and the last gets as many as it can.
    """
    most_blocks = min(ranks, unit_counts[0])
    if len(unit_counts) == 1:
        return [(most_blocks,)]
    return [
        (block_count, *other_axes)
        for block_count in range(1, most_blocks + 1)
        for other_axes in _block_layouts(unit_counts[1:], ranks // block_count)
    ]


def _work_per_block(layout: tuple[int, ...], unit_counts: list[int], unit: int) -> float:
    """Estimate the number of cells in a block of mean size and in its halo."""
    sides = [
        unit * unit_count / block_count
        for unit_count, block_count in zip(unit_counts, layout, strict=True)
    ]
    face_areas = [math.prod(face) for face in combinations(sides, len(sides) - 1)]
    return math.prod(sides) + HALO_LAYERS * sum(face_areas)
