"""The network of a rank's cells of any mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_strips.geometry.cell_shapes import SHAPES, Shape, signed_volumes
from fem_strips.regions.graphs.node_graph import PART, NodeGraph, parts_of, position_keys
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.arrays.union_find import numbered, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import bounding_box
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import SharedItems


class Neighbours:
    """The cell beyond each facet of each cell. Construction and `beyond` are collective."""

    def __init__(self, comm: Comm, shape: Shape, corners: Ints, ids: Ints) -> None:
        facets = np.array(shape.facets)
        self.on_this_rank = _neighbours(corners, facets, len(ids))  # −1 if there is none.
        self.cell, self.facet = np.nonzero(self.on_this_rank < 0)
        self.rim = corners[self.cell[:, None], facets[self.facet]]
        self.keys = np.sort(ids[self.rim], axis=1)[:, :3]
        self._copies = SharedItems(comm, self.keys)

    def beyond_rim(self, values: Ints) -> Ints:
        """For each facet on the rim of this rank's cells, the other cell's value; 0 at a wall."""
        own = values[self.cell].astype(np.int64)
        return self._copies.reduce(own, np.add) - own

    def beyond(self, values: Ints) -> Ints:
        """The same for all (cells, facets)."""
        found = values[self.on_this_rank]
        found[self.cell, self.facet] = self.beyond_rim(values)
        return found


@dataclass
class MeshGraph(NodeGraph):
    comm: Comm
    x: Floats
    corners: Ints
    ids: Ints
    is_shared: Bools
    walls: Ints  # For each cell, a bit for each of its facets that lies on a wall.
    box: Floats  # Round the nodes of all ranks.

    def __post_init__(self) -> None:
        self.shape, self.origin = SHAPES[self.x.shape[1], self.corners.shape[1]], self.box[0]
        self.order = position_keys(self.x, self.box)
        self.present = np.zeros(len(self.x), bool)
        self.present[self.corners] = True

    @classmethod
    def of(cls, comm: Comm, x: Floats, corners: Ints, ids: Ints) -> tuple["MeshGraph", Neighbours]:
        """Collective. A facet that no other of these cells has, on any rank, is a wall."""
        corners = np.array(corners, np.int32)
        neighbours = Neighbours(comm, SHAPES[x.shape[1], corners.shape[1]], corners, ids)
        is_wall = neighbours.beyond_rim(np.ones(len(corners), np.int8)) == 0
        walls = np.bincount(neighbours.cell, is_wall << neighbours.facet, len(corners))
        is_shared = np.zeros(len(x), bool)
        is_shared[neighbours.rim] = comm.size > 1
        network = cls(
            comm, x, corners, ids, is_shared, walls.astype(np.uint8), bounding_box(comm, x)
        )
        return network, neighbours

    def points(self, nodes: Ints) -> Floats:
        return self.x[nodes]

    @cached_property
    def midpoints(self) -> Floats:
        """Of the cells."""
        total: Floats = sum((self.x[column] for column in self.corners.T), np.zeros(1))
        return total / self.shape.corners

    @cached_property
    def volumes(self) -> Floats:
        """Of the cells."""
        return np.abs(signed_volumes(self.x, self.corners))

    def node_volumes(self) -> Floats:
        """Each node's share of this rank's cells."""
        shares = self.volumes / self.shape.corners
        return sum((np.bincount(each, shares, len(self.x)) for each in self.corners.T), np.zeros(1))

    @cached_property
    def _all_links(self) -> Ints:
        return self.links_between(np.arange(len(self.x)))

    def links(self) -> Iterator[Ints]:
        return parts_of(self._all_links)

    def links_between(self, values: Array) -> Ints:
        keys, edges = list[Ints](), np.array(self.shape.edges)
        for corners in parts_of(self.corners):
            at = values[corners]
            is_mixed = np.any([column != at[:, 0] for column in at.T[1:]], axis=0)
            a, b = corners[is_mixed][:, edges].reshape(-1, 2).astype(np.int64).T
            keys.append(
                _distinct((np.minimum(a, b) << 32 | np.maximum(a, b))[values[a] != values[b]])
            )
        return np.column_stack(np.divmod(_distinct(np.concatenate(keys)), 1 << 32)).astype(np.int32)

    def parts(self, values: Ints) -> Ints:
        return _parts(self.corners, np.array(self.shape.edges), values)

    def cells_at(self, marked: Bools) -> Iterator[tuple[Ints, Ints]]:
        for part in chunks(len(self.corners), PART):
            corners, walls = self.corners[part], self.walls[part]
            wanted = np.any([walls > 0, *(marked[column] for column in corners.T)], axis=0)
            yield corners[wanted], walls[wanted]

    def are_mirrored(self, corners: Ints) -> Bools:
        return signed_volumes(self.x, corners) < 0


def _distinct(keys: Ints) -> Ints:
    keys.sort()
    return keys[np.diff(keys, prepend=-1) > 0]


@kernel
def _parts(corners: Ints, edges: Ints, values: Ints) -> Ints:
    parent = np.arange(len(values), dtype=np.int32)
    for cell in range(len(corners)):
        for edge in range(len(edges)):
            a, b = corners[cell, edges[edge, 0]], corners[cell, edges[edge, 1]]
            if values[a] == values[b] and parent[a] != parent[b]:
                unite(parent, a, b)
    return numbered(parent)


@kernel
def _neighbours(corners: Ints, facets: Ints, nodes: int) -> Ints:
    """A facet waits for its twin in a list at its least node. Two more nodes tell it apart."""
    each = len(facets)
    found = np.full((len(corners), each), -1, np.int32)
    head, after, key = (
        np.full(nodes, -1),
        np.empty(found.size, np.int64),
        np.empty(found.size, np.int64),
    )
    for cell in range(len(corners)):
        for facet in range(each):
            least, second, greatest = nodes, nodes, -1
            for k in range(facets.shape[1]):
                node = corners[cell, facets[facet, k]] + 0  # As 64 bits.
                least, second = min(least, node), min(second, max(least, node))
                greatest = max(greatest, node)
            own, wanted, before, other = (
                cell * each + facet,
                second << 32 | greatest,
                -1,
                head[least],
            )
            while other >= 0 and key[other] != wanted:
                before, other = other, after[other]
            if other < 0:
                key[own], after[own], head[least] = wanted, head[least], own
                continue
            found[cell, facet], found[other // each, other % each] = other // each, cell
            if before < 0:
                head[least] = after[other]
            else:
                after[before] = after[other]
    return found
