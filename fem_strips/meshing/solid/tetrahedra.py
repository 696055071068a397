"""The steps from a solid's regions to its tagged mesh."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.world import World
from fem_strips.meshing.loose_pieces import kept_components
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.solid.distribution import to_dolfinx
from fem_strips.meshing.solid.lattice import SizeRange, VoxelLattice
from fem_strips.meshing.solid.memory import MeshEstimate, require_memory_for_tetrahedra
from fem_strips.meshing.solid.patches import Patch, Patches, merge_patches, regroup
from fem_strips.meshing.solid.remeshing.sweeps import remesh, remesh_seams
from fem_strips.meshing.solid.selection import LabelledMesh
from fem_strips.meshing.solid.sources import Solid
from fem_strips.meshing.solid.staircase.first_mesh import FirstMesh
from fem_strips.meshing.solid.staircase.octree import count_border_faces
from fem_strips.meshing.solid.tiling import Tiling
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.memory import release_free_memory
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.partition import GridPartition

# The names under which the progress is reported.
_JOINING_VOXELS = "joining voxels"
_MESHING_TILES = "meshing the tiles"
_MESHING_SEAMS = "meshing their seams"
_BUILDING_MESH = "building the mesh"
STEPS = _JOINING_VOXELS, _MESHING_TILES, _MESHING_SEAMS, _BUILDING_MESH


@timed("meshing")
def tetrahedra_of(
    comm: MPI.Comm,
    solid: Solid,
    sizes: SizeRange,
    options: MeshOptions,
    world: World | None,
    report_step: Callable[[str], object],
) -> TaggedMesh:
    """Mesh the regions of a solid. Collective.

    Args:
        comm: The ranks that are to share the mesh.
        solid: The regions.
        sizes: The range of the sizes that the `options` ask for.
        options: What the user asks of the mesh.
        world: The coordinates to which the mesh is to be moved, if any.
        report_step: Is told each of the `STEPS` as it begins.

    Raises:
        ValueError: If `drop_loose` leaves nothing to mesh, or if the mesh cannot fit in memory.
    """
    estimate = MeshEstimate(solid.corners, solid.shape, sizes)
    require_memory_for_tetrahedra(MemoryBudget.of(comm), estimate, options)
    warnings: list[str] = []
    if options.periodic:
        # Only here, since SciPy is slow to import.
        from fem_strips.meshing.solid.matching_sides import with_matching_sides

        solid, warnings = with_matching_sides(solid)
    lattice = VoxelLattice.of(solid.corners, np.array(solid.shape[::-1]), sizes, options.periodic)
    whole = _mesh_the_box(comm, solid, lattice, estimate, options, report_step)

    report_step(_BUILDING_MESH)
    table = solid.regions.table
    is_kept = options.wanted_labels(table)[whole.labels]
    kept_count, all_count = allreduce(comm, np.array([np.count_nonzero(is_kept), len(is_kept)]))
    cells = whole.cells.compress(is_kept, axis=0)
    x = lattice.user_coordinates(whole.x)
    kept = LabelledMesh.of(comm, x, cells, whole.ids, whole.labels[is_kept])
    del whole, cells, x

    loose_pieces = 0
    if kept_count < all_count:  # A full box is one component, and has no pinches.
        kept = kept.without_pinches()
        component, found = kept.components(solid.corners, options.periodic)
        is_component_kept, loose_pieces, loose_warnings = kept_components(found, options)
        warnings += loose_warnings
        if not is_component_kept.all():
            kept = kept.selected(is_component_kept[component])
        if options.periodic:
            kept.part_periodic_pinches(solid.corners)
    release_free_memory()
    tagged = to_dolfinx(comm, kept, solid.corners, world).with_phases(table.phase_map)
    return tagged._replace(loose_pieces=loose_pieces, warnings=tuple(warnings))


def _mesh_the_box(
    comm: MPI.Comm,
    solid: Solid,
    lattice: VoxelLattice,
    estimate: MeshEstimate,
    options: MeshOptions,
    report_step: Callable[[str], object],
) -> Patch:
    """Return this rank's part of the cells of all labels, missing data included. Collective."""
    report_step(_JOINING_VOXELS)
    tiling = Tiling(comm, lattice)
    first_mesh = FirstMesh(solid, lattice, tiling, options.size_field(solid.regions.table))
    estimate = estimate._replace(
        border_faces=count_border_faces(comm, first_mesh.octree, lattice),
        local_cubes=first_mesh.local_cubes,
    )
    require_memory_for_tetrahedra(MemoryBudget.of(comm), estimate, options)

    report_step(_MESHING_TILES)
    patches = {}
    with failing_together(comm):
        for number, tile in tiling.own_tiles().items():
            patches[number] = remesh(first_mesh.patch(tile), lattice)
    del first_mesh

    report_step(_MESHING_SEAMS)
    region_volumes = solid.regions.table.volumes / lattice.unit**3
    missing_volume = lattice.extent.prod() - region_volumes.sum()
    volume_of_label = np.append(missing_volume, region_volumes)
    patches = remesh_seams(patches, lattice, tiling, volume_of_label)
    return _in_even_blocks(comm, patches, lattice)


def _in_even_blocks(comm: MPI.Comm, patches: Patches, lattice: VoxelLattice) -> Patch:
    """Give each rank the cells in an equal block, since some may have no tile. Collective."""
    if comm.size > 1:
        partition = GridPartition.of(tuple((lattice.counts + 1).tolist()), comm.size)

        def ranks_at(x: Floats) -> Ints:
            return partition.owner(*(x / lattice.step).T)

        patches = regroup(comm, patches, ranks_at, owner=lambda rank: rank)
    with failing_together(comm):
        return merge_patches([Patch.empty(), *patches.values()])
