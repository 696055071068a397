"""Fills the cubes of an octree with tetrahedra, so that each has the label of its cube.

Between equal cubes of one label, each side of their common face spans a cell with the two centres.
That makes the body-centred cubic lattice. Any other face is cut into triangles, each of which spans
a cell with either centre. So the mesh has just the borders that the cubes have.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.staircase.octree import HOST_LEVEL, Octree, cube_span, local_index
from fem_strips.meshing.solid.vectors import Index, stepped
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, shape_of
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel

# The most nodes round a face. Smaller cubes cut a side into three edges, or into two that may each
# get a midpoint.
MAX_PERIMETER_NODES = 16

# The kinds of nodes that several faces have in common. The kinds 0, 1 and 2 are the midpoints of
# edges along those axes.
_CORNER = 3
_CENTRE = 4
_KIND_COUNT = 5


class CubeCells(NamedTuple):
    """The tetrahedra of a tile. The last two nodes of each lie on an edge of a cube."""

    half_steps: Ints  # The place of each node in the lattice, which counts half voxels.
    cells: Ints
    labels: Ints


class _Builder(NamedTuple):
    """A mesh that is being filled in."""

    mesh: CubeCells
    counts: Ints  # Of the nodes and of the cells so far.
    numbers: Ints  # For each voxel and each kind of node there, its number plus one, or 0.
    first_voxel: Index  # The one to which `numbers[0, 0, 0]` belongs.


def fill_cubes(lattice: VoxelLattice, tree: Octree, tile: Box) -> CubeCells:
    """Make the cells on both sides of the faces that begin in a tile."""
    faces = np.concatenate([_faces_across(lattice, tree, tile, axis) for axis in range(3)])
    most_nodes = (MAX_PERIMETER_NODES + 3) * len(faces)
    most_cells = 2 * MAX_PERIMETER_NODES * len(faces)
    mesh = CubeCells(
        half_steps=np.empty((most_nodes, 3), np.int32),
        cells=np.empty((most_cells, 4), np.int32),
        labels=np.empty(most_cells, np.int32),
    )
    padded_shape = [length + 2 for length in shape_of(tile)]
    numbers = np.zeros((*padded_shape, _KIND_COUNT), np.int32)
    first_voxel = tuple(side.start - 1 for side in tile)
    builder = _Builder(mesh, np.zeros(2, np.int64), numbers, first_voxel)
    _fill_faces(builder, tree, faces, lattice.step / lattice.least_size)

    node_count, cell_count = builder.counts
    return CubeCells(
        mesh.half_steps[:node_count], mesh.cells[:cell_count], mesh.labels[:cell_count]
    )


def _faces_across(lattice: VoxelLattice, tree: Octree, tile: Box, axis: int) -> Ints:
    """List the faces across an axis whose first corner is in a tile, each by that corner and axis.

    Between unequal cubes, the faces are those of the smaller ones.
    """
    corners = [np.arange(side.start, side.stop) for side in tile]
    if tile[axis].stop == lattice.counts[axis]:
        corners[axis] = np.append(corners[axis], tile[axis].stop)
    plane_levels = [tree.plane_levels[k, corners[k]] for k in range(3)]
    corner_levels = reduce(np.minimum.outer, plane_levels)

    ahead = [
        slice(indices[0] - start, indices[-1] + 1 - start)
        for indices, start in zip(corners, tree.start, strict=True)
    ]
    behind = ahead.copy()
    behind[axis] = slice(ahead[axis].start - 1, ahead[axis].stop - 1)
    face_levels = np.minimum(tree.levels[*behind], tree.levels[*ahead])
    first_corners = np.argwhere(corner_levels >= face_levels) + [side.start for side in tile]
    return np.column_stack([first_corners, np.full(len(first_corners), axis)])


@kernel
def _fill_faces(builder: _Builder, tree: Octree, faces: Ints, voxel_sides: Floats) -> None:
    """Make the cells at each face. The `voxel_sides` count in the least mesh size."""
    perimeter = np.empty(MAX_PERIMETER_NODES, np.int64)
    for n in range(len(faces)):
        corner = faces[n, 0], faces[n, 1], faces[n, 2]
        _fill_face(builder, tree, corner, faces[n, 3], voxel_sides, perimeter)


@exact_subroutine
def _fill_face(
    builder: _Builder,
    tree: Octree,
    corner: Index,
    axis: int,
    voxel_sides: Floats,
    perimeter: Ints,
) -> None:
    """Make the cells on both sides of the face across `axis` that begins at this corner."""
    voxel_behind = stepped(corner, axis, -1)
    label_behind = tree.labels[local_index(tree, voxel_behind)]
    label_ahead = tree.labels[local_index(tree, corner)]
    level_behind = tree.levels[local_index(tree, voxel_behind)]
    level_ahead = tree.levels[local_index(tree, corner)]
    # Beyond the box the labels are negative, and there is no cube.
    behind = _centre_node(builder, tree, voxel_behind) if label_behind >= 0 else -1
    ahead = _centre_node(builder, tree, corner) if label_ahead >= 0 else -1

    u = (axis + 1) % 3  # The two axes within the face.
    v = (axis + 2) % 3
    level = min(level_behind, level_ahead)
    length_u = cube_span(tree, u, corner[u], level)[1] - corner[u]
    length_v = cube_span(tree, v, corner[v], level)[1] - corner[v]
    count = _list_perimeter(builder, tree, corner, axis, length_u, length_v, perimeter)

    if label_behind == label_ahead and level_behind == level_ahead:
        for k in range(count):
            _add_cell(builder, behind, ahead, perimeter[k], perimeter[(k + 1) % count], label_ahead)
        return

    # The triangles fan out from a corner of the face, or from its centre if a diagonal on a border
    # would exceed the mesh size, or if each side needs a triangle of its own.
    is_short = np.hypot(length_u * voxel_sides[u], length_v * voxel_sides[v]) <= 1
    is_border = label_behind != label_ahead and min(label_behind, label_ahead) >= 0
    if count == 4 and level != HOST_LEVEL and (is_short or not is_border):
        # The diagonals alternate, so that they favour no direction. Opposite sides have the same.
        layer = corner[axis] if label_ahead >= 0 else 0
        parity = (corner[u] // length_u + corner[v] // length_v + layer) % 2
        hub = perimeter[parity]
    else:
        middle_of_side = stepped(_doubled(corner), u, length_u)
        hub = _add_node(builder, stepped(middle_of_side, v, length_v))
    for k in range(count):
        p = perimeter[k]
        q = perimeter[(k + 1) % count]
        if hub != p and hub != q:
            if label_behind >= 0:
                _add_cell(builder, behind, hub, p, q, label_behind)
            if label_ahead >= 0:
                _add_cell(builder, hub, ahead, p, q, label_ahead)


@exact_subroutine
def _list_perimeter(
    builder: _Builder,
    tree: Octree,
    corner: Index,
    axis: int,
    length_u: int,
    length_v: int,
    perimeter: Ints,
) -> int:
    """List the nodes round a face, anticlockwise as seen from ahead, and return their number."""
    point = corner
    count = 0
    for side in range(4):
        along = (axis + 1 + side % 2) % 3
        direction = 1 if side < 2 else -1
        remaining = length_v if side % 2 else length_u
        while remaining > 0:
            perimeter[count] = _shared_node(builder, point, _CORNER, _doubled(point))
            count += 1

            length = 1
            following = stepped(point, along, direction)
            while length < remaining and not _is_corner_of_a_cube(tree, following):
                length += 1
                following = stepped(following, along, direction)
            start = point if direction > 0 else following
            if _is_chord(tree, start, along, length):
                middle = stepped(_doubled(start), along, length)
                perimeter[count] = _shared_node(builder, start, along, middle)
                count += 1
            point = following
            remaining -= length
    return count


@exact_subroutine
def _is_chord(tree: Octree, start: Index, axis: int, length: int) -> bool:
    """Tell whether an edge between large cubes runs through a region from border to border.

    It does so under a ridge of cubes. The ridge can be flattened only if the edge can bend.
    """
    label = -1
    starts_at_border = False
    ends_at_border = False
    for k in range(4):
        voxel = stepped(local_index(tree, start), (axis + 1) % 3, -(k & 1))
        voxel = stepped(voxel, (axis + 2) % 3, -(k >> 1))
        if tree.labels[voxel] < 0:
            continue
        if tree.levels[voxel] <= 0 or _is_other_region(label, tree.labels[voxel]):
            return False
        label = tree.labels[voxel]
        starts_at_border |= _is_other_region(tree.labels[stepped(voxel, axis, -1)], label)
        ends_at_border |= _is_other_region(tree.labels[stepped(voxel, axis, length)], label)
    return starts_at_border and ends_at_border


@exact_subroutine
def _is_other_region(label: int, own: int) -> bool:
    """Tell whether a label differs from `own`, and is not a negative one from beyond the box."""
    return label >= 0 and label != own


@exact_subroutine
def _is_corner_of_a_cube(tree: Octree, point: Index) -> bool:
    """Tell whether a corner of voxels is a corner of any of the cubes that touch it."""
    planes = tree.plane_levels
    level = min(planes[0, point[0]], planes[1, point[1]], planes[2, point[2]])
    i, j, k = local_index(tree, point)
    for corner in range(8):
        if tree.levels[i - (corner & 1), j - (corner >> 1 & 1), k - (corner >> 2)] <= level:
            return True
    return False


@exact_subroutine
def _centre_node(builder: _Builder, tree: Octree, voxel: Index) -> int:
    """Return the node at the centre of the cube that has this voxel."""
    level = tree.levels[local_index(tree, voxel)]
    x0, x1 = cube_span(tree, 0, voxel[0], level)
    y0, y1 = cube_span(tree, 1, voxel[1], level)
    z0, z1 = cube_span(tree, 2, voxel[2], level)
    return _shared_node(builder, (x0, y0, z0), _CENTRE, (x0 + x1, y0 + y1, z0 + z1))


@exact_subroutine
def _shared_node(builder: _Builder, voxel: Index, kind: int, half_steps: Index) -> int:
    """Return the node of this kind that is filed under a voxel. It is added if it is new."""
    # A cube of an earlier tile begins before the table, and is filed under its first voxel in it.
    i = max(voxel[0] - builder.first_voxel[0], 0)
    j = max(voxel[1] - builder.first_voxel[1], 0)
    k = max(voxel[2] - builder.first_voxel[2], 0)
    if builder.numbers[i, j, k, kind] == 0:
        builder.numbers[i, j, k, kind] = 1 + _add_node(builder, half_steps)
    return int(builder.numbers[i, j, k, kind] - 1)


@exact_subroutine
def _doubled(point: Index) -> Index:
    """Convert the place of a corner of voxels from whole voxels to half voxels."""
    return 2 * point[0], 2 * point[1], 2 * point[2]


@exact_subroutine
def _add_node(builder: _Builder, half_steps: Index) -> int:
    node = builder.counts[0]
    for axis in range(3):
        builder.mesh.half_steps[node, axis] = half_steps[axis]
    builder.counts[0] += 1
    return int(node)


@exact_subroutine
def _add_cell(builder: _Builder, a: int, b: int, c: int, d: int, label: int) -> None:
    cell = builder.counts[1]
    for k, node in enumerate((a, b, c, d)):
        builder.mesh.cells[cell, k] = node
    builder.mesh.labels[cell] = label
    builder.counts[1] += 1
