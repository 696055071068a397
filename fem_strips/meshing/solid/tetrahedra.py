"""The steps from a solid's regions to its tagged mesh."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.solid.cutting import cut
from fem_strips.meshing.solid.distribution import mesh_data
from fem_strips.meshing.solid.lattice import CubicLattice
from fem_strips.meshing.solid.quality import MovingMesh
from fem_strips.meshing.solid.room import require_memory_for_tetrahedra
from fem_strips.meshing.solid.volumes import restoring_shifts, volumes_of
from fem_strips.meshing.solid.voxels import Solid
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.meshing.warning_texts import loose_piece_warnings, small_region_warnings
from fem_strips.regions.graphs.components import cell_components
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.neighbours import Neighbours
from fem_strips.runtime.arrays import Bools, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.failures import failing_together

STEPS = "laying a lattice", "cutting it", "improving the cells", "building the mesh"
FIRST_ANGLE, LAST_ANGLE = 8.0, 16.0  # What restoring the volumes may leave, before and after.
SHAPE_CHANGE = 0.01  # Of the volume of all regions together.
OPEN_SHEETS = "the tetrahedra do not follow a sheet that is open, but only one that parts regions"
MUCH_LOST = 0.5  # A region that keeps less than this share of its volume is reported.


@timed("meshing")
def tetrahedra_of(
    comm: MPI.Comm, solid: Solid, wishes: MeshOptions, tell: Callable[[str], object]
) -> TaggedMesh:
    """`tell` gets each of the `STEPS`. Collective."""
    with failing_together(comm):
        is_wanted = wishes.wanted_labels(len(solid.volumes), solid.phases)
    mesh, labels = _fitted(comm, solid, wishes, tell)
    tell(STEPS[3])
    volumes = volumes_of(mesh, labels, len(is_wanted))
    lost = np.flatnonzero(is_wanted & (volumes < MUCH_LOST * np.append(0, solid.volumes)))
    words = small_region_warnings(
        lost, int(is_wanted.sum()), "have lost most or all of their volume"
    )
    words += [OPEN_SHEETS] * solid.has_sheets
    if not volumes[is_wanted].any():
        raise ValueError(f"at a size of {wishes.size:g}, no cell is left: lower the size")
    if abs(change := volumes[1:].sum() / solid.volumes.sum() - 1) > SHAPE_CHANGE:
        spoilt = f"a size of {wishes.size:g} is too large for the outer shape, whose volume"
        if solid.must_keep_shape:
            raise ValueError(f"{spoilt} would change by {change:+.1%}: lower the size")
        words.append(f"{spoilt} changes by {change:+.1%}")
    network, neighbours, labels = _part(mesh.network, labels, is_wanted[labels])
    del mesh

    loose = 0
    if wishes.only or volumes[0] > 0:
        pieces, each = cell_components(network, neighbours, np.ones(len(labels), np.int8), False)
        sizes = allreduce(
            network.comm, np.bincount(pieces, network.volumes, len(each) + 1).astype(float)
        )
        if (loose := len(each) - 1) and wishes.drop_loose:
            network, neighbours, labels = _part(
                network, labels, pieces == sizes.astype(np.float32).argmax()
            )
        else:
            words += loose_piece_warnings(sizes[1:], "volume")
    data = mesh_data(comm, network, neighbours, labels, solid.world).with_phases(solid.phases)
    return data._replace(loose_pieces=loose, warnings=tuple(words))


def _fitted(
    comm: MPI.Comm, solid: Solid, wishes: MeshOptions, tell: Callable[[str], object]
) -> tuple[MovingMesh, Ints]:
    """All of the box, and the labels of its cells."""
    tell(STEPS[0])
    comm, lattice = comm, CubicLattice.of(solid.corners, wishes.size, wishes.max_size)
    voxels, levels = solid.voxels_in(*lattice.reach(comm)), None
    if lattice.doublings:
        levels = lattice.levels(comm, voxels.beside_borders(), solid.voxel)
        counts = np.bincount(levels.ravel())
        cubes = float(counts @ 8.0 ** (1 - np.arange(len(counts))))
        require_memory_for_tetrahedra(MemoryBudget.of(comm), solid.corners, wishes, cubes)
    with failing_together(
        comm,
    ):
        network = lattice.network(comm, levels)
    tell(STEPS[1])
    network, labels, on_borders = cut(network, voxels)
    del voxels
    tell(STEPS[2])
    mesh, cube = MovingMesh(network), float(lattice.step.mean())
    wanted = np.append(np.ptp(solid.corners, axis=0).prod() - solid.volumes.sum(), solid.volumes)
    mesh.move(restoring_shifts(mesh, labels, on_borders, wanted, cube), FIRST_ANGLE)
    mesh.improve(on_borders, cube)
    mesh.move(restoring_shifts(mesh, labels, on_borders, wanted, cube), LAST_ANGLE)
    return mesh, labels


def _part(whole: MeshGraph, labels: Ints, kept: Bools) -> tuple[MeshGraph, Neighbours, Ints]:
    """Those cells alone, and their nodes."""
    comm = whole.comm
    cells, is_used = whole.corners.compress(kept, axis=0), np.zeros(len(whole.x), bool)
    is_used[cells] = True
    cells = (is_used.cumsum(dtype=np.int32) - 1)[cells]
    network, neighbours = MeshGraph.of(comm, whole.x[is_used], cells, whole.ids[is_used])
    network.box = whole.box  # Only its sides are walls.
    return network, neighbours, labels[kept]
