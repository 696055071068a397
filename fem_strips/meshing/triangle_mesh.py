"""From regions to a distributed mesh."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.regions.region_map import RegionMap
from fem_strips.grid.placement import Placement
from fem_strips.meshing.gmsh_model import require_gmsh
from fem_strips.meshing.tagged_mesh import MeshData, tagged_mesh
from fem_strips.meshing.triangles import Triangles, checked_size, triangles_of
from fem_strips.runtime.parallel import failing_together


def mesh_of_image(
    comm: MPI.Comm, regions: Callable[[], RegionMap], placement: Placement, size: float | None
) -> MeshData:
    """`regions` and `size` are counted in pixels. Collective."""
    pixel = float(np.abs(placement.step).prod()) ** 0.5
    with failing_together(comm):
        size = checked_size(size, 1.0, np.array(placement.size))
    return mesh_of_regions(comm, lambda: regions().placed(placement), size * pixel)


def mesh_of_regions(comm: MPI.Comm, regions: Callable[[], RegionMap], size: float) -> MeshData:
    """Collective. Only the first rank calls `regions`, and gmsh."""
    with failing_together(comm):
        if comm.rank == 0:
            require_gmsh()
            found = triangles_of(regions(), size)
        else:
            tags, rows = np.empty(0, np.int32), np.empty((0, 3), np.int64)
            found = Triangles(np.empty((0, 2)), rows, tags, rows[:, :2], tags)
    return tagged_mesh(comm, *found._replace(facet_tags=found.facet_tags.astype(np.int32)))
