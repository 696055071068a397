"""The mesh that is right by construction: an octree's cubes as tetrahedra, a tile at a time."""

import math

import numpy as np

from fem_strips.meshing.sizes import SizeField
from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.local_sizes import VoxelSizes
from fem_strips.meshing.solid.patches import Patch, merge_patches
from fem_strips.meshing.solid.sources import Solid
from fem_strips.meshing.solid.staircase.bridges import build_bridges, find_bridges
from fem_strips.meshing.solid.staircase.cube_cells import fill_cubes
from fem_strips.meshing.solid.staircase.fitting import fit_planes
from fem_strips.meshing.solid.staircase.octree import Growth, build_octree
from fem_strips.meshing.solid.staircase.surfels import surfels_near
from fem_strips.meshing.solid.tiling import Tiling
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.boxes import Box

# Cubes that are less than this fraction of the mesh size have edges short enough to collapse.
MIN_SETTLED_SIDE = 0.7


class FirstMesh:
    """What this rank needs to make the first patches of its tiles. Construction is collective.

    Attributes:
        octree: The cubes of this rank's block.
        local_cubes: The number of cubes that fill the box, if each has the size at its place. It is
            0 if the size is uniform or the cells grow, since the lattice then gives the count.
    """

    def __init__(
        self, solid: Solid, lattice: VoxelLattice, tiling: Tiling, size_field: SizeField
    ) -> None:
        comm = tiling.comm
        block = tiling.block(comm.rank)
        self._lattice = lattice
        # The stairs lie within a cube, or a voxel of the scan, of the smooth borders.
        self._reach = lattice.border_width + int(lattice.repeats.max())
        self._surfels = surfels_near(comm, lattice, solid.regions.borders, block, self._reach)
        self._bridges = find_bridges(comm, solid, lattice, block)
        labels = _lattice_labels(solid, lattice, block)
        self._sizes = VoxelSizes(tiling, lattice, size_field, labels)
        size_levels = lattice.levels_for(self._sizes.values)
        growth = Growth(size_levels, may_exceed=size_field.grown is not None)
        hosts = self._bridges["host"]
        self.octree = build_octree(lattice, tiling, labels, growth, self._surfels, hosts)
        self.local_cubes = 0 if growth.may_exceed else self._sizes.count_cubes()

    def patch(self, tile: Box) -> Patch:
        """Make the patch of one of this rank's tiles. Not collective."""
        lattice = self._lattice
        half_steps, cells, labels = fill_cubes(lattice, self.octree, tile)
        x = lattice.positions(half_steps)
        quadrics, levels = fit_planes(
            self.octree, self._surfels, half_steps, x, lattice.step, self._reach
        )
        sizes = self._sizes.at_nodes(half_steps, tile)
        # Where voxels have joined to the mesh size and no border is near, nothing is to be done.
        is_too_fine = lattice.cube_sides[levels.clip(0)] < MIN_SETTLED_SIDE * sizes
        is_pending = (levels <= 0) | is_too_fine | quadrics.any(axis=(1, 2))
        patch = Patch(cells, labels, x, lattice.node_ids(half_steps), quadrics, sizes, is_pending)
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
