"""The tiles of a lattice, and the ranks that work on them.

A tile is meshed by itself, and the tiles do not depend on the number of ranks. So neither does the
mesh.
"""

from itertools import product

import numpy as np

from fem_strips.meshing.solid.lattice import TILE_VOXELS, VoxelLattice
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.partition import GridPartition


class Tiling:
    """The tiles, numbered along z, then y and then x. Each rank has a block of them, or none."""

    def __init__(self, comm: Comm, lattice: VoxelLattice) -> None:
        self.comm = comm
        self._step = lattice.step
        self._planes = [lattice.tile_planes(axis) for axis in range(3)]
        self._counts = tuple(len(planes) - 1 for planes in self._planes)

        # The partition weighs a block against its halo in voxels, so it is told of those.
        shape = tuple(count * TILE_VOXELS + 1 for count in self._counts)
        partition = GridPartition.of(shape, comm.size, unit=TILE_VOXELS)
        self._partition = GridPartition(tuple(cuts // TILE_VOXELS for cuts in partition.cuts))

    def block(self, rank: int) -> Box:
        """Return the box of the voxels in the tiles of `rank`."""
        return self._voxels_in(self._partition.cells(rank))

    def own_tiles(self) -> dict[int, Box]:
        """Return the box of the voxels in each of this rank's tiles, by the tile's number."""
        ranges = [range(side.start, side.stop) for side in self._partition.cells(self.comm.rank)]
        tiles = {}
        for index in product(*ranges):
            number = int(np.ravel_multi_index(index, self._counts))
            tiles[number] = self._voxels_in(tuple(slice(k, k + 1) for k in index))
        return tiles

    def owner(self, tile: int) -> int:
        """Return the rank that works on a tile."""
        return int(self._partition.owner(*np.unravel_index([tile], self._counts))[0])

    def tiles_at(self, x: Floats, shift: float) -> Ints:
        """Return the tile of each position, once the seams are moved by this fraction of a tile."""
        index = []
        for planes, step, coordinates in zip(self._planes, self._step, x.T, strict=True):
            numbers = np.arange(len(planes))
            seams = step * np.interp(numbers[1:-1] + shift, numbers, planes)
            index.append(seams.searchsorted(coordinates))
        return np.asarray(np.ravel_multi_index(index, self._counts))

    def _voxels_in(self, tiles: Box) -> Box:
        return tuple(
            slice(int(planes[side.start]), int(planes[side.stop]))
            for planes, side in zip(self._planes, tiles, strict=True)
        )
