"""An octree of cubes with one label each, which are connected just as the voxels are.

It grows from the voxels, level by level. A cube forms if no border is near. Up to the mesh size it
also forms where the borders are nearly flat, if its voxels can all take one label without a change
of the connections. Cubes that touch differ by at most one level.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.staircase.flatness import (
    BorderSums,
    are_flat,
    grazes_side,
    sum_by_border,
)
from fem_strips.meshing.solid.staircase.simple_voxels import give_one_label
from fem_strips.meshing.solid.staircase.surfels import Surfels, list_surfels, surfel_buffer
from fem_strips.meshing.solid.tiling import Tiling
from fem_strips.meshing.solid.vectors import Index, stepped
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm

# The level of the voxels round a box that is not periodic. It is higher than that of any cube.
OUTSIDE_LEVEL = 127
# The level of a voxel that hosts a bridge. It is so low that no cube forms beside it.
HOST_LEVEL = -1
# No cube is more than so many times as long as it is wide.
MAX_CUBE_ASPECT = 2.3
# A cube on a border gets so many tries, since it may be able to form once its neighbours have.
TRIES_AT_BORDERS = 2

_INNER = (slice(1, -1),) * 3


class Octree(NamedTuple):
    """The voxels of this rank's block, with one more layer of them on each side.

    Attributes:
        labels: The label of each voxel. Beyond the six sides of the box, they are −1 to −6.
        levels: The level of the cube that each voxel lies in.
        start: The index in the lattice of the arrays' first voxel.
        plane_levels: For each axis and each plane between voxels, the highest level that has it.
    """

    labels: Ints
    levels: Ints
    start: Index
    plane_levels: Ints


class Growth(NamedTuple):
    """How large the cubes may be.

    Attributes:
        size_levels: For each voxel in the octree's arrays, the level for the mesh size there.
        may_exceed: Whether cubes may be larger than that where no border is near.
    """

    size_levels: Ints
    may_exceed: bool


class _BorderTest(NamedTuple):
    """Whether cubes may form at borders, and what it takes to tell if those are flat."""

    is_allowed: bool
    is_allowed_at_sides: bool  # Of the box.
    surfels: Surfels
    found: Ints  # A buffer for the surfels round a cube.
    sums: BorderSums  # A buffer for the sums of those.


def build_octree(
    lattice: VoxelLattice,
    tiling: Tiling,
    labels: Ints,
    growth: Growth,
    surfels: Surfels,
    hosts: Ints,
) -> Octree:
    """Join the voxels of this rank's block into cubes. Collective.

    In a periodic box, the cubes at opposite sides count as touching, and the labels on the sides
    stay as they are. That gives both sides the same facets.

    Args:
        lattice: The lattice.
        tiling: Its tiles.
        labels: The labels of the block.
        growth: How large its cubes may be.
        surfels: The samples of the borders in and round it.
        hosts: The (n, 3) voxels in and beside it that host bridges.
    """
    block = tiling.block(tiling.comm.rank)
    tree = Octree(
        labels=_with_side_labels(lattice, block, labels),
        levels=np.pad(np.zeros(labels.shape, np.int8), 1, constant_values=OUTSIDE_LEVEL),
        start=tuple(side.start - 1 for side in block),
        plane_levels=lattice.plane_levels,
    )
    tree.levels[*(hosts - tree.start).T] = HOST_LEVEL
    tiling.update_halo(tree.labels)
    tiling.update_halo(tree.levels, wraps=lattice.is_periodic)

    found = surfel_buffer(2 * lattice.border_width + 1)
    for level in range(1, lattice.top_level + 1):
        is_allowed = level <= lattice.border_level
        test = _BorderTest(
            is_allowed=is_allowed,
            is_allowed_at_sides=not lattice.is_periodic,
            surfels=surfels,
            found=found,
            sums=BorderSums.empty(),
        )
        planes = [lattice.planes(axis, level) for axis in range(3)]
        # Cubes whose numbers are even or odd along the same axes do not touch, so the order among
        # them is of no account, and neither is the number of ranks.
        turns = list(product((0, 1), repeat=3)) * (TRIES_AT_BORDERS if is_allowed else 1)
        for parities in turns:
            spans = tuple(map(_every_other_span, planes, parities, block))
            _form_cubes(tree, spans, level, lattice.step, growth, test)
            if is_allowed:
                tiling.update_halo(tree.labels)
        tiling.update_halo(tree.levels, wraps=lattice.is_periodic)
    return tree


def count_border_faces(comm: Comm, tree: Octree, lattice: VoxelLattice) -> float:
    """Estimate the number of the cubes' faces that lie on borders. Collective."""
    labels = tree.labels[_INNER]
    levels = tree.levels[_INNER].clip(0)
    voxel_faces = np.zeros(lattice.border_level + 1, np.int64)
    for axis in range(3):
        behind = tree.labels[*_INNER[:axis], :-2, *_INNER[axis + 1 :]]
        at_borders = levels[(labels != behind) & (behind >= 0)]
        voxel_faces += np.bincount(at_borders, minlength=len(voxel_faces))
    widths = lattice.cube_widths[: len(voxel_faces)].max(axis=1)
    return float((allreduce(comm, voxel_faces) / widths**2).sum())


