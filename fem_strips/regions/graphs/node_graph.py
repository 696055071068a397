"""The graph of a rank's cells: its nodes are their corners, and its edges are their edges.

Each cell is on one rank, so there are no ghost cells. A node that belongs to cells of several ranks
has a copy on each of them, and is owned by the first.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import Shape
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import SharedItems

# So many nodes, edges or cells are handled at once, which keeps temporary arrays small.
GRAPH_CHUNK = 1 << 17


class ExtendedGraph(NamedTuple):
    """A graph that reaches the outer boundary, and its relation to the one that it extends."""

    graph: "NodeGraph"
    source_nodes: Ints | slice  # For each of its nodes, the original one that it stands for.
    edges: Ints  # Those of its edges that stand for some chosen edges of the original.
    source_edges: Ints | slice  # For each of `edges`, which of the chosen ones it stands for.


class NodeGraph(ABC):
    """A rank's cells, with their nodes and the edges between those.

    Nodes are given by their indices on this rank. An edge is a pair of nodes, the lesser first, so
    an array of edges has the shape (n, 2). Only the methods that say so are collective.

    Attributes:
        comm: The communicator.
        shape: The shape of the cells.
        present: For each node, whether it has data.
        ids: For each node, a number that is the same on all ranks, and that no other node has.
        order: For each node, a key that sorts by z, then y, then x, on any number of ranks.
        is_shared: For each node, whether other ranks may have it too.
        origin: A point close to the data, which is the same on all ranks.
    """

    comm: Comm
    shape: Shape
    present: Bools
    ids: Ints
    order: Ints
    is_shared: Bools
    origin: Floats

    @abstractmethod
    def points(self, nodes: Ints) -> Floats:
        """Return the coordinates of an array of nodes, with x, y and z along a new last axis."""

    @abstractmethod
    def edges(self) -> Iterator[Ints]:
        """Yield, in chunks, all edges whose two nodes are present."""

    @abstractmethod
    def edges_between(self, values: Array) -> Ints:
        """Return the edges whose two nodes have different `values`, present or not."""

    @abstractmethod
    def local_components(self, values: Ints) -> Ints:
        """Return each node's connected component, if only edges between equal `values` count.

        The components are those within this rank. They are numbered from 0.
        """

    @abstractmethod
    def cells_at(self, marked: Bools) -> Iterator[tuple[Ints, Ints]]:
        """Yield, in chunks, the cells that have a `marked` node or a facet on the outer boundary.

        Yields:
            The nodes at the corners of each cell, and a mask for each cell, whose bit k is set if
            facet k lies on the outer boundary. There is always one chunk, though it may be empty.
        """

    @abstractmethod
    def are_mirrored(self, corners: Ints) -> Bools:
        """Tell which of the cells with these corners have a negative Jacobian determinant."""

    def oriented_points(self, nodes: Ints, stretch: Floats) -> Floats:
        """Return stretched coordinates from the origin, along the axes that `order` sorts by."""
        return (self.points(nodes) - self.origin) * stretch

    def oriented_coordinates(self, stretch: Floats) -> Floats:
        """Return the `oriented_points` of all nodes, in the shape (d, nodes)."""
        return self.oriented_points(np.arange(len(self.present), dtype=np.int32), stretch).T

    def edge_vectors(self, edges: Ints) -> Floats:
        """Return the vector from the first node of each edge to its second."""
        return self.points(edges[:, 1]) - self.points(edges[:, 0])

    def extended_to_boundary(self, edges: Ints) -> ExtendedGraph:
        """Extend the graph, and these edges of it, to the outer boundary of the data.

        The nodes of a mesh reach that boundary already. The centres of voxels stop short of it.
        """
        return ExtendedGraph(self, source_nodes=slice(None), edges=edges, source_edges=slice(None))

    def rough_distances(
        self, points: Floats, reach: float, stretch: Floats | float = 1.0
    ) -> Floats | None:
        """Return the distance from each node to the nearest of the `points`, to within a cell.

        Args:
            points: The (n, d) coordinates.
            reach: The greatest distance that matters. A node that lies further from all points gets
                some value that is about this large, or larger.
            stretch: The factors by which lengths along x, y and z are multiplied.

        Returns:
            The distances, or None if this kind of graph has no quick way to find them.
        """
        return None

    @cached_property
    def shared(self) -> Ints:
        """The nodes that other ranks may have too."""
        return np.flatnonzero(self.is_shared)

    @cached_property
    def copies(self) -> SharedItems:
        """The connection between the copies of the `shared` nodes. The first use is collective."""
        return SharedItems(self.comm, self.ids[self.shared, None])

    def reduce_copies(self, values: Array, operation: np.ufunc) -> None:
        """Reduce the `values` of each node's copies to one by `operation`, in place. Collective."""
        values[self.shared] = self.copies.reduce(values[self.shared], operation)

    def owned_edges(self) -> Iterator[Ints]:
        """Yield the `edges` in chunks, each on only one of the ranks that have it. Collective."""
        shared: list[Ints] = [np.empty((0, 2), np.int32)]
        for edges in self.edges():
            is_shared = self.are_shared(edges)
            shared.append(edges[is_shared])
            yield edges[~is_shared]
        # The ranks differ in their numbers of chunks, so they must communicate just once.
        all_shared = np.concatenate(shared)
        yield all_shared[self.are_owned(all_shared)]

    def are_shared(self, entities: Ints) -> Bools:
        """Tell which edges or faces, given as rows of nodes, other ranks may have too."""
        are_shared: Bools = self.is_shared[entities.T].all(axis=0)
        return are_shared

    def are_owned(self, entities: Ints) -> Bools:
        """Tell which nodes or edges, given as rows of nodes, this rank owns. Collective.

        The owner is the first rank that passes an entity. A sum over the owned ones of all ranks
        therefore counts each once.
        """
        rank = self.comm.rank
        shared = np.flatnonzero(self.are_shared(entities))
        keys = np.sort(self.ids[entities[shared]], axis=1)
        owner = SharedItems(self.comm, keys).reduce(np.full(len(shared), rank), np.minimum)
        owned = np.ones(len(entities), bool)
        owned[shared] = owner == rank
        return owned

    @cached_property
    def is_owned(self) -> Bools:
        """For each node, whether this rank owns it. The first use is collective."""
        owned = np.ones(len(self.present), bool)
        owned[self.shared] = self.are_owned(self.shared[:, None])
        return owned


def in_chunks(rows: Ints) -> Iterator[Ints]:
    """Yield nodes, edges or cells in chunks. There is always one chunk, though it may be empty."""
    return (rows[chunk] for chunk in chunks(len(rows), GRAPH_CHUNK))
