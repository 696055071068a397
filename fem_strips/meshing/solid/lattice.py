"""The planes that divide a box into voxels, into the cubes of an octree, and into tiles.

The lattice's voxels are those of the scan, cut into equal parts where they are long or larger than
the mesh size. They are the cubes of level 0. A cube of level 1 is up to three voxels wide, and each
further level doubles that, so that one level has the mesh size. Where the widths are no whole
numbers, the cubes of a level differ by a voxel.

Everything is along x, y and z, in that order. Positions count from the box's least corner, in
units of the mean side of a lattice voxel.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints

# A voxel of the scan is cut across if it is more than so many times as long as it is wide.
MAX_VOXEL_ASPECT = 1.5
# An edge on a border may be so many times as long as the mesh size.
MAX_BORDER_SIDE = 1.2
# The least and the greatest mesh size that the cubes of level 1 serve, in voxels.
MIN_FIRST_WIDTH = 1.9
MAX_FIRST_WIDTH = 3
# In a thin slab, the cubes of the mesh size are at most so many times as wide as the slab is thick.
MAX_SLAB_ASPECT = 1.4
# A tile is about so many voxels wide, which lets its cells fit in the processor's cache.
TILE_VOXELS = 32
# It is at least so many times as wide as the mesh size, so that most nodes lie inside it.
MIN_TILE_CUBES = 8
# No cube is wider than such a tile or than so many voxels, or else few ranks would have a tile.
MAX_CUBE_VOXELS = 64
# A ratio of lengths that exceeds a whole number by less than this is taken to be that number.
ROUNDING = 1e-6


@dataclass(frozen=True)
class VoxelLattice:
    """A box of voxels, and how they are grouped.

    Attributes:
        corners: The least and the greatest corner of the box, in the user's coordinates.
        repeats: Into how many lattice voxels each of the scan's is cut.
        counts: The number of lattice voxels.
        cube_counts: The number of cubes of the mesh size.
        size_level: The level of those cubes.
        top_level: The level of the largest cubes.
        size: The mesh size, in the lattice's unit.
    """

    corners: Floats
    repeats: Ints
    counts: Ints
    cube_counts: Ints
    size_level: int
    top_level: int
    size: float

    @classmethod
    def of(
        cls, corners: Floats, voxel_counts: Ints, size: float, max_size: float
    ) -> "VoxelLattice":
        """Lay a lattice on the voxels between these corners, for these sizes of the cells."""
        extent = corners[1] - corners[0]
        voxel = extent / voxel_counts
        longest_step = min(size, MAX_VOXEL_ASPECT * voxel.min())
        repeats = _rounded_up(voxel / longest_step)
        counts = voxel_counts * repeats
        step = extent / counts

        cube_side = min(size, MAX_SLAB_ASPECT * extent.min())
        widths = _cube_widths(cube_side / step)
        size_level = 0
        if widths.max() > 1:
            size_level = 1 + max(0, math.ceil(math.log2(widths.max() / MAX_FIRST_WIDTH) - ROUNDING))
        cube_counts = _rounded_up(counts / widths)

        wanted_growth = min(max_size, float(extent.min())) / float((widths * step).max())
        most_growth = max(MAX_CUBE_VOXELS / float(widths.max()), MIN_TILE_CUBES)
        doublings = max(0, math.floor(math.log2(min(wanted_growth, most_growth)) + ROUNDING))
        unit = _geometric_mean(step)
        return cls(
            corners, repeats, counts, cube_counts, size_level, size_level + doublings, size / unit
        )

    @cached_property
    def unit(self) -> float:
        """The mean side of a voxel, in the user's coordinates."""
        return _geometric_mean((self.corners[1] - self.corners[0]) / self.counts)

    @cached_property
    def extent(self) -> Floats:
        """The sides of the box."""
        extent: Floats = (self.corners[1] - self.corners[0]) / self.unit
        return extent

    @cached_property
    def step(self) -> Floats:
        """The sides of a voxel."""
        step: Floats = self.extent / self.counts
        return step

    @property
    def cube_width(self) -> float:
        """The greatest mean width of the cubes of the mesh size, in voxels."""
        return float((self.counts / self.cube_counts).max())

    def node_ids(self, half_steps: Ints) -> Ints:
        """Number the (n, 3) places that count half voxels. A midpoint has the mean of two ids."""
        return np.asarray(np.ravel_multi_index(tuple(half_steps.T), 2 * self.counts + 1))

    def planes(self, axis: int, level: int) -> Ints:
        """List the planes between the cubes of a level, and at both ends, by counting voxels."""
        count = int(self.counts[axis])
        if level == 0:
            return np.arange(count + 1)
        cube_count = self.cube_counts[axis] * 2.0 ** (self.size_level - level)
        planes = np.arange(math.ceil(cube_count) + 1) * count // cube_count
        return np.unique(np.minimum(planes, count).astype(np.int64))

    @cached_property
    def plane_levels(self) -> Ints:
        """For each axis and each plane between voxels, the highest level that has that plane."""
        levels = np.zeros((3, self.counts.max() + 1), np.int8)
        for level in range(1, self.top_level + 1):
            for axis in range(3):
                levels[axis, self.planes(axis, level)] = level
        return levels

    def tile_planes(self, axis: int) -> Ints:
        """List the planes between the tiles, and at both ends. No cube lies in two tiles."""
        planes = self.planes(axis, self.top_level)
        cube_count = len(planes) - 1
        wanted_count = min(
            self.counts[axis] / TILE_VOXELS, self.cube_counts[axis] / MIN_TILE_CUBES, cube_count
        )
        tile_count = max(1, round(wanted_count))
        tile_planes: Ints = planes[np.arange(tile_count + 1) * cube_count // tile_count]
        return tile_planes

    def positions(self, half_steps: Ints) -> Floats:
        """Return the positions of the (n, 3) places that count half voxels."""
        x: Floats = half_steps / (2 * self.counts) * self.extent
        return x

    def user_coordinates(self, x: Floats) -> Floats:
        """Convert positions to the user's coordinates. Those on the box's sides lie on them."""
        low, high = self.corners
        coordinates: Floats = np.where(x == self.extent, high, low + x * self.unit)
        return coordinates


def _cube_widths(wanted: Floats) -> Floats:
    """Choose the mean widths of the cubes of the mesh size, in voxels, along each axis.

    A width is rounded down if the cubes that get a voxel more than the others would be too large.
    Cubes of one and of two voxels are too unlike to be mixed.
    """
    rounded_up = _rounded_up(wanted)
    widths = np.where(rounded_up <= MAX_BORDER_SIDE * wanted, wanted, rounded_up - 1)
    return np.asarray(np.where(widths < MIN_FIRST_WIDTH, 1, widths.clip(2)))


def _rounded_up(ratios: Floats) -> Ints:
    whole: Ints = np.ceil(ratios - ROUNDING).clip(1).astype(np.int64)
    return whole


def _geometric_mean(sides: Floats) -> float:
    return float(np.cbrt(sides.prod()))
