"""Leaves out the cells that are not wanted, and parts what then meets only at a node or an edge.

Such a pinch is parted by giving each side its own copies of the nodes. An edge stays common only if
its two sides are also joined by facets right at both of its ends.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.loose_pieces import MeshComponents
from fem_strips.meshing.periodic_contacts import SideFacets
from fem_strips.meshing.tag_values import are_box_sides, outer_tags
from fem_strips.regions.graphs.components import cell_components
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.neighbours import Neighbours
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import allgather, allreduce, rank_offsets
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import SharedItems


class LabelledMesh(NamedTuple):
    """This rank's tetrahedra, all of whose nodes are in use. Every method is collective."""

    graph: MeshGraph
    neighbours: Neighbours
    labels: Ints

    @classmethod
    def of(cls, comm: Comm, x: Floats, cells: Ints, ids: Ints, labels: Ints) -> "LabelledMesh":
        """Drop the nodes that no cell has, and find the cells' neighbours."""
        is_used = np.zeros(len(x), bool)
        is_used[cells] = True
        new_number = is_used.cumsum(dtype=np.int32) - 1
        graph, neighbours = MeshGraph.of(comm, x[is_used], new_number.take(cells), ids[is_used])
        return cls(graph, neighbours, labels)

    def selected(self, is_kept: Bools) -> "LabelledMesh":
        """Return the marked cells alone."""
        graph = self.graph
        cells = graph.corners.compress(is_kept, axis=0)
        return LabelledMesh.of(graph.comm, graph.x, cells, graph.ids, self.labels[is_kept])

    def components(self, box: Floats, is_periodic: bool) -> tuple[Ints, MeshComponents]:
        """Return each cell's connected component, and describe how those lie in a `box`."""
        graph = self.graph
        comm = graph.comm
        one_phase = np.ones(len(self.labels), np.int8)
        component, phases = cell_components(graph, self.neighbours, one_phase, by_phase=False)
        component -= 1
        volumes = allreduce(comm, np.bincount(component, graph.volumes, len(phases)).astype(float))

        sides, cells = self._side_facets(box)
        component_of_facet = component[cells]
        at_sides, _ = distinct_rows(np.column_stack([component_of_facet, sides.tags]))
        partners = {}
        if is_periodic:
            sides = self._allgathered(sides)
            of_all_facets = allgather(comm, component_of_facet)
            partners = {axis: of_all_facets[sides.facing_pairs(axis)] for axis in range(3)}
        return component, MeshComponents(volumes, "volume", allgather(comm, at_sides), partners)

    def part_periodic_pinches(self, box: Floats) -> None:
        """Move those nodes apart, in place, that alone would tie cells across the `box`."""
        sides, _ = self._side_facets(box)
        ids, shifts = self._allgathered(sides).parting_shifts()
        nodes = np.flatnonzero(np.isin(self.graph.ids, ids))
        self.graph.x[nodes] += shifts[ids.searchsorted(self.graph.ids[nodes])]

    def _side_facets(self, box: Floats) -> tuple[SideFacets, Ints]:
        """Return this rank's facets on the sides of a box, and their cells. Not collective."""
        nodes = self.neighbours.unmatched_nodes
        corners = self.graph.x[nodes]
        tags = outer_tags(corners, box[0], box[1])
        on_box = np.flatnonzero(are_box_sides(tags, dimension=3))
        sides = SideFacets(box, tags[on_box], corners[on_box], self.graph.ids[nodes[on_box]])
        return sides, self.neighbours.cell[on_box]

    def _allgathered(self, sides: SideFacets) -> SideFacets:
        """Give every rank the facets that all ranks have on the sides of the box."""
        comm = self.graph.comm
        return sides._replace(
            tags=allgather(comm, sides.tags),
            corners=allgather(comm, sides.corners),
            nodes=allgather(comm, sides.nodes),
        )

    def without_pinches(self) -> "LabelledMesh":
        """Give a node of its own to each fan: each set of cells at a node that facets join."""
        graph = self.graph
        comm = graph.comm
        fans = _fans(graph.corners, self.neighbours.on_this_rank).reshape(-1, 4)
        fan_count = int(fans.max(initial=-1)) + 1
        node_of_fan = np.empty(fan_count, np.int32)
        node_of_fan[fans] = graph.corners

        numbers = self._global_fan_numbers(fans, fan_count)
        ids, first_fan, new_node = np.unique(numbers, return_index=True, return_inverse=True)
        x = graph.x[node_of_fan[first_fan]]
        return LabelledMesh.of(comm, x, new_node.astype(np.int32).take(fans), ids, self.labels)

    def _global_fan_numbers(self, fans: Ints, fan_count: int) -> Ints:
        """Number the fans of all ranks, so that those which a facet joins get the same number."""
        graph = self.graph
        comm = graph.comm
        neighbours = self.neighbours
        facet_corners = np.array(graph.shape.facets)[neighbours.facet]
        fans_at_facets = fans[neighbours.cell[:, None], facet_corners].ravel()
        node_ids = graph.ids[neighbours.unmatched_nodes].ravel()
        copies = SharedItems(comm, np.column_stack([neighbours.keys.repeat(3, axis=0), node_ids]))

        # The least number spreads across the facets between ranks, until none changes.
        numbers = rank_offsets(comm, fan_count)[comm.rank] + np.arange(fan_count)
        while True:
            own = numbers[fans_at_facets]
            least = copies.reduce(own, np.minimum)
            own_changes = np.array([np.count_nonzero(least < own)])
            if not allreduce(comm, own_changes).any():
                return np.asarray(numbers)
            np.minimum.at(numbers, fans_at_facets, least)


@kernel
def _fans(cells: Ints, neighbours: Ints) -> Ints:
    """Number the fans within this rank, and return that of each corner of each cell."""
    parent = np.arange(cells.size, dtype=np.int32)
    for cell in range(len(cells)):
        for other in neighbours[cell]:
            if other < cell:
                continue
            for i in range(4):
                for j in range(4):
                    if cells[cell, i] == cells[other, j]:
                        unite(parent, 4 * cell + i, 4 * other + j)
    return number_components(parent)
