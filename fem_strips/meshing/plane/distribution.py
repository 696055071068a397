"""The way into this package: the first rank makes the triangles, and all ranks then share them."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fem_strips.fem.fields import tags_of
from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.meshing.facets import facet_nodes
from fem_strips.meshing.gmsh_model import require_gmsh
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane.serial_mesh import PlaneRegions, SerialMesh, make_serial_mesh
from fem_strips.meshing.plane.triangles import sides_of
from fem_strips.meshing.tagged_mesh import TaggedMesh, distributed_mesh, rows_for_cells
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together


def mesh_plane_regions(
    comm: MPI.Comm, get_regions: Callable[[], PlaneRegions], options: MeshOptions
) -> TaggedMesh:
    """Make a distributed mesh of triangles that follows the borders of regions. Collective.

    Only the first rank calls `get_regions`, and only that rank needs gmsh. If it fails, all raise.
    """
    serial = SerialMesh.empty()
    phases = None
    with failing_together(comm):
        if comm.rank == 0:
            require_gmsh()
            plane_regions = get_regions()
            serial = make_serial_mesh(plane_regions, options)
            phases = plane_regions.table.phase_map
    phases, loose_pieces, warnings = comm.bcast((phases, serial.loose_pieces, serial.warnings))

    domain = distributed_mesh(comm, serial.triangles.points, serial.triangles.cells)
    facet_values = _local_facet_values(domain, serial)
    cell_labels = rows_for_cells(domain, serial.triangles.labels)
    tagged = TaggedMesh(
        domain,
        cell_tags=tags_of(domain, 2, cell_labels, "cell_tags"),
        facet_tags=tags_of(domain, 1, facet_values, "facet_tags"),
        loose_pieces=loose_pieces,
        warnings=warnings,
    )
    return tagged.with_phases(phases)


def _local_facet_values(domain: mesh.Mesh, serial: SerialMesh) -> Ints:
    """Look up the tag of each local facet among the first rank's sides, or give 0. Collective.

    The sides are those of the triangles in the `serial` mesh. Every rank gets all that are tagged,
    and knows a facet by the numbers that its two nodes had in that mesh.
    """
    comm = domain.comm
    tagged_sides = np.flatnonzero(serial.side_tags)
    side_nodes = sides_of(serial.triangles.cells)[tagged_sides]
    side_keys = allgather(comm, pair_keys(side_nodes))
    side_tags = allgather(comm, serial.side_tags.ravel()[tagged_sides])
    keys, first_side = np.unique(side_keys, return_index=True)
    tags = side_tags[first_side]

    facet_keys = pair_keys(domain.geometry.input_global_indices[facet_nodes(domain)])
    row = keys.searchsorted(facet_keys).clip(max=len(keys) - 1)
    return np.where(keys[row] == facet_keys, tags[row], 0)
