"""Samples the sizes that a user asks for: their range in a box, and their value in each voxel."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.sizes import SizeField
from fem_strips.meshing.solid.lattice import SizeRange, VoxelLattice
from fem_strips.meshing.solid.sources import Solid
from fem_strips.meshing.solid.tiling import Tiling
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box
from fem_strips.runtime.mpi.failures import failing_together

# A user's function is asked about so many points at a time.
POINTS_PER_CALL = 2**18


def size_range(domain: MeshDomain, regions: Regions, field: SizeField) -> SizeRange:
    """Find the least and the greatest size, from samples as fine as the data. Collective.

    Raises:
        ValueError: If a size is not positive and finite.
    """
    least = float(field.of_labels.min())
    greatest = float(field.of_labels.max())
    if field.function is None:
        return SizeRange(least, greatest, field.grown)

    extremes = []
    with failing_together(domain.comm):
        for points in _probes(domain, regions, field):
            if len(points):
                sizes = field.function(points)
                extremes += [sizes.min(), sizes.max()]
    as_points = np.array(extremes, float)[:, None]
    least_sample, greatest_sample = bounding_box(domain.comm, as_points).ravel().tolist()
    # The sizes of the labels are upper bounds on the function, and so limit both ends.
    return SizeRange(min(least, least_sample), min(greatest, greatest_sample), field.grown)


def _probes(domain: MeshDomain, regions: Regions, field: SizeField) -> Iterator[Floats]:
    """Yield the (n, 3) points at which this rank is to sample the size, a few at a time."""
    if field.landmarks is not None:
        own = field.landmarks[domain.comm.rank :: domain.comm.size]
        low, high = domain.box
        yield own[((low <= own) & (own <= high)).all(axis=1)]
    if domain.field_points is not None:
        for chunk in chunks(len(domain.field_points), POINTS_PER_CALL):
            yield domain.field_points[chunk]
        return
    assert domain.volume_shape is not None and domain.spacing is not None
    held = Solid(regions, domain.volume_shape, domain.box).held
    start = [side.start for side in held]
    for voxels in _wanted_voxels(regions.labels, field):
        yield ((voxels + start) * domain.spacing)[:, ::-1]


def _wanted_voxels(labels: Ints, field: SizeField) -> Iterator[Ints]:
    """Yield the (n, 3) indices of the voxels that are to be meshed, a few at a time."""
    for chunk in chunks(labels.size, POINTS_PER_CALL):
        flat_indices = chunk.start + np.flatnonzero(field.is_wanted[labels.flat[chunk]])
        yield np.column_stack(np.unravel_index(flat_indices, labels.shape))


class VoxelSizes:
    """The mesh size in each voxel, in the lattice's unit. Construction is collective.

    Attributes:
        values: Those of this rank's block, with one more layer of voxels on each side.
    """

    def __init__(
        self, tiling: Tiling, lattice: VoxelLattice, field: SizeField, labels: Ints
    ) -> None:
        """Sample the `field` in this rank's block, which has these labels."""
        self._comm = tiling.comm
        self._lattice = lattice
        self._is_uniform = lattice.least_size == lattice.greatest_size
        block = tiling.block(self._comm.rank)
        block_start = np.array([side.start for side in block])
        self._start = block_start - 1
        shape = [count + 2 for count in labels.shape]
        if self._is_uniform:  # This takes no memory.
            self.values: Floats = np.broadcast_to(lattice.least_size, shape)
            return

        self.values = np.full(shape, lattice.greatest_size, np.float32)
        voxel = lattice.step * lattice.unit
        with failing_together(self._comm):
            for voxels in _wanted_voxels(labels, field):
                centres = lattice.corners[0] + (voxels + block_start + 0.5) * voxel
                sizes = field.at(centres, labels[*voxels.T]) / lattice.unit
                self.values[*(voxels + 1).T] = sizes.clip(lattice.least_size, lattice.greatest_size)
        tiling.update_halo(self.values, wraps=lattice.is_periodic)

    def at_nodes(self, half_steps: Ints, tile: Box) -> Floats:
        """Return the least size in the voxels round each of a tile's (n, 3) places."""
        if self._is_uniform:
            return np.full(len(half_steps), self._lattice.least_size)
        # The centre of an earlier tile's cube may lie before the block. Looking no further than one
        # voxel before the tile gives the same size, however many tiles the block has.
        first = np.array([side.start - 1 for side in tile])
        sizes = np.full(len(half_steps), np.inf)
        for is_after in product((0, 1), repeat=3):
            voxels = np.maximum((half_steps - 1 + is_after) // 2, first)
            sizes = np.minimum(sizes, self.values[*(voxels - self._start).T])
        return sizes

    def count_cubes(self) -> float:
        """Count the cubes that fill the box, if each has the size at its place. Collective.

        A size that does not vary gives 0, since the lattice has the count for that.
        """
        if self._is_uniform:
            return 0
        own = (self.values[1:-1, 1:-1, 1:-1] ** -3).sum(dtype=float)
        return float(allreduce(self._comm, np.array([own]))[0])
