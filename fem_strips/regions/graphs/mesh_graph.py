"""The graph of a rank's triangles, quadrilaterals, tetrahedra or hexahedra, from plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_strips.geometry.cell_shapes import SHAPES, signed_volumes
from fem_strips.regions.graphs.keys import position_keys
from fem_strips.regions.graphs.neighbours import Neighbours
from fem_strips.regions.graphs.node_graph import GRAPH_CHUNK, NodeGraph, in_chunks
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import bounding_box
from fem_strips.runtime.mpi.communicator import Comm

# An edge is packed into one int64, with its first node above this many bits for its second.
_NODE_BITS = 32


@dataclass
class MeshGraph(NodeGraph):
    """A rank's cells of a mesh. A node is present if it is a corner of one of them.

    Attributes:
        comm: The communicator.
        x: The (nodes, d) coordinates.
        corners: The nodes of each cell, in Basix's order.
        ids: For each node, a number that is the same on all ranks.
        is_shared: For each node, whether other ranks may have it too.
        boundary_facet_masks: For each cell, a mask whose bit k is set if facet k lies on the outer
            boundary.
        box: The least and the greatest corner, (2, d), of a box round the nodes of all ranks.
    """

    comm: Comm
    x: Floats
    corners: Ints
    ids: Ints
    is_shared: Bools
    boundary_facet_masks: Ints
    box: Floats

    def __post_init__(self) -> None:
        self.shape = SHAPES[self.x.shape[1], self.corners.shape[1]]
        self.origin = self.box[0]
        self.order = position_keys(self.x, self.box)
        self.present = np.zeros(len(self.x), bool)
        self.present[self.corners] = True

    @classmethod
    def of(cls, comm: Comm, x: Floats, corners: Ints, ids: Ints) -> tuple["MeshGraph", Neighbours]:
        """Build the graph of these cells, and find their neighbours. Collective.

        The outer boundary consists of the facets that no second cell has, on any rank.
        """
        corners = np.array(corners, np.int32)
        shape = SHAPES[x.shape[1], corners.shape[1]]
        neighbours = Neighbours(comm, shape, corners, ids)

        is_on_boundary = neighbours.beyond_unmatched(np.ones(len(corners), np.int8)) == 0
        facet_bits = is_on_boundary << neighbours.facet
        facet_masks = np.bincount(neighbours.cell, facet_bits, len(corners)).astype(np.uint8)

        is_shared = np.zeros(len(x), bool)
        is_shared[neighbours.unmatched_nodes] = comm.size > 1
        graph = cls(comm, x, corners, ids, is_shared, facet_masks, bounding_box(comm, x))
        return graph, neighbours

    def points(self, nodes: Ints) -> Floats:
        """Return the coordinates of an array of nodes, with x, y and z along a new last axis."""
        return self.x[nodes]

    @cached_property
    def midpoints(self) -> Floats:
        """The mean of each cell's corners."""
        totals = np.zeros((len(self.corners), self.shape.dimension))
        for nodes in self.corners.T:
            totals += self.x[nodes]
        return totals / self.shape.corners

    @cached_property
    def volumes(self) -> Floats:
        """The volume of each cell, or its area in the plane."""
        return np.abs(signed_volumes(self.x, self.corners))

    def node_volumes(self) -> Floats:
        """Divide the volume of each of this rank's cells evenly among its corners."""
        volume_per_corner = self.volumes / self.shape.corners
        totals = np.zeros(len(self.x))
        for nodes in self.corners.T:
            totals += np.bincount(nodes, volume_per_corner, len(self.x))
        return totals

    @cached_property
    def _all_edges(self) -> Ints:
        return self.edges_between(np.arange(len(self.x)))

    def edges(self) -> Iterator[Ints]:
        """Yield all edges, in chunks."""
        return in_chunks(self._all_edges)

    def edges_between(self, values: Array) -> Ints:
        """Return the edges whose two nodes have different `values`, once each and sorted."""
        cell_edges = np.array(self.shape.edges)
        chunk_keys = [
            _edge_keys(corners, cell_edges, values) for corners in in_chunks(self.corners)
        ]
        starts_and_ends = np.divmod(_distinct(np.concatenate(chunk_keys)), 1 << _NODE_BITS)
        return np.column_stack(starts_and_ends).astype(np.int32)

    def local_components(self, values: Ints) -> Ints:
        """Return each node's connected component of equal `values`, within this rank."""
        return _equal_components(self.corners, np.array(self.shape.edges), values)

    def cells_at(self, marked: Bools) -> Iterator[tuple[Ints, Ints]]:
        """Yield, in chunks, the cells that have a `marked` node or lie at the outer boundary."""
        for chunk in chunks(len(self.corners), GRAPH_CHUNK):
            corners = self.corners[chunk]
            facet_masks = self.boundary_facet_masks[chunk]
            is_wanted = facet_masks > 0
            for nodes in corners.T:
                is_wanted |= marked[nodes]
            yield corners[is_wanted], facet_masks[is_wanted]

    def are_mirrored(self, corners: Ints) -> Bools:
        """Tell which of the cells with these corners have a negative Jacobian determinant."""
        return signed_volumes(self.x, corners) < 0


def _edge_keys(corners: Ints, cell_edges: Ints, values: Array) -> Ints:
    """Return the edges of these cells whose nodes have different `values`, packed and sorted."""
    first, *others = values[corners].T
    is_mixed = np.any([other != first for other in others], axis=0)
    a, b = corners[is_mixed][:, cell_edges].reshape(-1, 2).astype(np.int64).T
    keys = (np.minimum(a, b) << _NODE_BITS) | np.maximum(a, b)
    return _distinct(keys[values[a] != values[b]])


def _distinct(keys: Ints) -> Ints:
    """Sort the `keys` in place, and return each once. None may be negative."""
    keys.sort()
    return keys[np.diff(keys, prepend=-1) > 0]


@kernel
def _equal_components(corners: Ints, cell_edges: Ints, values: Ints) -> Ints:
    """Number the connected components of equal values, by union-find over the cells' edges."""
    parent = np.arange(len(values), dtype=np.int32)
    for cell in range(len(corners)):
        for edge in range(len(cell_edges)):
            a = corners[cell, cell_edges[edge, 0]]
            b = corners[cell, cell_edges[edge, 1]]
            if values[a] == values[b] and parent[a] != parent[b]:
                unite(parent, a, b)
    return number_components(parent)
