"""The mesh that is right by construction: an octree's cubes as tetrahedra, a tile at a time."""

import math

import numpy as np

from fem_strips.meshing.solid.bridges import build_bridges, find_bridges
from fem_strips.meshing.solid.cube_cells import fill_cubes
from fem_strips.meshing.solid.fitting import fit_planes
from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.octree import build_octree
from fem_strips.meshing.solid.patches import Patch, merge_patches
from fem_strips.meshing.solid.sources import Solid
from fem_strips.meshing.solid.surfels import surfels_near
from fem_strips.meshing.solid.tiling import Tiling
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.boxes import Box


class FirstMesh:
    """What this rank needs to make the first patches of its tiles. Construction is collective.

    Attributes:
        octree: The cubes of this rank's block.
    """

    def __init__(self, solid: Solid, lattice: VoxelLattice, tiling: Tiling) -> None:
        comm = tiling.comm
        block = tiling.block(comm.rank)
        self._lattice = lattice
        # The stairs lie within a cube, or a voxel of the scan, of the smooth borders.
        self._reach = math.ceil(lattice.cube_width) + int(lattice.repeats.max())
        self._surfels = surfels_near(comm, lattice, solid.regions.borders, block, self._reach)
        self._bridges = find_bridges(comm, solid, lattice, block)
        labels = _lattice_labels(solid, lattice, block)
        self.octree = build_octree(lattice, tiling, labels, self._surfels, self._bridges["host"])

    def patch(self, tile: Box) -> Patch:
        """Make the patch of one of this rank's tiles. Not collective."""
        lattice = self._lattice
        half_steps, cells, labels = fill_cubes(lattice, self.octree, tile)
        x = lattice.positions(half_steps)
        quadrics, levels = fit_planes(
            self.octree, self._surfels, half_steps, x, lattice.step, self._reach
        )
        # Where voxels have joined to the mesh size and no border is near, nothing is to be done.
        is_pending = (levels < max(lattice.size_level, 1)) | quadrics.any(axis=(1, 2))
        patch = Patch(cells, labels, x, lattice.node_ids(half_steps), quadrics, is_pending)
        build_bridges(patch, self._bridges, lattice)
        return merge_patches([patch])  # This sorts the nodes.


def _lattice_labels(solid: Solid, lattice: VoxelLattice, block: Box) -> Ints:
    """Fetch the labels of a block of the lattice, along x, y and z. Collective."""
    in_scan = []
    indices = []
    for side, repeats in zip(block, lattice.repeats.tolist(), strict=True):
        start = side.start // repeats
        in_scan.append(slice(start, math.ceil(side.stop / repeats)))
        indices.append(np.arange(side.start, side.stop) // repeats - start)
    labels = solid.labels_in(tuple(in_scan[::-1])).T
    return labels[np.ix_(*indices)]
