"""The view of regions in space that users get as `surfaces`: inner triangles, and data on them.

A surface is a connected set of triangles that have the same two regions on their sides.
"""

from dataclasses import replace

import numpy as np

from fem_strips.geometry.strips import positions
from fem_strips.geometry.surfels import are_of_sheets
from fem_strips.grid.world import World
from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.keys import position_keys
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import bounding_box, global_max
from fem_strips.runtime.mpi.shared_items import global_components
from fem_strips.runtime.mpi.sorting import sorted_positions
from fem_strips.runtime.mpi.spread_rows import SpreadRows


def surfaces_of(
    borders: Borders, sheets: Array, world: World | None = None
) -> tuple[Borders, dict[str, Array]]:
    """Pick the triangles that do not lie on the outer boundary, and describe each. Collective.

    Args:
        borders: This rank's part of the borders, or all of them.
        sheets: The surface elements of all ranks' thin sheets, if such were searched for.
        world: The scanner's coordinates, if the triangles are to be moved there.

    Returns:
        The triangles, and their arrays `surface`, `regions` and, for thin sheets, `width`.
    """
    triangles = borders.selected(borders.is_inner)
    cell_data: dict[str, Array] = {
        "surface": surface_numbers(triangles),
        "regions": triangles.sides,
    }
    if are_of_sheets(sheets):
        cell_data["width"] = _widths(triangles, sheets)
    if world is not None:
        triangles = _moved(triangles, world)
    return triangles, cell_data


def surface_numbers(borders: Borders) -> Ints:
    """Give each triangle the number of its surface, from 0. Collective.

    The numbers rise with the surfaces' first points, by z, y and x, on any number of ranks.
    """
    comm = borders.comm
    surface = connected_surfaces(borders)
    surfaces = SpreadRows(comm, global_max(comm, surface + 1), surface)
    row = surfaces.index(surface)

    position = position_keys(borders.points, bounding_box(comm, borders.points))
    first_position = np.full(len(surfaces), np.iinfo(np.int64).max)
    for vertices in borders.elements.T:
        np.minimum.at(first_position, row, position[vertices])
    sides = np.zeros((len(surfaces), 2), np.int64)
    sides[row] = borders.sides

    # Surfaces that begin at the same point are told apart by their regions.
    first_position = surfaces.reduce_to_owners(first_position, np.minimum)
    behind, ahead = surfaces.reduce_to_owners(sides, np.maximum).T
    own_numbers = sorted_positions(comm, np.column_stack([first_position, ahead, behind]))
    numbers: Ints = surfaces.with_ghosts(own_numbers.astype(np.int32))[row]
    return numbers


def connected_surfaces(borders: Borders) -> Ints:
    """Number the surfaces as `surface_numbers` does, but in any order. Collective."""
    part = _local_surfaces(borders.elements, borders.sides, len(borders.points))
    surfaces: Ints = _joined_across_ranks(borders, part)[part]
    return surfaces


def _joined_across_ranks(borders: Borders, part: Ints) -> Ints:
    """Find the surface of each of this rank's parts, given the `part` of each triangle. Collective.

    Two parts are of one surface if they have a shared point and both regions in common.
    """
    shared_row = np.full(len(borders.points), -1, np.int32)
    shared_row[borders.shared] = np.arange(len(borders.shared))
    triangles = borders.elements if len(borders.shared) else borders.elements[:0]
    triangle, corner = np.nonzero(shared_row.take(triangles) >= 0)
    point_keys = borders.keys[shared_row[triangles[triangle, corner]]]
    seams, _ = distinct_rows(np.column_stack([point_keys, borders.sides[triangle], part[triangle]]))
    part_count = int(part.max(initial=-1)) + 1
    return global_components(borders.comm, part_count, seams[:, -1], keys=seams[:, :-1])


def _widths(triangles: Borders, sheets: Array) -> Floats:
    """Give each triangle the width of the nearest surface element of a thin sheet."""
    from scipy.spatial import KDTree  # Only here, since it is slow to import.

    centres = triangles.points[triangles.elements].mean(axis=1)
    _, nearest = KDTree(positions(sheets)).query(centres)
    return np.asarray(sheets["width"][nearest])


def _moved(triangles: Borders, world: World) -> Borders:
    """Move triangles to a scanner's coordinates, such that each still faces the same region."""
    elements = triangles.elements[:, ::-1] if world.is_mirror else triangles.elements
    return replace(triangles, points=world.points(triangles.points), elements=elements)


@kernel
def _local_surfaces(triangles: Ints, sides: Ints, point_count: int) -> Ints:
    """Number the sets of triangles that hang together by their points and have the same `sides`.

    Each point keeps a linked list, with the first triangle that came to it for each pair of sides.
    """
    parent = np.arange(len(triangles), dtype=np.int32)
    first_at_point = np.full(point_count, -1, np.int32)
    next_at_corner = np.empty(triangles.shape, np.int32)
    for i in range(len(triangles)):
        for corner in range(3):
            vertex = triangles[i, corner]
            other = first_at_point[vertex]
            while other >= 0 and (sides[other, 0] != sides[i, 0] or sides[other, 1] != sides[i, 1]):
                its_corner = (triangles[other, 1] == vertex) + 2 * (triangles[other, 2] == vertex)
                other = next_at_corner[other, its_corner]
            if other < 0:
                next_at_corner[i, corner] = first_at_point[vertex]
                first_at_point[vertex] = i
            elif parent[other] != parent[i]:
                unite(parent, i, other)
    return number_components(parent)
