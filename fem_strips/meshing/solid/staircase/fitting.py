"""Gives each node on the stairs of an octree its quadric, from the surfels near it.

A narrow window round the node tells which borders it is on, and their normals. The planes come
from a wider one, which evens out the ripples that the node's cells are too large to follow. A node
on a triple line gets the planes that meet in that line from `spheres`, if the borders are smooth.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.quadrics import (
    QUADRIC_ROWS,
    Planes,
    no_planes,
    set_quadric,
    with_plane,
)
from fem_strips.meshing.solid.staircase.flatness import MAX_BORDERS, BorderSums, sum_by_border
from fem_strips.meshing.solid.staircase.octree import OUTSIDE_LEVEL, Octree, cube_span
from fem_strips.meshing.solid.staircase.spheres import (
    Spheres,
    SurfelWindow,
    fit_sphere,
    planes_where_spheres_meet,
)
from fem_strips.meshing.solid.staircase.surfels import Surfels, list_surfels, surfel_buffer
from fem_strips.meshing.solid.vectors import (
    ZERO,
    Index,
    Vector,
    diagonal,
    dot,
    entrywise,
    minus,
    plus,
    row,
    times,
    trace,
)
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel

# The wide window of a node spans so many of its cubes, and at least so many voxels.
WIDE_WINDOW = 2
MIN_WIDE_WINDOW = 3
# It leaves out the surfels whose normals have a smaller cosine with the normal at the node.
MIN_COSINE = 0.5
# It turns the normals of the others this far toward that normal. Tangent planes pass outside a
# convex border, and planes that are turned halfway pass through it. With this blend, the node lies
# just as far outside as the middles of its flat facets lie inside.
NORMAL_BLEND = 0.4
# A line lies within a cube of its stairs, and this fraction of the surfels' `line_reach`. Spheres
# that meet further off are those of a thin wedge, which is not to be drawn out.
LINE_SLACK = 1 / 6


class _Scratch(NamedTuple):
    """The buffers for what is found out about one node."""

    labels: Ints  # Of the eight voxels round it.
    found: Ints  # The surfels in a window.
    sums: BorderSums
    spheres: Spheres


def fit_planes(
    tree: Octree, surfels: Surfels, half_steps: Ints, x: Floats, step: Floats, reach: int
) -> tuple[Floats, Ints]:
    """Make the quadrics of some nodes. Those that are not on a border get zeros.

    Args:
        tree: The octree.
        surfels: The samples of the borders.
        half_steps: The places of the nodes in the lattice, which count half voxels.
        x: Their positions.
        step: The sides of a voxel.
        reach: How many voxels from a node its surfels may lie.

    Returns:
        The quadrics, and for each node the least level of the cubes that it touches.
    """
    found = surfel_buffer(2 * (reach + surfels.line_reach))
    scratch = _Scratch(np.empty(8, np.int32), found, BorderSums.empty(), Spheres.empty())
    return _fit_planes(tree, surfels, half_steps, x, tuple(step.tolist()), reach, scratch)


@kernel
def _fit_planes(
    tree: Octree,
    surfels: Surfels,
    half_steps: Ints,
    x: Floats,
    voxel: Vector,
    reach: int,
    scratch: _Scratch,
) -> tuple[Floats, Ints]:
    quadrics = np.zeros((len(x), QUADRIC_ROWS, 3), np.float32)
    least_levels = np.empty(len(x), np.int8)
    for node in range(len(x)):
        place = half_steps[node, 0], half_steps[node, 1], half_steps[node, 2]
        least_levels[node], width = _level_and_width_at(tree, place, scratch.labels)
        if width == 0:
            continue
        position = row(x, node)
        planes = _planes_of_triple_line(surfels, place, position, voxel, width, scratch)
        has_line = trace(planes.matrix) > 0
        if not has_line:
            planes = _planes_near(surfels, place, position, voxel, width, reach, scratch)
        set_quadric(quadrics, node, planes, width**2, has_line)
    return quadrics, least_levels


@exact_subroutine
def _level_and_width_at(tree: Octree, place: Index, labels: Ints) -> tuple[int, int]:
    """Fill in the `labels` of the eight voxels round a place, which counts half voxels.

    Returns:
        The least level of their cubes. If a border is there, the width of the widest, and else 0.
    """
    least_level = OUTSIDE_LEVEL
    greatest_level = 0
    greatest_label = -1
    for corner in range(8):
        i = _voxel_beside(tree, 0, place[0], corner & 1)
        j = _voxel_beside(tree, 1, place[1], corner >> 1 & 1)
        k = _voxel_beside(tree, 2, place[2], corner >> 2)
        labels[corner] = tree.labels[i, j, k]
        if labels[corner] >= 0:
            least_level = min(least_level, tree.levels[i, j, k])
            greatest_level = max(greatest_level, tree.levels[i, j, k])
            greatest_label = max(greatest_label, labels[corner])

    width = 0
    for label in labels:
        if width == 0 and 0 <= label < greatest_label:
            for axis in range(3):
                start, stop = cube_span(tree, axis, max(place[axis] - 1, 0) // 2, greatest_level)
                width = max(width, stop - start)
    return least_level, width


@exact_subroutine
def _voxel_beside(tree: Octree, axis: int, half_steps: int, is_after: int) -> int:
    """Return the index in the tree's arrays of the voxel before or after a place along an axis.

    The centre of another rank's cube may lie beyond the arrays. Their last voxel is in that cube.
    """
    index = (half_steps - 1 + is_after) // 2 - tree.start[axis]
    return int(min(max(index, 0), tree.labels.shape[axis] - 1))


@exact_subroutine
def _planes_of_triple_line(
    surfels: Surfels, place: Index, position: Vector, voxel: Vector, width: int, scratch: _Scratch
) -> Planes:
    """Sum the planes for a node whose cubes have this width, if smooth borders meet there."""
    labels, found, sums, spheres = scratch
    if not _has_three_regions(labels):
        return no_planes()
    window_width = width + 2 * surfels.line_reach
    count = _list_between(surfels, place, window_width, labels, found)
    found = found[:count]
    border_count = sum_by_border(surfels, found, sums)
    if border_count > MAX_BORDERS:
        return no_planes()
    window = SurfelWindow(position, (window_width + 1) / 2, voxel)
    for border in range(border_count):
        if not fit_sphere(surfels, found, window, sums, border, spheres):
            return no_planes()
    max_distance = width + LINE_SLACK * surfels.line_reach
    return planes_where_spheres_meet(spheres, border_count, max_distance)


@exact_subroutine
def _has_three_regions(labels: Ints) -> bool:
    """Tell whether three labels differ, of those that are not from beyond the box."""
    first = second = -1
    for label in labels:
        if label >= 0 and label != first and label != second:
            if second >= 0:
                return True
            second = first
            first = label
    return False


@exact_subroutine
def _planes_near(
    surfels: Surfels,
    place: Index,
    position: Vector,
    voxel: Vector,
    width: int,
    reach: int,
    scratch: _Scratch,
) -> Planes:
    """Sum the planes for a node whose cubes have this width. With none in reach, it is held."""
    labels, found, sums, _ = scratch
    # The window is as wide as the cubes, and grows if the border lies further off.
    for window in range(width, 2 * reach + 1, 2):
        count = _list_between(surfels, place, window, labels, found)
        if count == 0:
            continue
        border_count = sum_by_border(surfels, found[:count], sums)
        wide_window = max(window, WIDE_WINDOW * width, MIN_WIDE_WINDOW)
        count = _list_between(surfels, place, wide_window, labels, found)
        planes = _blended_planes(surfels, found[:count], sums, border_count, position, voxel)
        if trace(planes.matrix) > 0:
            return planes
    return Planes(diagonal((1.0, 1.0, 1.0)), ZERO)


@exact_subroutine
def _list_between(surfels: Surfels, place: Index, window: int, labels: Ints, found: Ints) -> int:
    """List the surfels between two of the `labels`, in a window so many voxels wide."""
    x, y, z = place
    first = (x - window + 1) // 2, (y - window + 1) // 2, (z - window + 1) // 2
    last = (x + window) // 2, (y + window) // 2, (z + window) // 2
    count = 0
    count_in_window = list_surfels(surfels, first, last, found)
    for surfel in found[:count_in_window]:
        has_behind = has_ahead = False
        for k in range(8):
            has_behind |= labels[k] == surfels.sides[surfel, 0]
            has_ahead |= labels[k] == surfels.sides[surfel, 1]
        found[count] = surfel  # The next one overwrites it, unless it is counted.
        count += has_behind & has_ahead
    return count


@exact_subroutine
def _blended_planes(
    surfels: Surfels,
    found: Ints,
    sums: BorderSums,
    border_count: int,
    position: Vector,
    voxel: Vector,
) -> Planes:
    """Sum the planes of a wide window, given the `sums` of the borders right at the node."""
    planes = no_planes()
    for border in range(border_count):
        behind, ahead = sums.sides[border]
        at_node = times(1 / sums.areas[border], row(sums.normals, border))
        for surfel in found:
            normal = row(surfels.normals, surfel)
            is_of_border = surfels.sides[surfel, 0] == behind and surfels.sides[surfel, 1] == ahead
            if is_of_border and dot(normal, at_node) > MIN_COSINE:
                normal = plus(times(1 - NORMAL_BLEND, normal), times(NORMAL_BLEND, at_node))
                offset = minus(position, entrywise(row(surfels.places, surfel), voxel))
                planes = with_plane(planes, normal, surfels.areas[surfel], dot(normal, offset))
    return planes