@exact_subroutine
def local_index(tree: Octree, voxel: Index) -> Index:
    """Convert a voxel's index in the lattice to that in the tree's arrays."""
    return voxel[0] - tree.start[0], voxel[1] - tree.start[1], voxel[2] - tree.start[2]


@exact_subroutine
def cube_span(tree: Octree, axis: int, index: int, level: int) -> tuple[int, int]:
    """Return the planes before and after the cube of this level that has a voxel at `index`."""
    start = index
    while tree.plane_levels[axis, start] < level:
        start -= 1
    stop = index + 1
    while tree.plane_levels[axis, stop] < level:
        stop += 1
    return start, stop


def _with_side_labels(lattice: VoxelLattice, block: Box, labels: Ints) -> Ints:
    """Add a layer round a block's labels. Beyond each side of the box it has a negative label."""
    padded = np.ascontiguousarray(np.pad(labels, 1), np.int32)
    for axis, side in enumerate(block):
        layers = np.moveaxis(padded, axis, 0)
        if side.start == 0:
            layers[0] = -1 - axis
        if side.stop == lattice.counts[axis]:
            layers[-1] = -4 - axis
    return padded


def _every_other_span(planes: Ints, parity: int, side: slice) -> Ints:
    """List the two planes of every other cube along an axis, for those within a block's `side`."""
    spans = np.column_stack([planes[:-1], planes[1:]])[parity::2]
    is_within = (spans[:, 0] >= side.start) & (spans[:, 1] <= side.stop)
    return spans.compress(is_within, axis=0)


@kernel
def _form_cubes(
    tree: Octree,
    spans: tuple[Ints, ...],
    level: int,
    step: Floats,
    growth: Growth,
    test: _BorderTest,
) -> None:
    """Form those cubes that can form, of all that have one of the `spans` along each axis."""
    for x0, x1 in spans[0]:
        for y0, y1 in spans[1]:
            for z0, z1 in spans[2]:
                sides = (x1 - x0) * step[0], (y1 - y0) * step[1], (z1 - z0) * step[2]
                start = local_index(tree, (x0, y0, z0))
                stop = local_index(tree, (x1, y1, z1))
                if tree.levels[start] == level or max(sides) > MAX_CUBE_ASPECT * min(sides):
                    continue
                least_level, is_at_border = _least_level_and_border(tree, start, stop)
                if least_level < level - 1:
                    continue
                is_bound = is_at_border or not growth.may_exceed
                if is_bound and _is_too_large(growth.size_levels, start, stop, level):
                    continue
                if is_at_border and not _move_border_out(tree, test, (x0, y0, z0), (x1, y1, z1)):
                    continue
                tree.levels[start[0] : stop[0], start[1] : stop[1], start[2] : stop[2]] = level


@exact_subroutine
def _least_level_and_border(tree: Octree, start: Index, stop: Index) -> tuple[int, bool]:
    """Return the least level in a box and the layer round it, and whether a border is there."""
    own_label = tree.labels[start]
    least_level = OUTSIDE_LEVEL
    is_at_border = False
    for i in range(start[0] - 1, stop[0] + 1):
        for j in range(start[1] - 1, stop[1] + 1):
            for k in range(start[2] - 1, stop[2] + 1):
                least_level = min(least_level, tree.levels[i, j, k])
                label = tree.labels[i, j, k]
                is_at_border |= (label != own_label) & (label >= 0)
    return least_level, is_at_border


@exact_subroutine
def _is_too_large(size_levels: Ints, start: Index, stop: Index, level: int) -> bool:
    """Tell whether the mesh size anywhere in a box is too small for a cube of this level."""
    for i in range(start[0], stop[0]):
        for j in range(start[1], stop[1]):
            for k in range(start[2], stop[2]):
                if size_levels[i, j, k] < level:
                    return True
    return False


@kernel
def _move_border_out(tree: Octree, test: _BorderTest, start: Index, stop: Index) -> bool:
    """Give a cube at a border one label if that loses no detail, and tell whether it has."""
    if not test.is_allowed:
        return False
    # The borders must be flat in a window twice as wide as the cube.
    x = max((stop[0] - start[0]) // 2, 1)
    y = max((stop[1] - start[1]) // 2, 1)
    z = max((stop[2] - start[2]) // 2, 1)
    first = start[0] - x, start[1] - y, start[2] - z
    last = stop[0] + x, stop[1] + y, stop[2] + z
    surfel_count = list_surfels(test.surfels, first, last, test.found)
    border_count = sum_by_border(test.surfels, test.found[:surfel_count], test.sums)
    if not are_flat(test.sums, border_count):
        return False

    # Between a side of the box and a border that grazes it lies a thin layer, which must stay.
    start = local_index(tree, start)
    stop = local_index(tree, stop)
    may_change_sides = True
    for axis in range(3):
        before = tree.labels[stepped(start, axis, -1)]
        after = tree.labels[stepped(start, axis, stop[axis] - start[axis])]
        is_at_side = min(before, after) < 0
        if is_at_side and not test.is_allowed_at_sides:
            return False
        if is_at_side and grazes_side(test.sums, border_count, axis):
            may_change_sides = False
    return give_one_label(tree.labels, start, stop, may_change_sides)
