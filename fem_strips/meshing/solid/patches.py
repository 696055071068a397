"""Patches, which are the parts of a mesh that lie in one tile, and their regrouping into new tiles.

A node on a seam has a copy in each patch that has one of its cells. Nothing may change such a node.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.quadrics import QUADRIC_ROWS
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import exchange
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.failures import failing_together


class Patch(NamedTuple):
    """Some tetrahedra, with their nodes.

    Attributes:
        cells: The four nodes of each cell, which has a positive volume.
        labels: The region of each cell.
        x: The position of each node.
        ids: For each node, a number that all its copies have.
        quadrics: For each node, the planes of the borders that it should lie on.
        sizes: For each node, the mesh size there.
        is_pending: Marks the nodes that are still to be smoothed or removed.
    """

    cells: Ints
    labels: Ints
    x: Floats
    ids: Ints
    quadrics: Floats
    sizes: Floats
    is_pending: Bools

    @classmethod
    def empty(cls) -> "Patch":
        return cls(
            cells=np.empty((0, 4), np.int32),
            labels=np.empty(0, np.int32),
            x=np.empty((0, 3)),
            ids=np.empty(0, np.int64),
            quadrics=np.empty((0, QUADRIC_ROWS, 3), np.float32),
            sizes=np.empty(0),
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
            sizes=self.sizes.take(nodes),
            is_pending=self.is_pending.take(nodes),
        )


# The patches that a rank holds, by the numbers of their tiles.
type Patches = dict[int, Patch]


class _Part(NamedTuple):
    """Some cells on their way from the patch with the number `source` to that of a new `group`."""

    group: int
    source: int
    patch: Patch


def regroup(
    comm: Comm, patches: Patches, groups_at: Callable[[Floats], Ints], owner: Callable[[int], int]
) -> Patches:
    """Make new patches, in which each cell has the lowest group among its nodes. Collective.

    Args:
        comm: The communicator.
        patches: This rank's patches. They are taken out one by one, which frees their memory.
        groups_at: Gives the number of the new patch for each position.
        owner: Gives the rank that is to hold a new patch.
    """
    outgoing: list[list[_Part]] = [[] for _ in range(comm.size)]
    with failing_together(comm):
        while patches:
            source, old_patch = patches.popitem()
            for part in _split(source, old_patch, groups_at):
                outgoing[owner(part.group)].append(part)
            del old_patch

    # This rank's own parts are most of them, and are spared the copying.
    arrived = outgoing[comm.rank]
    outgoing[comm.rank] = []
    if comm.size > 1:
        arrived += _exchange_parts(comm, outgoing)
    del outgoing

    # The order of the parts decides that of the cells, and so must not depend on the ranks.
    arrived.sort(key=lambda part: (part.group, part.source), reverse=True)
    parts_of_group = defaultdict(list)
    while arrived:
        group, _, patch = arrived.pop()
        parts_of_group[group].append(patch)
    with failing_together(comm):
        return {group: merge_patches(parts_of_group.pop(group)) for group in list(parts_of_group)}


def _split(source: int, patch: Patch, groups_at: Callable[[Floats], Ints]) -> Iterator[_Part]:
    """Divide the patch with the number `source` by the groups of its cells."""
    group_of_node = groups_at(patch.x)
    group_of_cell = _least_at_corners(patch.cells, group_of_node)
    for group in np.unique(group_of_node).tolist():
        cells = np.flatnonzero(group_of_cell == group)
        if len(cells):
            yield _Part(group, source, patch.selected(cells))


def _exchange_parts(comm: Comm, outgoing: list[list[_Part]]) -> list[_Part]:
    """Send each rank its list of parts, and return those that arrive. Collective."""
    sent = [part for parts in outgoing for part in parts]
    part_counts = np.array([len(parts) for parts in outgoing])
    destinations = np.arange(comm.size).repeat(part_counts)
    numbers = np.array([(part.group, part.source) for part in sent], np.int64).reshape(-1, 2)
    numbers = exchange(comm, numbers, part_counts)

    # Each of a patch's arrays travels end to end with those of the other parts.
    fields = []
    for empty, *arrays in zip(Patch.empty(), *(part.patch for part in sent), strict=True):
        lengths = np.array([len(array) for array in arrays], np.int64)
        row_counts = np.bincount(destinations, lengths, comm.size).astype(np.int64)
        rows = exchange(comm, np.concatenate([empty, *arrays]), row_counts)
        fields.append(np.split(rows, exchange(comm, lengths, part_counts).cumsum()))
    return [
        _Part(group, source, Patch(*(field[n] for field in fields)))
        for n, (group, source) in enumerate(numbers.tolist())
    ]


def merge_patches(parts: list[Patch]) -> Patch:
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
        sizes=np.concatenate([part.sizes for part in parts]).take(first_copy),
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
    """Return for each cell the least of the `values` at its nodes."""
    least = np.empty(len(cells), values.dtype)
    for cell in range(len(cells)):
        a, b, c, d = cells[cell]
        least[cell] = min(values[a], values[b], values[c], values[d])
    return least
