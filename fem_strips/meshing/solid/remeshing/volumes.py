"""Gives the regions back the volumes that smoothing has taken, by moving their borders a little.

Each region gets a pressure, and each node moves along the gradients of its regions' volumes, times
their pressures. Sums over the ranks are taken in whole numbers, so their order does not matter.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.quadrics import is_on_border
from fem_strips.meshing.solid.remeshing.link_condition import Neighbourhood
from fem_strips.meshing.solid.remeshing.smoothing import free_axes, move_node
from fem_strips.meshing.solid.remeshing.stars import (
    EditableMesh,
    Star,
    cell_of,
    list_star,
    measure_spokes,
    shortest_spoke,
    spoke_of,
)
from fem_strips.meshing.solid.vectors import (
    ZERO,
    Vector,
    cross,
    dot,
    entrywise,
    minus,
    plus,
    row,
    set_row,
    square,
    times,
)
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.failures import failing_together

# Volumes are counted in so many parts of a voxel.
PARTS_PER_VOXEL = 2**20
# The pressures are found by so many steps of Jacobi's method, with this damping.
JACOBI_STEPS = 12
JACOBI_DAMPING = 0.6
# A node moves by at most this fraction of its shortest edge.
MAX_PUSH = 0.15


class _Gradients(NamedTuple):
    """The nodes of a patch that can move its borders, with a row for each region at each of them.

    Attributes:
        nodes: The nodes.
        starts: Where each one's rows begin, and then their total.
        max_pushes: How far each may move.
        areas: The area of the borders that each moves.
        labels: The region of each row.
        gradients: The gradient of that region's volume by the node's position.
    """

    nodes: Ints
    starts: Ints
    max_pushes: Floats
    areas: Floats
    labels: Ints
    gradients: Floats


def restore_volumes(comm: Comm, meshes: list[EditableMesh], wanted: Floats) -> None:
    """Move the borders toward the `wanted` volume of each label, in voxels. Collective."""
    around = Neighbourhood.empty(max((len(mesh.x) for mesh in meshes), default=0))
    volumes = np.zeros(len(wanted), np.int64)
    stiffness = np.zeros(len(wanted), np.int64)
    all_gradients = []
    with failing_together(comm):
        for mesh in meshes:
            _add_volumes(mesh.x, mesh.cells, mesh.labels, volumes)
            all_gradients.append(_find_gradients(mesh, around.star, stiffness))
    lacking = wanted * PARTS_PER_VOXEL - allreduce(comm, volumes)
    stiffness = allreduce(comm, stiffness)
    rates = np.divide(JACOBI_DAMPING, stiffness, out=np.zeros(len(wanted)), where=stiffness > 0)

    pressures = np.zeros(len(wanted))
    for _ in range(JACOBI_STEPS):
        gains = np.zeros(len(wanted), np.int64)
        for gradients in all_gradients:
            _add_gains(gradients, pressures, gains)
        pressures += rates * (lacking - allreduce(comm, gains))
    for mesh, gradients in zip(meshes, all_gradients, strict=True):
        _push_nodes(mesh, gradients, pressures, around)


@exact_subroutine
def _in_parts(volume: float) -> int:
    return int(np.rint(volume * PARTS_PER_VOXEL))


@kernel
def _add_volumes(x: Floats, cells: Ints, labels: Ints, volumes: Ints) -> None:
    """Add the volume of each cell to that of its label, in whole parts of a voxel."""
    for cell, label in enumerate(labels):
        origin = row(x, cells[cell, 0])
        a = minus(row(x, cells[cell, 1]), origin)
        b = minus(row(x, cells[cell, 2]), origin)
        c = minus(row(x, cells[cell, 3]), origin)
        volumes[label] += _in_parts(dot(a, cross(b, c)) / 6)


@kernel
def _find_gradients(mesh: EditableMesh, star: Star, stiffness: Ints) -> _Gradients:
    """Find the gradients of the volumes at the border nodes that can move.

    Each region's `stiffness` is raised by the volume that it gains from a unit pressure of its own.
    """
    nodes = np.empty(len(mesh.x), np.int32)
    starts = np.zeros(len(mesh.x) + 1, np.int32)
    max_pushes = np.empty(len(mesh.x))
    areas = np.empty(len(mesh.x))
    labels = np.empty(mesh.cells.size, np.int32)
    gradients = np.empty((mesh.cells.size, 3))
    n = 0
    for node in range(len(mesh.x)):
        if mesh.is_on_seam[node] or not is_on_border(mesh.quadrics, node):
            continue
        count = list_star(mesh, node, star)
        measure_spokes(mesh.x, node, star, count)
        start = starts[n]
        stop = start + _sum_by_label(mesh, node, star, count, labels[start:], gradients[start:])
        area = 0.0
        for i in range(start, stop):
            area += np.sqrt(square(row(gradients, i))) / 2
        if area * PARTS_PER_VOXEL < 1:
            continue
        for i in range(start, stop):
            stiffness[labels[i]] += _in_parts(square(row(gradients, i)) / area)
        nodes[n] = node
        max_pushes[n] = MAX_PUSH * shortest_spoke(star, count)
        areas[n] = area
        n += 1
        starts[n] = stop
    return _Gradients(
        nodes[:n].copy(),
        starts[: n + 1].copy(),
        max_pushes[:n].copy(),
        areas[:n].copy(),
        labels[: starts[n]].copy(),
        gradients[: starts[n]].copy(),
    )


@exact_subroutine
def _sum_by_label(
    mesh: EditableMesh, node: int, star: Star, count: int, labels: Ints, gradients: Floats
) -> int:
    """List the labels in a measured star, with the gradients of their volumes. Return how many."""
    scale = times(-1 / 6, free_axes(mesh, node))
    listed = 0
    for n in range(count):
        label = mesh.labels[cell_of(star, n)]
        i = 0
        while i < listed and labels[i] != label:
            i += 1
        if i == listed:
            labels[i] = label
            set_row(gradients, i, ZERO)
            listed += 1
        a = spoke_of(star, n, 0)
        b = spoke_of(star, n, 1)
        c = spoke_of(star, n, 2)
        normal = cross(minus(b, a), minus(c, a))
        set_row(gradients, i, plus(row(gradients, i), entrywise(scale, normal)))
    return listed


@exact_subroutine
def _push(found: _Gradients, n: int, pressures: Floats) -> Vector:
    """Return the shift of node number n under these pressures."""
    push = ZERO
    for i in range(found.starts[n], found.starts[n + 1]):
        push = plus(push, times(pressures[found.labels[i]], row(found.gradients, i)))
    # The sum is divided by the node's area, or by more if it would else move too far.
    least_divisor = np.sqrt(square(push)) / found.max_pushes[n]
    return times(1 / max(found.areas[n], least_divisor), push)


@kernel
def _add_gains(found: _Gradients, pressures: Floats, gains: Ints) -> None:
    """Add the volume that each region would gain under these pressures, to first order."""
    for n in range(len(found.nodes)):
        push = _push(found, n, pressures)
        for i in range(found.starts[n], found.starts[n + 1]):
            gains[found.labels[i]] += _in_parts(dot(push, row(found.gradients, i)))


@kernel
def _push_nodes(
    mesh: EditableMesh, found: _Gradients, pressures: Floats, around: Neighbourhood
) -> None:
    """Move the nodes as far as their cells allow. Their planes go with them."""
    for n, node in enumerate(found.nodes):
        count = list_star(mesh, node, around.star)
        measure_spokes(mesh.x, node, around.star, count)
        move_node(mesh, node, _push(found, n, pressures), around, count, mesh.sizes[node])
