"""Open the few narrow angles that gmsh leaves where the size of the cells changes fast."""

from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.runtime.arrays import Floats, Ints

NARROW = np.radians(22)
ROUNDS = 3
SIDES = [[0, 1], [1, 2], [2, 0]]
# The places that a node tries, as shares of the way to its nearest neighbour.
TRIALS = np.append(0, np.outer([0.1, 0.25, 0.5], np.exp(2j * np.pi * np.arange(12) / 12)))


def widened(points: Floats, cells: Ints, labels: Ints, fixed: Ints) -> tuple[Floats, Ints, Ints]:
    """The `fixed` edges stay, and so do cells with the label 0. All must run anticlockwise."""
    z, keys = points @ [1, 1j], set(pair_keys(fixed).tolist())
    narrow = np.flatnonzero((_least_angles(z[cells]) < NARROW) & (labels > 0))
    for _ in range(ROUNDS):
        if len(narrow) == 0:
            break
        around = csr_array((np.ones(cells.size, bool), (cells.ravel(), np.arange(cells.size) // 3)))
        nodes = np.setdiff1d(cells[narrow], fixed)
        for node in nodes:
            _move(z, node, cells[around[[node]].indices])
        near, is_gone = np.union1d(narrow, around[nodes].indices), np.zeros(len(cells), bool)
        added, places, parents = [cells], [z], [np.arange(len(cells))]
        for cell in near[_least_angles(z[cells[near]]) < NARROW]:
            others, shared = np.unique(around[cells[cell]].indices, return_counts=True)
            if not is_gone[others].any() and (
                fan := _fan(z, cells, cell, others[shared == 2], keys)
            ):
                cavity, ring, place = fan
                is_gone[cavity] = True
                added.append(np.insert(ring, 2, len(z) + len(places) - 1, axis=1))
                places.append(np.array([place]))
                parents.append(np.full(len(ring), cell))
        parent = np.concatenate(parents)
        stays = np.append(~is_gone, np.ones(len(parent) - len(cells), bool))
        z, cells, parent = np.concatenate(places), np.concatenate(added)[stays], parent[stays]
        labels, near = labels[parent], np.flatnonzero(np.isin(parent, near))
        narrow = near[_least_angles(z[cells[near]]) < NARROW]
    return np.column_stack([z.real, z.imag]), cells, labels


def _move(z: Floats, node: int, star: Ints) -> None:
    """To where the least angle of the cells round it is widest."""
    corners, moves = z[star], star == node
    shifts = TRIALS * np.abs(corners[~moves] - z[node]).min()
    z[node] += shifts[_least_angles(corners + shifts[:, None, None] * moves).min(axis=1).argmax()]


def _fan(
    z: Floats, cells: Ints, cell: int, neighbours: Ints, fixed: set[int]
) -> tuple[list[int], Ints, complex] | None:
    """The cell and some neighbours, the ring round them, and a new node that improves on them."""
    own = set(pair_keys(cells[cell, SIDES]).tolist()) - fixed
    free = [each for each in neighbours if own & set(pair_keys(cells[each, SIDES]).tolist())]
    best, found = float(_least_angles(z[cells[cell]])), None
    for cavity in ([cell, *some] for k in (1, 2, 3) for some in combinations(free, k)):
        sides = cells[cavity][:, SIDES].reshape(-1, 2)
        _, first, copies = np.unique(pair_keys(sides), return_index=True, return_counts=True)
        ring = sides[first[copies == 1]]
        if len(ring) != len(cavity) + 2:  # They surround a node.
            continue
        start, stop = z[ring.T]
        apexes = start + (stop - start) * np.exp(1j * np.pi / 3)
        places = (apexes + np.outer(2 * TRIALS, stop - start)).ravel()
        fans = np.stack(np.broadcast_arrays(start, stop, places[:, None]), axis=2)
        angles = _least_angles(fans).min(axis=1)
        if angles.max() > best:
            best, found = float(angles.max()), (cavity, ring, places[angles.argmax()])
    return found


def _least_angles(corners: Floats) -> Floats:
    """Of (..., 3) complex corners. They are negative for a triangle that runs clockwise."""
    ahead, behind = (np.roll(corners, k, axis=-1) - corners for k in (-1, 1))
    angles: Floats = np.angle(behind * ahead.conj()).min(axis=-1)
    return angles
