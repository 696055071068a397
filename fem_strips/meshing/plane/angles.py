"""The repair of the few narrow angles that gmsh leaves where the size of the cells changes fast.

First the free nodes of each narrow triangle move to where the least angle round them is widest. A
triangle that is still narrow is then replaced, together with some neighbours, by a fan round a new
node. Both steps try a fixed set of positions. Throughout, `z` holds the nodes as complex numbers.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.meshing.plane.outline import as_complex
from fem_strips.meshing.plane.triangles import Triangles, sides_of, unpaired
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

# A triangle with a smaller angle is narrow.
MIN_ANGLE = np.radians(22)
MAX_ROUNDS = 3
# The shifts that a node tries, as fractions of the distance to its nearest neighbour: none, and
# three lengths in each of twelve directions.
TRIAL_SHIFTS = np.append(0, np.outer([0.1, 0.25, 0.5], np.exp(2j * np.pi * np.arange(12) / 12)))


class _Fan(NamedTuple):
    """Triangles round a new node, which replace some old ones."""

    cavity: list[int]  # The old cells. The narrow one comes first.
    perimeter: Ints  # The (n, 2) sides round those, each of which gets a new triangle.
    centre: complex  # The position of the new node.


def widen_narrow_angles(triangles: Triangles, fixed_edges: Ints) -> Triangles:
    """Improve the narrow triangles, as far as a few rounds can.

    The (n, 2) `fixed_edges` and their nodes stay as they are. They must separate all cells with
    different labels. Narrow cells with the label 0 are left alone.
    """
    points, cells, labels = triangles
    z = as_complex(points)  # The nodes, as x + iy.
    fixed_keys = _key_set(fixed_edges)
    narrow = np.flatnonzero(_are_narrow(z, cells) & (labels > 0))
    for _ in range(MAX_ROUNDS):
        if len(narrow) == 0:
            break
        cells_at_node = _cells_at_nodes(cells)
        free_nodes = np.setdiff1d(cells[narrow], fixed_edges)
        for node in free_nodes:
            star = cells[cells_at_node[[node]].indices]
            _move_node(z, node, star)
        affected = np.union1d(narrow, cells_at_node[free_nodes].indices)
        narrow = affected[_are_narrow(z, cells[affected])]

        fans = _disjoint_fans(z, cells, narrow, cells_at_node, fixed_keys)
        cells, parents = _insert_fans(cells, fans, node_count=len(z))
        z = np.append(z, [fan.centre for fan in fans])
        labels = labels[parents]
        affected = np.flatnonzero(np.isin(parents, affected))
        narrow = affected[_are_narrow(z, cells[affected])]
    return Triangles(np.column_stack([z.real, z.imag]), cells, labels)


def _cells_at_nodes(cells: Ints) -> csr_array:
    """Make the sparse matrix whose row for a node has an entry for each cell round that node."""
    cell_at_corner = np.arange(cells.size) // 3
    return csr_array((np.ones(cells.size, bool), (cells.ravel(), cell_at_corner)))


def _move_node(z: Array, node: int, star: Ints) -> None:
    """Move a node in place, to widen the least angle of the (n, 3) cells round it, its `star`.

    `z` has the positions of all nodes, as x + iy.
    """
    corners = z[star]
    is_node = star == node
    nearest_distance = np.abs(corners[~is_node] - z[node]).min()
    shifts = TRIAL_SHIFTS * nearest_distance
    trial_stars = corners + shifts[:, None, None] * is_node
    least_angles = _least_angles(trial_stars).min(axis=1)
    z[node] += shifts[least_angles.argmax()]


def _disjoint_fans(
    z: Array, cells: Ints, narrow: Ints, cells_at_node: csr_array, fixed_keys: set[int]
) -> list[_Fan]:
    """Find a fan of triangles round a new node, to replace each `narrow` cell and some neighbours.

    A cell that touches those which an earlier fan replaces gets none.

    Args:
        z: The positions of the nodes, as x + iy.
        cells: The (m, 3) nodes of all triangles.
        narrow: The indices of the cells to replace.
        cells_at_node: Its row for a node has an entry for each cell round that node.
        fixed_keys: The `pair_keys` of the edges that must stay.
    """
    is_replaced = np.zeros(len(cells), bool)
    fans = []
    for cell in narrow:
        touching, shared_nodes = np.unique(cells_at_node[cells[cell]].indices, return_counts=True)
        if is_replaced[touching].any():
            continue
        free_sides = _key_set(sides_of(cells[cell])) - fixed_keys
        neighbours = [
            other
            for other in touching[shared_nodes == 2]
            if free_sides & _key_set(sides_of(cells[other]))
        ]
        fan = _best_fan(z, cells, cell, neighbours)
        if fan is not None:
            is_replaced[fan.cavity] = True
            fans.append(fan)
    return fans


def _best_fan(z: Array, cells: Ints, cell: int, neighbours: list[int]) -> _Fan | None:
    """Find the fan with the widest least angle that replaces a cell and some of its `neighbours`.

    A fan is a ring of triangles round a new node, and the cells that it replaces are its cavity.
    `z` has the positions of the nodes, as x + iy.

    Returns:
        That fan, or None if its least angle is no wider than the cell's.
    """
    best_angle = float(_least_angles(z[cells[cell]]))
    best_fan = None
    for cavity in _cavities(cell, neighbours):
        perimeter = unpaired(sides_of(cells[cavity]))
        surrounds_a_node = len(perimeter) != len(cavity) + 2
        if surrounds_a_node:
            continue
        # Try centres near the apex of the equilateral triangle on each side of the cavity.
        start, stop = z[perimeter.T]
        apexes = start + (stop - start) * np.exp(1j * np.pi / 3)
        centres = (apexes + np.outer(2 * TRIAL_SHIFTS, stop - start)).ravel()
        trial_fans = np.stack(np.broadcast_arrays(start, stop, centres[:, None]), axis=2)
        angles = _least_angles(trial_fans).min(axis=1)
        if angles.max() > best_angle:
            best_angle = float(angles.max())
            best_fan = _Fan(cavity, perimeter, centres[angles.argmax()])
    return best_fan


def _cavities(cell: int, neighbours: list[int]) -> Iterator[list[int]]:
    """Yield the cell together with each choice of one, two or three of its neighbours."""
    for count in (1, 2, 3):
        for chosen in combinations(neighbours, count):
            yield [cell, *chosen]


def _insert_fans(cells: Ints, fans: list[_Fan], node_count: int) -> tuple[Ints, Ints]:
    """Replace each fan's cavity with its triangles. The centres are numbered from `node_count`.

    Returns:
        The new cells, and for each the old cell that it is or that it stands in for.
    """
    is_kept = np.ones(len(cells), bool)
    for fan in fans:
        is_kept[fan.cavity] = False
    new_cells = [cells[is_kept]]
    parents = [np.flatnonzero(is_kept)]
    for centre_node, fan in enumerate(fans, start=node_count):
        new_cells.append(np.insert(fan.perimeter, 2, centre_node, axis=1))
        parents.append(np.full(len(fan.perimeter), fan.cavity[0]))
    return np.concatenate(new_cells), np.concatenate(parents)


def _key_set(edges: Ints) -> set[int]:
    """Return an integer for each of the (n, 2) edges, which does not depend on its direction."""
    return set(pair_keys(edges).tolist())


def _are_narrow(z: Array, cells: Ints) -> Bools:
    """Mark the cells with an angle below `MIN_ANGLE`. `z` has the nodes' positions, as x + iy."""
    are_narrow: Bools = _least_angles(z[cells]) < MIN_ANGLE
    return are_narrow


def _least_angles(corners: Array) -> Floats:
    """Return the least angle of each triangle with these (..., 3) complex corners.

    It is negative for a triangle that runs clockwise, so that no trial is chosen which inverts one.
    """
    to_next = np.roll(corners, -1, axis=-1) - corners
    to_previous = np.roll(corners, 1, axis=-1) - corners
    angles: Floats = np.angle(to_previous * to_next.conj()).min(axis=-1)
    return angles
