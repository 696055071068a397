"""From each rank's tetrahedra to a DOLFINx mesh in which they stay on that rank."""

from mpi4py import MPI

import numpy as np
from dolfinx import la, mesh

from fem_strips.fem.compat import index_map, mesh_from_partition
from fem_strips.fem.fields import tags_of
from fem_strips.grid.world import World
from fem_strips.meshing.moving import move_to_world
from fem_strips.meshing.tag_values import INTERFACE, outer_tags
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.neighbours import Neighbours
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import exchange, rank_offsets
from fem_strips.runtime.mpi.shared_items import global_numbering


def mesh_data(
    comm: MPI.Comm, network: MeshGraph, neighbours: Neighbours, labels: Ints, world: World | None
) -> TaggedMesh:
    """All nodes of the `network` must be in use. Collective."""
    tags = _facet_tags(network, neighbours, labels)
    order = [1, 0, 2, 3] if world and world.is_mirror else slice(None)  # Cells stay positive.
    tags, cells = tags[:, order], np.ascontiguousarray(network.corners[:, order])
    domain, labels = _with_ghosts(comm, network, cells, neighbours, labels)
    topology, is_tagged = domain.topology, tags > 0
    with timed("facets"):
        topology.create_entities(2)
        topology.create_connectivity(2, 3)
    facets = topology.connectivity(3, 2).array.reshape(-1, 4)[: len(tags)][is_tagged]
    # Where two ranks have a facet's tag they agree, and so their mean is that tag.
    sums = la.vector(topology.index_map(2), 2, np.float32)
    total, count = sums.array.reshape(-1, 2).T
    total[facets], count[facets] = tags[is_tagged], 1
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    facet_tags = tags_of(domain, 2, total / count.clip(1), "facet_tags")
    return move_to_world(
        TaggedMesh(domain, tags_of(domain, 3, labels, "cell_tags"), facet_tags), world
    )


def _facet_tags(network: MeshGraph, neighbours: Neighbours, labels: Ints) -> Ints:
    """(cells, 4), for the facets opposite each corner, as Basix has them. Collective."""
    beyond, facets = neighbours.beyond(labels), np.array(network.shape.facets)
    tags: Ints = np.int8(INTERFACE) * (beyond != labels[:, None])
    cell, facet = np.nonzero(beyond == 0)
    tags[cell, facet] = outer_tags(
        network.x[network.corners[cell[:, None], facets[facet]]], *network.box
    )
    return tags[:, np.argsort(-facets.sum(axis=1))]


def _with_ghosts(
    comm: MPI.Comm, network: MeshGraph, cells: Ints, neighbours: Neighbours, labels: Ints
) -> tuple[mesh.Mesh, Ints]:
    """Each rank also gets the cells that share a facet with its own. With the labels of all."""
    comm, count = network.comm, len(network.x)
    number, node_starts = global_numbering(
        comm, count, network.shared, network.ids[network.shared, None]
    )
    cell_starts, (first, last) = (
        rank_offsets(comm, len(cells)),
        node_starts[comm.rank : comm.rank + 2],
    )

    beyond = neighbours.beyond_unmatched(np.full(len(cells), 1 + comm.rank, np.int32)) - 1
    to, sent = np.unique(np.column_stack([beyond, neighbours.cell])[beyond >= 0], axis=0).T
    rows = cell_starts[comm.rank] + sent, labels[sent], number[cells[sent]], network.x[cells[sent]]
    ghosts, of_ghosts, corners, places = (
        exchange(comm, each, np.bincount(to, minlength=comm.size)) for each in rows
    )

    number, x = np.append(number, corners), np.concatenate([network.x, places.reshape(-1, 3)])
    is_ghost = (number < first) | (number >= last)
    ghost_nodes, which = np.unique(number[is_ghost], return_inverse=True)
    local = (number - first).astype(np.int32)
    local[is_ghost] = last - first + which
    points = np.empty((last - first + len(ghost_nodes), 3))
    points[local] = x
    node_map, cell_map = (
        index_map(
            comm, int(np.diff(starts)[comm.rank]), each, starts.searchsorted(each, "right") - 1
        )
        for starts, each in ((node_starts, ghost_nodes), (cell_starts, ghosts))
    )
    domain = mesh_from_partition(
        comm,
        node_map,
        cells=np.concatenate([local[cells], local[count:].reshape(-1, 4)]),
        x=points,
        node_ids=np.append(np.arange(first, last), ghost_nodes),
        cell_ids=np.append(np.arange(*cell_starts[comm.rank : comm.rank + 2]), ghosts),
        cell_map=cell_map,
    )
    return domain, np.append(labels, of_ghosts)
