"""`TaggedMesh`, which every mesher returns, and the steps from the first rank's arrays to one."""

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from fem_strips.fem.compat import CELL_TYPES, ghosting_partitioner
from fem_strips.fem.fields import tags_of
from fem_strips.meshing.numbering import why_no_tags
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.mpi.collectives import exchange, gather


class TaggedMesh(NamedTuple):
    """A distributed mesh with its tags.

    Attributes:
        mesh: The mesh.
        cell_tags: The label of each cell's region.
        facet_tags: The facets on interfaces, cracks and the outer boundary. See `tag_values`.
        phase_tags: The phase of each cell, if there are phases.
        label_tags: The value that the data have in each cell, if they were labels that fit tags.
        boundary_tags: The user's own tags, carried over from the boundary of a field's mesh.
        loose_pieces: The number of loose connected components, dropped or not.
        warnings: The texts of the warnings that the user is to get.
    """

    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags
    facet_tags: mesh.MeshTags
    phase_tags: "mesh.MeshTags | None" = None
    label_tags: "mesh.MeshTags | None" = None
    boundary_tags: "mesh.MeshTags | None" = None
    loose_pieces: int = 0
    warnings: tuple[str, ...] = ()

    def with_phases(self, phases: PhaseMap | None) -> "TaggedMesh":
        """Return the same mesh with the `phase_tags` and `label_tags` that its regions have."""
        regions = self.cell_tags.values
        return self._replace(
            phase_tags=phase_tags_of(self.mesh, regions, phases),
            label_tags=label_tags_of(self.mesh, regions, phases),
        )


def phase_tags_of(domain: mesh.Mesh, labels: Ints, phases: PhaseMap | None) -> mesh.MeshTags | None:
    """Tag each local cell with the phase of its label, or return None if there are no phases."""
    if phases is None:
        return None
    return tags_of(domain, domain.topology.dim, phases.at(labels), "phase_tags")


def label_tags_of(
    domain: mesh.Mesh, regions: Ints, phases: PhaseMap | None
) -> mesh.MeshTags | None:
    """Tag the local cells with the user's own labels, or return None if there are none that fit.

    A cell without data gets no tag, since any number might be a label.
    """
    if phases is None or phases.label_values is None or why_no_tags(phases.label_values):
        return None
    values = np.append(0, phases.label_values)[phases.at(regions)]
    return tags_of(domain, domain.topology.dim, values, "label_tags", is_tagged=regions > 0)


def distributed_mesh(comm: MPI.Comm, points: Floats, cells: Ints) -> mesh.Mesh:
    """Distribute the first rank's mesh, with the ghost cells that `dS` needs. Collective.

    Args:
        comm: The ranks that are to share the mesh.
        points: (n, d) positions. The other ranks pass an array with d columns and no rows.
        cells: (m, corners) rows of `points`, also without rows on the other ranks.
    """
    dimension = points.shape[1]
    cell_type = CELL_TYPES[dimension, cells.shape[1]]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell_type.name, 1, shape=(dimension,)))
    cells = np.ascontiguousarray(cells, np.int64)
    points = np.ascontiguousarray(points)
    return mesh.create_mesh(comm, cells, x=points, e=element, partitioner=ghosting_partitioner())


def rows_for_cells(domain: mesh.Mesh, rows: Array) -> Array:
    """Send each rank the rows that belong to its local cells, ghosts included. Collective.

    Args:
        domain: A mesh that `distributed_mesh` has made.
        rows: On the first rank, a row for each of the cells that it gave to that function. On the
            others, an array of the same type and width.
    """
    comm = domain.comm
    original_cells = np.array(domain.topology.original_cell_index, np.int64)
    cell_counts = np.array(comm.allgather(len(original_cells)))
    send_counts = cell_counts if comm.rank == 0 else np.zeros_like(cell_counts)
    outgoing = rows[gather(comm, original_cells, root=0)]
    return exchange(comm, outgoing, send_counts)
