"""The neighbours of a mesh's cells across their facets, found from the cells' corners alone."""

import numpy as np

from fem_strips.geometry.cell_shapes import Shape
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import SharedItems


class Neighbours:
    """The cell beyond each facet of each of this rank's cells. Construction is collective.

    A facet is unmatched if only one cell of this rank has it. Beyond it lies either a cell of
    another rank or the outer boundary.

    Args:
        comm: The communicator.
        shape: The shape of the cells.
        corners: The nodes of each cell.
        ids: For each node, a number that is the same on all ranks.

    Attributes:
        on_this_rank: The (cells, facets) neighbours, with −1 at the unmatched facets.
        cell: For each unmatched facet, its cell.
        facet: For each unmatched facet, its number within that cell.
        unmatched_nodes: For each unmatched facet, its nodes.
        keys: For each unmatched facet, the row of ids by which other ranks know it.
    """

    def __init__(self, comm: Comm, shape: Shape, corners: Ints, ids: Ints) -> None:
        facets = np.array(shape.facets)
        self.on_this_rank = _match_facets(corners, facets, len(ids))
        self.cell, self.facet = np.nonzero(self.on_this_rank < 0)
        self.unmatched_nodes = corners[self.cell[:, None], facets[self.facet]]
        # Three nodes are enough to tell a quadrilateral from any other.
        self.keys = np.sort(ids[self.unmatched_nodes], axis=1)[:, :3]
        self._copies = SharedItems(comm, self.keys)

    def beyond_unmatched(self, values: Ints) -> Ints:
        """Return for each unmatched facet the value of the cell beyond it. Collective.

        There is one of the `values` for each cell. The outer boundary gives 0.
        """
        own = values[self.cell].astype(np.int64)
        return self._copies.reduce(own, np.add) - own

    def beyond(self, values: Ints) -> Ints:
        """Return the value of the cell beyond each facet, shaped (cells, facets). Collective.

        There is one of the `values` for each cell. The outer boundary gives 0.
        """
        neighbour_values = values[self.on_this_rank]
        neighbour_values[self.cell, self.facet] = self.beyond_unmatched(values)
        return neighbour_values


@kernel
def _match_facets(corners: Ints, facets: Ints, node_count: int) -> Ints:
    """Return the cell beyond each facet of each cell, or −1 if there is none.

    Each node has a linked list of the facets that have it as their least node, and that still wait
    for their twin. Within a list, the second least and the greatest node tell the facets apart.
    """
    facets_per_cell = len(facets)
    neighbours = np.full((len(corners), facets_per_cell), -1, np.int32)
    first_waiting = np.full(node_count, -1)
    next_waiting = np.empty(neighbours.size, np.int64)
    keys = np.empty(neighbours.size, np.int64)
    for cell in range(len(corners)):
        for facet in range(facets_per_cell):
            least = node_count
            second = node_count
            greatest = -1
            for k in range(facets.shape[1]):
                node = corners[cell, facets[facet, k]] + 0  # The sum has 64 bits.
                second = min(second, max(least, node))
                least = min(least, node)
                greatest = max(greatest, node)
            key = (second << 32) | greatest

            previous = -1
            twin = first_waiting[least]
            while twin >= 0 and keys[twin] != key:
                previous = twin
                twin = next_waiting[twin]

            if twin < 0:  # Wait at the head of the list.
                entry = cell * facets_per_cell + facet
                keys[entry] = key
                next_waiting[entry] = first_waiting[least]
                first_waiting[least] = entry
                continue

            twin_cell = twin // facets_per_cell
            neighbours[cell, facet] = twin_cell
            neighbours[twin_cell, twin % facets_per_cell] = cell
            if previous < 0:  # The twin leaves the list.
                first_waiting[least] = next_waiting[twin]
            else:
                next_waiting[previous] = next_waiting[twin]
    return neighbours
