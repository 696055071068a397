"""A rank's part of the borders between regions: lines in the plane, and triangles in space."""

from typing import NamedTuple

import numpy as np

from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.table import Measures
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import point
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import global_numbering

type Vector = tuple[float, float, float]


class Borders(NamedTuple):
    """With those at walls and at missing data, which have the label 0, they close every region."""

    points: Floats
    elements: Ints
    sides: Ints  # (n, 2) labels, the lesser first. The second is on the left, or along the normal.
    is_sample: Bools  # About one element in each cell.
    shared: Ints  # The points that other ranks may have too,
    keys: Ints  # and the rows by which those know them.

    def midpoints_and_normals(self, which: Ints) -> tuple[Floats, Floats]:
        """Of these elements. The normals are as long as the elements are large."""
        midpoints, normals = np.empty((2, len(which), self.points.shape[1]))
        _facing(self.points, self.elements, which, midpoints, normals)
        return midpoints, normals

    def volumes(self, comm: Comm, count: int) -> Floats:
        """The first of the `measures` alone. Collective."""
        cones: Floats = allreduce(comm, _volumes(self.points, self.elements, self.sides, count)[1:])
        return cones / int(self.points.shape[1])

    def measures(self, comm: Comm, count: int, origin: Floats) -> Measures:
        """Of the labels 1 to `count`, by the divergence theorem. Collective."""
        d = len(origin)
        sums = _cone_sums(self.points - origin, self.elements, self.sides, count)
        volume, surface, *moments = allreduce(comm, sums[1:]).T
        centre = np.column_stack(moments[:d]) / np.where(volume, (d + 1) * volume, np.nan)[:, None]
        return Measures(volume / d, surface, origin + centre)

    def selected(self, kept: Bools) -> "Borders":
        """Those elements alone, and their points."""
        rows, is_used = np.flatnonzero(kept), np.zeros(len(self.points), bool)
        elements = self.elements.take(rows, axis=0)
        is_used[elements] = True
        number, stays = is_used.cumsum(dtype=np.int32) - 1, is_used[self.shared]
        points, sides = self.points.compress(is_used, axis=0), self.sides.take(rows, axis=0)
        marks = self.is_sample[rows], number[self.shared[stays]], self.keys[stays]
        return Borders(points, number.take(elements), sides, *marks)

    def numbered(self, comm: Comm) -> tuple[Floats, Ints]:
        """The points that count on this rank, and each point's place among all. Collective."""
        if comm.size == 1:
            return self.points, np.arange(len(self.points))
        number, starts = global_numbering(comm, len(self.points), self.shared, self.keys)
        return self.points[number >= starts[comm.rank]], number


def facet_borders(network: MeshGraph, labels: Ints, beyond: Ints) -> Borders:
    """Along the facets, from the cells' `labels` and those `beyond` each facet."""
    cell, facet = np.nonzero(labels[:, None] > beyond)
    corners, sides = network.corners[cell], np.column_stack([beyond[cell, facet], labels[cell]])
    rings = np.take_along_axis(corners, np.array(network.shape.facets)[facet], axis=1)
    sides = sides.astype(np.int32)
    face_outward = network.are_mirrored(corners) == (network.shape.dimension == 2)
    rings[face_outward] = rings[face_outward, ::-1]
    is_sample = np.ones(len(rings), bool)
    if rings.shape[1] == 4:
        rings, sides = rings[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), sides.repeat(2, axis=0)
        is_sample = np.arange(len(rings)) % 2 == 0
    shared = network.shared
    on_all_nodes = Borders(network.x, rings, sides, is_sample, shared, network.ids[shared, None])
    return on_all_nodes.selected(np.ones(len(rings), bool))


@inline
def _element(points: Floats, elements: Ints, i: int) -> tuple[Vector, Vector]:
    """The sum of its points, and its normal."""
    (ax, ay, az), (bx, by, bz) = point(points, elements[i, 0]), point(points, elements[i, 1])
    ux, uy, uz = bx - ax, by - ay, bz - az
    if elements.shape[1] == 2:
        return (ax + bx, ay + by, 0.0), (-uy, ux, 0.0)
    cx, cy, cz = point(points, elements[i, 2])
    vx, vy, vz = (cx - ax) / 2, (cy - ay) / 2, (cz - az) / 2
    normal = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
    return (ax + bx + cx, ay + by + cy, az + bz + cz), normal


@inline
def _cone(points: Floats, first: int, normal: Vector) -> float:
    """d times the volume between the origin and an element."""
    x, y, z = point(points, first)
    return x * normal[0] + y * normal[1] + z * normal[2]


@kernel
def _facing(
    points: Floats, elements: Ints, which: Ints, midpoints: Floats, normals: Floats
) -> None:
    for row, i in enumerate(which):
        total, normal = _element(points, elements, i)
        for k in range(points.shape[1]):
            midpoints[row, k], normals[row, k] = total[k] / points.shape[1], normal[k]


@kernel
def _volumes(points: Floats, elements: Ints, sides: Ints, count: int) -> Floats:
    sums = np.zeros(count + 1)
    for i in range(len(elements)):
        cone = _cone(points, elements[i, 0], _element(points, elements, i)[1])
        sums[sides[i, 0]] += cone
        sums[sides[i, 1]] -= cone
    return sums


@kernel
def _cone_sums(points: Floats, elements: Ints, sides: Ints, count: int) -> Floats:
    """For each label: its cones, its surface, and the cones times the sums of their points."""
    sums = np.zeros((count + 1, 5))
    for i in range(len(elements)):
        if sides[i, 0] != sides[i, 1]:
            (x, y, z), normal = _element(points, elements, i)
            cone = _cone(points, elements[i, 0], normal)
            size = np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2)
            for side in range(2):
                label, signed = sides[i, side], (1 - 2 * side) * cone
                sums[label, 0] += signed
                sums[label, 1] += size
                sums[label, 2] += signed * x
                sums[label, 3] += signed * y
                sums[label, 4] += signed * z
    return sums
