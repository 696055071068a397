"""Turns the stairs of the first mesh into smooth borders, with as few nodes as they need.

Smoothing and collapsing alternate, with longer edges each time, as in Faraj, Thiery and Boubekeur,
"Multi-material adaptive volume remesher". Only pending nodes are visited, and a change makes the
nodes round it pending. The nodes on a tile's seams must wait until the seams are moved.
"""

from functools import partial
from itertools import product

import numpy as np

from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.patches import Patch, Patches, regroup
from fem_strips.meshing.solid.quadrics import are_on_triple_lines
from fem_strips.meshing.solid.remeshing.collapsing import collapse_node
from fem_strips.meshing.solid.remeshing.gluing import glued, unglued
from fem_strips.meshing.solid.remeshing.link_condition import Neighbourhood
from fem_strips.meshing.solid.remeshing.smoothing import smooth_node
from fem_strips.meshing.solid.remeshing.stars import (
    REMOVED,
    EditableMesh,
    list_star,
    measure_spokes,
    shortest_spoke,
)
from fem_strips.meshing.solid.remeshing.volumes import restore_volumes
from fem_strips.meshing.solid.tiling import Tiling
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.failures import failing_together

# The first collapses are of edges shorter than so many voxels. Each sweep raises that by a factor.
FIRST_LIMIT = 0.9
LIMIT_GROWTH = 1.35
# The last sweeps collapse edges shorter than this fraction of the mesh size.
LAST_LIMIT = 0.6
LAST_SWEEPS = 2
# The seams are moved by these fractions of a tile, in turn. With the unmoved tiles, that makes four
# passes. A node is near at most one seam along each of three axes, so in one pass it is free.
SEAM_SHIFTS = np.repeat([[0.5], [-0.25], [0.25]], 3, axis=1)
# A periodic box has seams also along an axis that is too short for four places far apart. So each
# axis has two places, and all their combinations are needed.
PERIODIC_SEAM_SHIFTS = np.array(list(product((0.5, 0), repeat=3))[:-1])


def remesh(patch: Patch, lattice: VoxelLattice) -> Patch:
    """Smooth or remove the pending nodes that are not on a seam. The input is overwritten."""
    mesh = EditableMesh.of(patch, lattice)
    around = Neighbourhood.empty(len(patch.x))
    shortest_edges = np.full(len(patch.x), np.inf, np.float32)
    previous_limit = 0.0
    for limit in _collapse_limits(float(patch.sizes.max())):
        _sweep(mesh, around, shortest_edges, previous_limit, limit)
        previous_limit = limit
    # A triple line is slow to straighten, and goes on in the next pass.
    mesh.is_pending[~mesh.is_on_seam & ~are_on_triple_lines(mesh.quadrics)] = False
    return patch.selected(np.flatnonzero(patch.labels != REMOVED))


def remesh_seams(
    patches: Patches, lattice: VoxelLattice, tiling: Tiling, volumes: Floats
) -> Patches:
    """Finish the patches by moving their seams, and restore the volumes. Collective.

    Args:
        patches: This rank's patches, which are taken out of this dictionary.
        lattice: The lattice.
        tiling: Its tiles.
        volumes: The volume that each label should have, in voxels.
    """
    comm = tiling.comm
    passes = PERIODIC_SEAM_SHIFTS if lattice.is_periodic else SEAM_SHIFTS
    for shifts in passes:
        patches = regroup(comm, patches, partial(tiling.tiles_at, shifts=shifts), tiling.owner)
        with failing_together(comm):
            for tile, patch in patches.items():
                if lattice.is_periodic:
                    joined = glued(patch, lattice, tiling.wrapped_axes(tile, shifts))
                    patches[tile] = unglued(remesh(joined, lattice), lattice)
                else:
                    patches[tile] = remesh(patch, lattice)
        _restore_volumes(comm, patches, lattice, volumes)
    # A step is linear, and so misses the volume of a tiny region by a few percent.
    _restore_volumes(comm, patches, lattice, volumes)
    return patches


def _restore_volumes(comm: Comm, patches: Patches, lattice: VoxelLattice, volumes: Floats) -> None:
    with failing_together(comm):
        meshes = [EditableMesh.of(patch, lattice) for patch in patches.values()]
    restore_volumes(comm, meshes, volumes)


def _collapse_limits(size: float) -> list[float]:
    """List for each sweep the length under which edges collapse. The first and last only smooth."""
    rising = []
    limit = FIRST_LIMIT
    while limit < LAST_LIMIT * size:
        rising.append(limit)
        limit *= LIMIT_GROWTH
    last = [LAST_LIMIT * size] * LAST_SWEEPS
    return [0.0, *rising, *last, 0.0]


@kernel
def _sweep(
    mesh: EditableMesh,
    around: Neighbourhood,
    shortest_edges: Floats,
    previous_limit: float,
    greatest_limit: float,
) -> None:
    """Remove each node that has an edge shorter than its limit if it can be, and else smooth it.

    That limit is the `greatest_limit`, unless the mesh size at the node is too small for it.
    `shortest_edges` remembers for each node the length of that edge at its last visit.
    """
    star = around.star
    has_gained_cells = np.zeros(len(mesh.x), np.bool_)
    for node in range(len(mesh.x)):
        size = mesh.sizes[node]
        limit = min(greatest_limit, LAST_LIMIT * size)
        is_pending = mesh.is_pending[node]
        has_new_chance = limit > max(previous_limit, shortest_edges[node])
        if mesh.is_on_seam[node] or not (is_pending or has_new_chance):
            continue
        mesh.is_pending[node] = False
        count = list_star(mesh, node, star)
        if count == 0:
            continue
        measure_spokes(mesh.x, node, star, count)
        shortest_edges[node] = shortest_spoke(star, count)

        # A node that has just taken another's cells must find its place before it may go too.
        if shortest_edges[node] < limit and not has_gained_cells[node]:
            target = collapse_node(mesh, node, around, count, limit, size)
            if target >= 0:
                has_gained_cells[target] = True
                continue
        if is_pending:
            smooth_node(mesh, node, around, count, size)
