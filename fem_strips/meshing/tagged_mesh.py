"""A distributed mesh with tags, from the first rank's arrays. The others' have no rows."""

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from fem_strips.fem.compat import CELL_TYPES, geometry_dofmap, ghosting_partitioner
from fem_strips.fem.fields import tags_of
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.mpi.collectives import exchange, gather


class TaggedMesh(NamedTuple):
    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags
    facet_tags: mesh.MeshTags
    phase_tags: "mesh.MeshTags | None" = None
    boundary_tags: "mesh.MeshTags | None" = None
    loose_pieces: int = 0  # Those beside the largest, whether dropped or not.
    cautions: tuple[str, ...] = ()

    def with_phases(self, phases: PhaseMap | None) -> "TaggedMesh":
        return self._replace(phase_tags=phase_tags_of(self.mesh, self.cell_tags.values, phases))


def phase_tags_of(domain: mesh.Mesh, labels: Ints, phases: PhaseMap | None) -> mesh.MeshTags | None:
    if phases is None:
        return None
    return tags_of(domain, domain.topology.dim, phases.at(labels), "phase_tags")


def distributed_mesh(comm: MPI.Comm, points: Floats, cells: Ints) -> mesh.Mesh:
    """With the ghost cells that `dS` needs. Collective."""
    d = points.shape[1]
    element = ufl.Mesh(
        basix.ufl.element("Lagrange", CELL_TYPES[d, cells.shape[1]].name, 1, shape=(d,))
    )
    cells, points = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(points)
    return mesh.create_mesh(comm, cells, x=points, e=element, partitioner=ghosting_partitioner())


def rows_for_cells(domain: mesh.Mesh, rows: Array) -> Array:
    """For each local cell of a `distributed_mesh`, its row of the first rank's. Collective."""
    comm, own = domain.comm, np.array(domain.topology.original_cell_index, np.int64)
    counts = np.array(comm.allgather(len(own))) * (comm.rank == 0)
    return exchange(comm, rows[gather(comm, own, root=0)], counts)


def facet_nodes(domain: mesh.Mesh) -> Ints:
    """The rows of `geometry.x` at the corners of each local facet. Collective."""
    topology, shape = domain.topology, basix.topology(domain.basix_cell())
    cell, facet = topology.dim, topology.dim - 1
    topology.create_entities(facet)
    topology.create_connectivity(facet, cell)
    topology.create_connectivity(cell, facet)
    vertices = topology.connectivity(cell, 0).array.reshape(-1, len(shape[0]))
    nodes = np.empty(vertices.max(initial=-1) + 1, np.int32)
    nodes[vertices] = geometry_dofmap(domain)[:, : vertices.shape[1]]
    ends: Ints = nodes[topology.connectivity(facet, 0).array.reshape(-1, len(shape[facet][0]))]
    return ends
