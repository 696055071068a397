"""The tiles of a lattice, and the ranks that work on them.

A tile is meshed by itself, and the tiles do not depend on the number of ranks. So neither does the
mesh.
"""

from itertools import product

from mpi4py import MPI

import numpy as np

from fem_strips.meshing.solid.lattice import TILE_VOXELS, VoxelLattice
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.mpi.partition import GridPartition


class Tiling:
    """The tiles, numbered along z, then y and then x. Each rank has a block of them, or none."""

    def __init__(self, comm: MPI.Comm, lattice: VoxelLattice) -> None:
        self.comm = comm
        self._step = lattice.step
        self._planes = [lattice.tile_planes(axis) for axis in range(3)]
        self._counts = lattice.tile_counts
        self._is_periodic = lattice.is_periodic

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

    def tiles_at(self, x: Floats, shifts: Floats) -> Ints:
        """Return the tile of each position, once the seams are moved by these fractions of a tile.

        In a periodic box, the sides are seams too. The first tile then begins at the last seam.
        """
        index = []
        for axis, planes in enumerate(self._planes):
            numbers = np.arange(len(planes))
            is_wrapped = self._is_periodic and shifts[axis] > 0
            seam_numbers = numbers[:-1] if is_wrapped else numbers[1:-1]
            seams = self._step[axis] * np.interp(seam_numbers + shifts[axis], numbers, planes)
            index.append(seams.searchsorted(x[:, axis]))
        return np.asarray(np.ravel_multi_index(index, self._counts, mode="wrap"))

    def wrapped_axes(self, tile: int, shifts: Floats) -> Bools:
        """Mark the axes along which a moved tile of a periodic box has cells at both sides."""
        is_first: Bools = np.array(np.unravel_index(tile, self._counts)) == 0
        return is_first & (shifts > 0)

    def update_halo(self, values: Array, wraps: bool = False) -> None:
        """Fill the outer layer round this rank's block of `values` from its neighbours. Collective.

        Beyond the box it stays as it is, or if it `wraps`, gets the values at the opposite side.
        """
        # Each axis passes on what the axes before it have brought, which fills edges and corners.
        for axis, direction in product(range(3), (1, -1)):
            receiver = self._neighbour(axis, direction, wraps)
            sender = self._neighbour(axis, -direction, wraps)
            if sender == receiver == MPI.PROC_NULL:
                continue
            layers = np.moveaxis(values, axis, 0)[::direction]
            incoming = layers[0].copy()
            self.comm.Sendrecv(layers[-2].copy(), receiver, recvbuf=incoming, source=sender)
            layers[0] = incoming

    def _neighbour(self, axis: int, direction: int, wraps: bool) -> int:
        """Return the rank that has the next block in a direction, or `MPI.PROC_NULL`."""
        if self.comm.rank >= self._partition.count:
            return MPI.PROC_NULL
        own = self._partition.cells(self.comm.rank)
        tile = [side.start for side in own]
        tile[axis] = own[axis].stop if direction > 0 else own[axis].start - 1
        if not (wraps or 0 <= tile[axis] < self._counts[axis]):
            return MPI.PROC_NULL
        return self.owner(int(np.ravel_multi_index(tile, self._counts, mode="wrap")))

    def _voxels_in(self, tiles: Box) -> Box:
        return tuple(
            slice(int(planes[side.start]), int(planes[side.stop]))
            for planes, side in zip(self._planes, tiles, strict=True)
        )
