"""From each rank's tetrahedra to a DOLFINx mesh in which they stay on that rank."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import la, mesh
from dolfinx.common import IndexMap

from fem_strips.fem.compat import index_map, mesh_from_partition
from fem_strips.fem.fields import tags_of
from fem_strips.grid.world import World
from fem_strips.meshing.moving import move_to_world
from fem_strips.meshing.solid.selection import LabelledMesh
from fem_strips.meshing.tag_values import INTERFACE, outer_tags
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import exchange, rank_offsets
from fem_strips.runtime.mpi.shared_items import global_numbering


class _Ghosts(NamedTuple):
    """The cells of other ranks that have a facet in common with one of this rank."""

    numbers: Ints  # Among the cells of all ranks.
    labels: Ints
    nodes: Ints  # The (cells, 4) numbers of their corners, among the nodes of all ranks.
    x: Floats  # The (cells, 4, 3) positions of those.


def to_dolfinx(comm: MPI.Comm, own: LabelledMesh, box: Floats, world: World | None) -> TaggedMesh:
    """Make the mesh, with its ghost cells and its tags. Collective.

    Args:
        comm: The communicator.
        own: This rank's cells.
        box: The least and the greatest corner of the box whose sides get tags of their own.
        world: The coordinates to which the mesh is to be moved, if any.
    """
    # A mirrored world would turn the cells inside out.
    order = [1, 0, 2, 3] if world and world.is_mirror else slice(None)
    tags_by_cell = _facet_tags(own, box)[:, order]
    domain, labels = _mesh_with_ghosts(comm, own, own.graph.corners[:, order])
    cell_tags = tags_of(domain, 3, labels, "cell_tags")
    facet_tags = tags_of(domain, 2, _tags_of_facets(domain, tags_by_cell), "facet_tags")
    return move_to_world(TaggedMesh(domain, cell_tags, facet_tags), world)


def _facet_tags(own: LabelledMesh, box: Floats) -> Ints:
    """Return the tag of the facet opposite each corner of each cell, or 0. Collective."""
    graph = own.graph
    facets = np.array(graph.shape.facets)
    beyond = own.neighbours.beyond(own.labels)
    tags: Ints = np.int8(INTERFACE) * (beyond != own.labels[:, None])
    cell, facet = np.nonzero(beyond == 0)  # No cell has that label, which is the outside's.
    outer_nodes = graph.corners[cell[:, None], facets[facet]]
    low, high = box
    tags[cell, facet] = outer_tags(graph.x[outer_nodes], low, high)
    # The facet without corner 0 has the greatest sum of corners, and so on.
    return tags[:, np.argsort(-facets.sum(axis=1))]


def _tags_of_facets(domain: mesh.Mesh, tags_by_cell: Ints) -> Floats:
    """Turn the tags at the owned cells into one for each facet, ghosts included. Collective."""
    topology = domain.topology
    with timed("facets"):
        topology.create_entities(2)
        topology.create_connectivity(2, 3)
    is_tagged = tags_by_cell > 0
    facets = topology.connectivity(3, 2).array.reshape(-1, 4)[: len(tags_by_cell)][is_tagged]

    # Where two ranks have a facet's tag they agree, and so their mean is that tag.
    sums = la.vector(topology.index_map(2), 2, np.float32)
    total, count = sums.array.reshape(-1, 2).T
    total[facets] = tags_by_cell[is_tagged]
    count[facets] = 1
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    means: Floats = total / count.clip(1)
    return means


def _mesh_with_ghosts(comm: MPI.Comm, own: LabelledMesh, cells: Ints) -> tuple[mesh.Mesh, Ints]:
    """Make the mesh of these corners of the cells, and give its cells' labels. Collective."""
    graph = own.graph
    keys = graph.ids[graph.shared, None]
    numbers, node_offsets = global_numbering(comm, len(graph.x), graph.shared, keys)
    cell_offsets = rank_offsets(comm, len(cells))
    ghosts = _exchange_ghosts(own, cells, numbers, cell_offsets[comm.rank])

    # The owned nodes come first, in the order of their numbers.
    first, stop = node_offsets[comm.rank : comm.rank + 2]
    owned_nodes = np.arange(first, stop)
    numbers = np.append(numbers, ghosts.nodes)
    is_ghost = (numbers < first) | (numbers >= stop)
    ghost_nodes, among_ghosts = np.unique(numbers[is_ghost], return_inverse=True)
    local = (numbers - first).astype(np.int32)
    local[is_ghost] = len(owned_nodes) + among_ghosts
    x = np.empty((len(owned_nodes) + len(ghost_nodes), 3))
    x[local] = np.concatenate([graph.x, ghosts.x.reshape(-1, 3)])

    owned_cells = np.arange(cell_offsets[comm.rank], cell_offsets[comm.rank + 1])
    corners_of_ghosts = local[len(graph.x) :].reshape(-1, 4)
    domain = mesh_from_partition(
        comm,
        _index_map(comm, node_offsets, ghost_nodes),
        cells=np.concatenate([local.take(cells), corners_of_ghosts]),
        x=x,
        node_ids=np.append(owned_nodes, ghost_nodes),
        cell_ids=np.append(owned_cells, ghosts.numbers),
        cell_map=_index_map(comm, cell_offsets, ghosts.numbers),
    )
    return domain, np.append(own.labels, ghosts.labels)


def _exchange_ghosts(own: LabelledMesh, cells: Ints, numbers: Ints, first_cell: int) -> _Ghosts:
    """Send each cell to the ranks beyond its facets, and return those that arrive. Collective."""
    comm = own.graph.comm
    # The outer boundary gives 0, so the ranks count from 1 here.
    rank_of_cell = np.full(len(cells), 1 + comm.rank, np.int32)
    rank_beyond = own.neighbours.beyond_unmatched(rank_of_cell) - 1
    deliveries = np.column_stack([rank_beyond, own.neighbours.cell])[rank_beyond >= 0]
    ranks, sent = np.unique(deliveries, axis=0).T
    send_counts = np.bincount(ranks, minlength=comm.size)
    return _Ghosts(
        numbers=exchange(comm, first_cell + sent, send_counts),
        labels=exchange(comm, own.labels[sent], send_counts),
        nodes=exchange(comm, numbers[cells[sent]], send_counts),
        x=exchange(comm, own.graph.x[cells[sent]], send_counts),
    )


def _index_map(comm: MPI.Comm, offsets: Ints, ghosts: Ints) -> IndexMap:
    """Make the map of items whose numbers on each rank begin at its entry of `offsets`."""
    owners = offsets.searchsorted(ghosts, "right") - 1
    return index_map(comm, int(np.diff(offsets)[comm.rank]), ghosts, owners)
