"""From regions to a distributed mesh of triangles."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fem_strips.fem.fields import tags_of
from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.meshing.gmsh_model import require_gmsh
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane.triangles import Drawing, Triangles, triangles_of
from fem_strips.meshing.tagged_mesh import TaggedMesh, distributed_mesh, facet_nodes, rows_for_cells
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together


def mesh_of_drawing(
    comm: MPI.Comm, drawing: Callable[[], Drawing], wishes: MeshOptions
) -> TaggedMesh:
    """Collective. Only the first rank calls `drawing`, and gmsh."""
    rows, phases = np.empty((0, 3), np.int32), None
    found = Triangles(np.empty((0, 2)), rows, rows[:, 0], rows)
    with failing_together(comm):
        if comm.rank == 0:
            require_gmsh()
            drawn = drawing()
            found, phases = triangles_of(drawn, wishes), drawn.phases
    phases, loose, cautions = comm.bcast((phases, found.loose_pieces, found.cautions))
    domain = distributed_mesh(comm, found.points, found.cells)

    tagged = np.flatnonzero(found.side_tags)
    keys, once = np.unique(allgather(comm, pair_keys(found.sides[tagged])), return_index=True)
    own = pair_keys(domain.geometry.input_global_indices[facet_nodes(domain)])
    at = keys.searchsorted(own).clip(max=len(keys) - 1)
    values = allgather(comm, found.side_tags.ravel()[tagged])[once][at] * (keys[at] == own)
    cell_tags = tags_of(domain, 2, rows_for_cells(domain, found.labels), "cell_tags")
    facet_tags = tags_of(domain, 1, values, "facet_tags")
    data = TaggedMesh(domain, cell_tags, facet_tags, loose_pieces=loose, cautions=cautions)
    return data.with_phases(phases)
