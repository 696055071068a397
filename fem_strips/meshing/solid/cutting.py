"""Makes a lattice follow the borders: near nodes are snapped to them, and other edges are split.

It goes on from Labelle and Shewchuk, "Isosurface stuffing", to any number of regions.
"""

import numpy as np

from fem_strips.meshing.solid.quality import MovingMesh
from fem_strips.meshing.solid.voxels import Voxels
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.failures import failing_together

# A node is snapped over these shares of an edge along an axis, and of a slanted one.
LONG, SHORT = 0.25, 0.35
LEAST_ANGLE = 8.0  # That snapping may leave.
ON_BORDER = -1  # In place of a label.
MOST_PARTS = 16  # Of a cell.


def cut(lattice: MeshGraph, voxels: Voxels) -> tuple[MeshGraph, Ints, Bools]:
    """The mesh, the labels of its cells, and which of its nodes lie on borders. Collective."""
    x, comm = lattice.x, lattice.comm
    with failing_together(
        comm,
    ):
        labels = voxels.labels_at(x)
        links = lattice.edges_between(labels)
        shares, ways = voxels.crossings(x, labels, links), lattice.edge_vectors(links)
        is_long = np.count_nonzero(ways, axis=1) == 1
        margins = np.where(is_long, LONG, SHORT)
    labels[_snapped(lattice, links, shares, margins)] = ON_BORDER

    with failing_together(
        comm,
    ):
        stays = (labels[links.T] != ON_BORDER).all(axis=0)
        shares = shares.clip(margins, 1 - margins)[stays, None]
        links, ids = links[stays], lattice.ids[links[stays]].sum(axis=1) // 2
        # Neighbours split their common facet alike, since all go by one order of the edges.
        turns = np.lexsort([ids, ~is_long[stays]]).argsort()
        starts = np.searchsorted(links[:, 0], np.arange(len(x) + 1))
        cells = _split(lattice.corners, labels, starts, links[:, 1].copy(), turns)
        labels = np.append(labels, np.full(len(links), ON_BORDER, np.int32))
        x = np.concatenate([x, x[links[:, 0]] + shares * ways[stays]])
        of_cells = np.maximum.reduce([labels.take(column) for column in cells.T])
        between = np.flatnonzero(of_cells == ON_BORDER)
        of_cells[between] = voxels.labels_at(x[cells[between]].mean(axis=1))
        ids, is_shared = (
            np.append(lattice.ids, ids),
            np.append(lattice.is_shared, lattice.are_shared(links)),
        )
        network = MeshGraph(
            comm, x, cells, ids, is_shared, lattice.boundary_facet_masks, lattice.box
        )
    return network, of_cells, labels == ON_BORDER


def _snapped(lattice: MeshGraph, links: Ints, shares: Floats, margins: Floats) -> Bools:
    """Move each node to the nearest crossing within the `margins` that keeps it on its walls."""
    mesh, (nodes, others) = MovingMesh(lattice), np.concatenate([links, links[:, ::-1]]).T
    shares = np.append(shares, 1 - shares)
    near = np.flatnonzero(shares < np.tile(margins, 2))
    nodes, others = nodes[near], others[near]
    shifts = shares[near, None] * (lattice.x[others] - lattice.x[nodes])
    is_best = (mesh.is_free[nodes] | (shifts == 0)).all(axis=1)
    for merit in np.linalg.norm(shifts, axis=1).astype(np.float32), lattice.ids[others]:
        least = np.full(len(lattice.x), 2**62, merit.dtype)
        np.minimum.at(least, nodes[is_best], merit[is_best])
        lattice.reduce_copies(least, np.minimum)
        is_best &= merit == least[nodes]
    chosen = np.full(lattice.x.shape, -np.inf)
    chosen[nodes[is_best]] = shifts[is_best]
    lattice.reduce_copies(chosen, np.maximum)
    return mesh.move(np.nan_to_num(chosen, neginf=0), LEAST_ANGLE)


@kernel
def _split(cells: Ints, labels: Ints, starts: Ints, ends: Ints, turns: Ints) -> Ints:
    """At the node that each link has got. The links of a node are from `starts` to the next's."""
    made, n = np.empty((len(cells) + 8 * len(ends) + MOST_PARTS, 4), np.int32), 0
    cuts = np.empty((6, 4), np.int64)
    for cell in cells:
        if n + MOST_PARTS > len(made):
            made = np.concatenate((made, made[: len(made) // 4 + MOST_PARTS]))
        count, first = 0, n
        for i in range(4):
            made[n, i] = cell[i]
            for j in range(i):
                a, b = min(cell[i], cell[j]), max(cell[i], cell[j])
                if labels[a] != labels[b] and min(labels[a], labels[b]) != ON_BORDER:
                    link = starts[a]
                    while ends[link] != b:
                        link += 1
                    cuts[count, 0], cuts[count, 1] = turns[link], len(labels) + link
                    cuts[count, 2], cuts[count, 3] = a, b
                    count += 1
        n += 1
        for _ in range(count):
            k = 0
            for other in range(count):
                k = other if cuts[other, 0] < cuts[k, 0] else k
            cuts[k, 0], middle, a, b = len(turns), cuts[k, 1], cuts[k, 2], cuts[k, 3]
            for part in range(first, n):
                has = 0
                for i in range(4):
                    has += made[part, i] == a or made[part, i] == b
                if has == 2:
                    for i in range(4):
                        node = made[part, i]
                        made[n, i] = middle if node == a else node
                        made[part, i] = middle if node == b else node
                    n += 1
    return made[:n]
