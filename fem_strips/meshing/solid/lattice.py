"""The planes that divide a box into voxels, into the cubes of an octree, and into tiles.

The lattice's voxels are those of the scan, cut into equal parts where they are long or larger than
the mesh size. They are the cubes of level 0. A cube of level 1 is up to three voxels wide, and each
further level doubles that, so that one level has the least mesh size. Where the widths are no whole
numbers, the cubes of a level differ by a voxel.

Everything is along x, y and z, in that order. Positions count from the box's least corner, in
units of the mean side of a lattice voxel.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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
# It is at least so many times as wide as the greatest mesh size, so that most nodes lie inside it.
MIN_TILE_CUBES = 8
# No cube is wider than such a tile or than so many voxels, or else few ranks would have a tile.
MAX_CUBE_VOXELS = 64
# A periodic box is at least so many mesh sizes thick, or else partners would be neighbours.
MIN_PERIODIC_CUBES = 2
# A ratio of lengths that exceeds a whole number by less than this is taken to be that number.
ROUNDING = 1e-6


class SizeRange(NamedTuple):
    """The least and the greatest mesh size in a box, and the side that cells may grow to."""

    least: float
    greatest: float
    grown: float | None

    @property
    def is_uniform(self) -> bool:
        return self.least == self.greatest

    def for_period(self, period: float) -> "SizeRange":
        """Limit the sizes to those that a periodic box with this least side can have."""
        bound = period / MIN_PERIODIC_CUBES
        return SizeRange(
            least=min(self.least, bound),
            greatest=min(self.greatest, bound),
            grown=None if self.grown is None else min(self.grown, bound),
        )


@dataclass(frozen=True)
class VoxelLattice:
    """A box of voxels, and how they are grouped.

    Attributes:
        corners: The least and the greatest corner of the box, in the user's coordinates.
        repeats: Into how many lattice voxels each of the scan's is cut.
        counts: The number of lattice voxels.
        cube_counts: The number of cubes of the least mesh size.
        size_level: The level of those cubes.
        border_level: The level of the cubes of the greatest mesh size.
        top_level: The level of the largest cubes, to which those grow away from the borders.
        least_size: The least mesh size, in the lattice's unit.
        greatest_size: The greatest one.
        is_periodic: Whether opposite sides of the box are to have the same nodes.
    """

    corners: Floats
    repeats: Ints
    counts: Ints
    cube_counts: Ints
    size_level: int
    border_level: int
    top_level: int
    least_size: float
    greatest_size: float
    is_periodic: bool

    @classmethod
    def of(
        cls, corners: Floats, voxel_counts: Ints, sizes: SizeRange, is_periodic: bool = False
    ) -> "VoxelLattice":
        """Lay a lattice on the voxels between these corners, for these sizes of the cells."""
        extent = corners[1] - corners[0]
        voxel = extent / voxel_counts
        longest_step = min(sizes.least, MAX_VOXEL_ASPECT * voxel.min())
        repeats = _rounded_up(voxel / longest_step)
        counts = voxel_counts * repeats
        step = extent / counts

        cube_side = min(sizes.least, MAX_SLAB_ASPECT * extent.min())
        widths = _cube_widths(cube_side / step)
        size_level = 0
        if widths.max() > 1:
            halvings = math.ceil(math.log2(widths.max() / MAX_FIRST_WIDTH) - ROUNDING)
            size_level = 1 + max(0, halvings)
        cube_counts = _rounded_up(counts / widths)

        most_growth = max(MAX_CUBE_VOXELS / float(widths.max()), MIN_TILE_CUBES)

        def level_for(size: float) -> int:
            growth = min(size, float(extent.min())) / float((widths * step).max())
            doublings = math.floor(math.log2(min(growth, most_growth)) + ROUNDING)
            return size_level + max(0, doublings)

        unit = _geometric_mean(step)
        return cls(
            corners=corners,
            repeats=repeats,
            counts=counts,
            cube_counts=cube_counts,
            size_level=size_level,
            border_level=level_for(sizes.greatest),
            top_level=level_for(max(sizes.greatest, sizes.grown or 0)),
            least_size=sizes.least / unit,
            greatest_size=sizes.greatest / unit,
            is_periodic=is_periodic,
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

    @cached_property
    def cube_widths(self) -> Floats:
        """The mean widths in voxels of the cubes of each level, shaped (levels, 3)."""
        doublings = np.arange(self.top_level + 1) - self.size_level
        widths: Floats = np.outer(2.0**doublings, self.counts / self.cube_counts)
        widths[0] = 1
        return widths

    @cached_property
    def cube_sides(self) -> Floats:
        """The longest mean side of the cubes of each level."""
        sides: Floats = (self.cube_widths * self.step).max(axis=1)
        return sides

    @property
    def border_width(self) -> int:
        """The most voxels that a cube on a border is wide."""
        return math.ceil(float(self.cube_widths[self.border_level].max()))

    def levels_for(self, sizes: Floats) -> Ints:
        """Return for each size the level of the largest cubes that are not too large for it."""
        levels = np.full(sizes.shape, self.size_level, np.int8)
        for side in self.cube_sides[self.size_level + 1 : self.border_level + 1]:
            levels += sizes * (1 + ROUNDING) >= side
        return levels

    def node_ids(self, half_steps: Ints) -> Ints:
        """Number the (n, 3) places that count half voxels. A midpoint has the mean of two ids.

        There is room for the places of cells that `gluing` has moved across the box.
        """
        return np.asarray(np.ravel_multi_index(tuple(half_steps.T), 4 * self.counts + 1))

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
        border_cubes = self.cube_counts[axis] / 2 ** (self.border_level - self.size_level)
        wanted_count = min(
            self.counts[axis] / TILE_VOXELS, border_cubes / MIN_TILE_CUBES, cube_count
        )
        tile_count = max(1, round(wanted_count))
        tile_planes: Ints = planes[np.arange(tile_count + 1) * cube_count // tile_count]
        return tile_planes

    @property
    def tile_counts(self) -> tuple[int, ...]:
        """The number of tiles along each axis."""
        return tuple(len(self.tile_planes(axis)) - 1 for axis in range(3))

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
