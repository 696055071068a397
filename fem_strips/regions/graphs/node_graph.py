"""A rank's cells, with their nodes and the links between those.

Each cell is on one rank. A node that cells of several ranks have is on each of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fem_strips.geometry.cell_shapes import Shape
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import SharedItems

PART = 1 << 17  # About so many nodes, links or cells are handled at once.


class NodeGraph(ABC):
    """A link is a pair of nodes, the lesser first."""

    comm: Comm
    shape: Shape
    present: Bools  # The nodes that have data.
    ids: Ints  # A node has the same on all ranks.
    order: Ints  # It rises with z, then y, then x, whatever the number of ranks.
    is_shared: Bools  # The nodes that other ranks may have too.
    origin: Floats  # A point at the data, the same on all ranks.

    @abstractmethod
    def points(self, nodes: Ints) -> Floats: ...

    @abstractmethod
    def links(self) -> Iterator[Ints]:
        """All whose two nodes are present."""

    @abstractmethod
    def links_between(self, values: Array) -> Ints:
        """Those whose nodes differ in these values."""

    @abstractmethod
    def parts(self, values: Ints) -> Ints:
        """Numbers from 0, which the nodes share that links join within one value, on this rank."""

    @abstractmethod
    def cells_at(self, marked: Bools) -> Iterator[tuple[Ints, Ints]]:
        """The cells with a marked node or a facet on a wall: corners, and a bit for each such."""

    @abstractmethod
    def are_mirrored(self, corners: Ints) -> Bools: ...

    def ways(self, links: Ints) -> Floats:
        """From the first node of each to its second."""
        return self.points(links[:, 1]) - self.points(links[:, 0])

    def with_walls(self, links: Ints) -> tuple["NodeGraph", Ints | slice, Ints, Ints | slice]:
        """A network that reaches the walls, and which of our nodes each of its own stands for.

        Then its links that stand for these `links`, and for which each does.
        """
        return self, slice(None), links, slice(None)

    def rough_distances(
        self, points: Floats, reach: float, stretch: Floats | float = 1.0
    ) -> Floats | None:
        """From each node to the nearest of the points, to within a cell; if that is cheap.

        Lengths along x, y and z count `stretch` times.
        """
        return None

    @cached_property
    def shared(self) -> Ints:
        return np.flatnonzero(self.is_shared)

    @cached_property
    def copies(self) -> SharedItems:
        """Of the `shared` nodes. The first use is collective."""
        return SharedItems(self.comm, self.ids[self.shared, None])

    def unify(self, values: Array, how: np.ufunc) -> None:
        """Give each node the `values` of all its copies, reduced to one. Collective."""
        values[self.shared] = self.copies.reduce(values[self.shared], how)

    def are_shared(self, rows: Ints) -> Bools:
        """Whether all nodes of each row are."""
        are_shared: Bools = self.is_shared[rows.T].all(axis=0)
        return are_shared

    def counts_here(self, rows: Ints) -> Bools:
        """Of nodes or links, as rows of nodes: those whose first rank this is. Collective."""
        shared = np.flatnonzero(self.are_shared(rows))
        copies = SharedItems(self.comm, np.sort(self.ids[rows[shared]], axis=1))
        counts, rank = np.ones(len(rows), bool), self.comm.rank
        counts[shared] = copies.reduce(np.full(len(shared), rank), np.minimum) == rank
        return counts

    @cached_property
    def is_own(self) -> Bools:
        """The nodes that count on this rank. The first use is collective."""
        is_own = np.ones(len(self.present), bool)
        is_own[self.shared] = self.counts_here(self.shared[:, None])
        return is_own


def parts_of(rows: Ints) -> Iterator[Ints]:
    return (rows[part] for part in chunks(len(rows), PART))


def position_keys(points: Floats, box: Floats) -> Ints:
    """Numbers that rise with z, then y, then x, and that rounding errors leave alone."""
    bits, keys = 62 // points.shape[1], np.zeros(len(points), np.int64)
    for x, (low, high) in zip(points.T[::-1], box.T[::-1], strict=True):
        steps = (x - low) * ((2**bits - 2) / (high - low or 1)) + 0.137
        keys = keys << bits | steps.astype(np.int64)
    return keys


def scrambled(ids: Ints) -> Ints:
    """So well that no two weighted sums of them agree by chance."""
    bits = ids.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0x5851F42D4C957F2D)
    return bits.view(np.int64)
