"""Joins the cells at opposite sides of the box, so that a periodic mesh changes alike on both.

The cells at the least side are moved across the box, to where they meet those at the greatest. Two
partner nodes then become one, in a plane that runs through the patch. The cells get labels that
also tell how they were moved, so that plane is a border, and no collapse goes through it.
"""

import numpy as np

from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.patches import Patch, merge_patches
from fem_strips.runtime.arrays import Bools

# A cell is moved along some of the three axes. The bits of its octant tell along which.
OCTANTS = 8
_AXIS_BITS = np.array([1, 2, 4])


def glued(patch: Patch, lattice: VoxelLattice, axes: Bools) -> Patch:
    """Move the cells in the lower half of the box across it, along the marked axes."""
    extent = lattice.extent
    # Every node is rounded as a move would round it. So partners stay exactly opposite, which
    # `periodic_contacts` relies on.
    patch = patch._replace(x=(patch.x + extent) - extent)
    is_moved = (patch.x[patch.cells].mean(axis=1) < extent / 2) & axes
    octant_of_cell = is_moved @ _AXIS_BITS

    parts = []
    for octant in np.unique(octant_of_cell).tolist():
        part = patch.selected(np.flatnonzero(octant_of_cell == octant))
        moved = _moved(part, lattice, octant, 1)
        parts.append(moved._replace(labels=OCTANTS * part.labels + octant))
    whole = merge_patches(parts)
    _share_quadrics(whole, parts)
    return whole


def unglued(patch: Patch, lattice: VoxelLattice) -> Patch:
    """Move the cells of a glued patch back. A node between opposite sides becomes two again."""
    labels, octant_of_cell = np.divmod(patch.labels, OCTANTS)
    patch = patch._replace(labels=labels)
    parts = []
    for octant in np.unique(octant_of_cell).tolist():
        part = patch.selected(np.flatnonzero(octant_of_cell == octant))
        parts.append(_moved(part, lattice, octant, -1))
    return merge_patches(parts)


def _moved(patch: Patch, lattice: VoxelLattice, octant: int, direction: int) -> Patch:
    """Move a patch by the box's sides, along the axes of an octant and in a direction of ±1."""
    is_along = (octant & _AXIS_BITS) > 0
    id_shift = lattice.node_ids(2 * lattice.counts * is_along)
    return patch._replace(
        x=patch.x + direction * is_along * lattice.extent, ids=patch.ids + direction * id_shift
    )


def _share_quadrics(whole: Patch, parts: list[Patch]) -> None:
    """Give each node that has joined several parts the mean of their quadrics."""
    node_of_copy = whole.ids.searchsorted(np.concatenate([part.ids for part in parts]))
    copy_counts = np.bincount(node_of_copy)[node_of_copy]
    is_joined = copy_counts > 1
    quadrics = np.concatenate([part.quadrics for part in parts])[is_joined]
    joined_nodes = node_of_copy[is_joined]
    whole.quadrics[joined_nodes] = 0
    np.add.at(whole.quadrics, joined_nodes, quadrics / copy_counts[is_joined, None, None])
