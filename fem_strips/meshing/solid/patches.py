"""Patches, which are the parts of a mesh that lie in one tile, and their regrouping into new tiles.

A node on a seam has a copy in each patch that has one of its cells. Nothing may change such a node.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.communicator import Comm


class Patch(NamedTuple):
    """Some tetrahedra, with their nodes.

    Attributes:
        cells: The four nodes of each cell, which has a positive volume.
        labels: The region of each cell.
        x: The position of each node.
        ids: For each node, a number that all its copies have.
        quadrics: For each node, the planes of the borders that it should lie on.
        is_pending: Marks the nodes that are still to be smoothed or removed.
    """

    cells: Ints
    labels: Ints
    x: Floats
    ids: Ints
    quadrics: Floats
    is_pending: Bools

    @classmethod
    def empty(cls) -> "Patch":
        return cls(
            cells=np.empty((0, 4), np.int32),
            labels=np.empty(0, np.int32),
            x=np.empty((0, 3)),
            ids=np.empty(0, np.int64),
            quadrics=np.empty((0, 4, 3), np.float32),
            is_pending=np.empty(0, bool),
        )

    def selected(self, cells: Ints) -> "Patch":
        """Return the cells with these indices alone, with only the nodes that they use."""
        corners, nodes = _renumbered(self.cells, cells, len(self.x))
        return Patch(
            cells=corners,
            labels=self.labels.take(cells),
            x=self.x.take(nodes, axis=0),
            ids=self.ids.take(nodes),
            quadrics=self.quadrics.take(nodes, axis=0),
            is_pending=self.is_pending.take(nodes),
        )


# The patches that a rank holds, by the numbers of their tiles.
type Patches = dict[int, Patch]


def regroup(
    comm: Comm, patches: Patches, tiles_at: Callable[[Floats], Ints], owner: Callable[[int], int]
) -> Patches:
    """Hand each cell to the first of the tiles that its nodes lie in. Collective.

    Args:
        comm: The communicator.
        patches: This rank's patches. They are taken out one by one, which frees their memory.
        tiles_at: Gives the new tile of each position.
        owner: Gives the rank that is to hold a new tile.
    """
    outgoing: list[list[tuple[int, int, Patch]]] = [[] for _ in range(comm.size)]
    while patches:
        old_tile, patch = patches.popitem()
        tile_of_node = tiles_at(patch.x)
        tile_of_cell = _least_at_corners(patch.cells, tile_of_node)
        for tile in np.unique(tile_of_node).tolist():
            part = patch.selected(np.flatnonzero(tile_of_cell == tile))
            if len(part.cells):
                outgoing[owner(tile)].append((tile, old_tile, part))

    # This rank's own parts are most of them, and are spared the copying.
    arrived = outgoing[comm.rank]
    outgoing[comm.rank] = []
    if comm.size > 1:
        arrived += [part for parts in comm.alltoall(outgoing) for part in parts]
    del outgoing

    parts_of_tile = defaultdict(list)
    arrived.sort(key=lambda arrival: arrival[:2], reverse=True)
    while arrived:
        tile, _, part = arrived.pop()
        parts_of_tile[tile].append(part)
    return {tile: joined(parts_of_tile.pop(tile)) for tile in list(parts_of_tile)}


def joined(parts: list[Patch]) -> Patch:
    """Make one patch of several. Its nodes are sorted by their ids, and each comes once."""
    ids, first_copy, node_of_copy = np.unique(
        np.concatenate([part.ids for part in parts]), return_index=True, return_inverse=True
    )
    ends = np.cumsum([len(part.ids) for part in parts])
    nodes_of_parts = np.split(node_of_copy.astype(np.int32), ends[:-1])

    cells = []
    is_pending = np.zeros(len(ids), bool)
    for part, nodes in zip(parts, nodes_of_parts, strict=True):
        cells.append(nodes.take(part.cells))
        is_pending[nodes[part.is_pending]] = True
    return Patch(
        cells=np.concatenate(cells),
        labels=np.concatenate([part.labels for part in parts]),
        x=np.concatenate([part.x for part in parts]).take(first_copy, axis=0),
        ids=ids,
        quadrics=np.concatenate([part.quadrics for part in parts]).take(first_copy, axis=0),
        is_pending=is_pending,
    )


@kernel
def _renumbered(corners: Ints, cells: Ints, node_count: int) -> tuple[Ints, Ints]:
    """Number the nodes of some cells anew. Return their corners, and the nodes' old numbers."""
    new_number = np.full(node_count, -1, np.int32)
    old_numbers = np.empty(node_count, np.int64)
    new_corners = np.empty((len(cells), 4), np.int32)
    count = 0
    for n, cell in enumerate(cells):
        for k in range(4):
            node = corners[cell, k]
            if new_number[node] < 0:
                new_number[node] = count
                old_numbers[count] = node
                count += 1
            new_corners[n, k] = new_number[node]
    return new_corners, old_numbers[:count]


@kernel
def _least_at_corners(cells: Ints, values: Ints) -> Ints:
    least = np.empty(len(cells), values.dtype)
    for cell in range(len(cells)):
        a, b, c, d = cells[cell]
        least[cell] = min(values[a], values[b], values[c], values[d])
    return least
