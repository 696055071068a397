"""Gives the regions back the volumes that flat facets cut off, by moving their borders a little."""

import numpy as np

from fem_strips.geometry.cell_shapes import signed_volumes
from fem_strips.geometry.edge_lists import sums_by
from fem_strips.meshing.solid.quality import MovingMesh
from fem_strips.meshing.solid.rasters import cross, difference
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.shared_items import SharedItems

ROUNDS, FURTHEST = 12, 0.12  # Of Jacobi's method; and that a node is moved, in cubes.


def volumes_of(mesh: MovingMesh, labels: Ints, count: int) -> Floats:
    """Of `count` labels from 0. Collective."""
    own = np.bincount(labels, signed_volumes(mesh.x, mesh.cells), count)
    volumes: Floats = allreduce(mesh.network.comm, own.astype(float))
    return volumes


def restoring_shifts(
    mesh: MovingMesh, labels: Ints, on_borders: Bools, wanted: Floats, cube: float
) -> Floats:
    """Each region pushes its nodes along the gradient of its volume. Collective."""
    network, comm, count = mesh.network, mesh.network.comm, len(wanted)
    lacking = wanted - volumes_of(mesh, labels, count)
    nodes, regions, slopes = _slopes(
        mesh.x, mesh.cells, labels, *mesh.stars, np.flatnonzero(on_borders)
    )
    slopes *= mesh.is_free[nodes]
    # These are this rank's parts of the gradients, and so must be summed before they are squared.
    is_shared, whole = network.is_shared[nodes], slopes.copy()
    copies = SharedItems(comm, np.column_stack([network.ids[nodes], regions])[is_shared])
    whole[is_shared] = copies.reduce(slopes[is_shared], np.add)

    def gains(shifts: Floats) -> Floats:
        own = np.bincount(regions, np.einsum("nk,nk->n", slopes, shifts), count)
        total: Floats = allreduce(comm, own.astype(float))
        return total

    stiffness, pressures, shifts = gains(whole), np.zeros(count), np.zeros(mesh.x.shape)
    rates = np.divide(0.6, stiffness, out=np.zeros(count), where=stiffness > 1e-9 * cube**4)
    for _ in range(ROUNDS):
        pressures += rates * (lacking - gains(shifts[nodes]))
        shifts = sums_by(nodes, pressures[regions, None] * slopes, len(shifts)).astype(float)
        network.reduce_copies(shifts, np.add)
        shifts /= np.sqrt(np.einsum("nk,nk->n", shifts, shifts) / (FURTHEST * cube) ** 2).clip(1)[
            :, None
        ]
    # Rounded, so that the order in which the ranks' parts were summed does not show.
    rounded: Floats = np.rint(shifts * (2**16 / cube)) * (cube / 2**16)
    return rounded


@kernel
def _slopes(
    x: Floats, cells: Ints, labels: Ints, starts: Ints, around: Ints, nodes: Ints
) -> tuple[Ints, Ints, Floats]:
    """A row for each region at each of these nodes, with the gradient of its volume there."""
    rows, slopes, n = np.empty((3 * len(nodes), 2), np.int64), np.zeros((3 * len(nodes), 3)), 0
    for node in nodes:
        first = n
        for cell in around[starts[node] : starts[node + 1]]:
            row, k = first, 0
            while row < n and rows[row, 1] != labels[cell]:
                row += 1
            if row == len(rows):
                rows, slopes = np.concatenate((rows, rows)), np.concatenate((slopes, 0 * slopes))
            rows[row, 0], rows[row, 1], n = node, labels[cell], max(n, row + 1)
            while cells[cell, k] != node:
                k += 1
            a, b, c = cells[cell, k ^ 1], cells[cell, k ^ 2], cells[cell, k ^ 3]
            normal = cross(difference(x, c, a), difference(x, b, a))
            for axis in range(3):
                slopes[row, axis] += normal[axis] / 6
    return rows[:n, 0].copy(), rows[:n, 1].copy(), slopes[:n]
