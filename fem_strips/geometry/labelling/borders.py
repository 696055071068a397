"""A rank's part of the borders between regions: lines in the plane, and triangles in space."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.labelling.mesh_network import MeshNetwork
from fem_strips.geometry.regions.table import Measures
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.kernels import kernel
from fem_strips.runtime.ranks import Ranks


class Borders(NamedTuple):
    """With those at walls and at missing data, which have the label 0, they close every region."""

    points: Floats
    elements: Ints
    sides: Ints  # (n, 2) labels, the lesser first. The second is on the left, or along the normal.
    is_sample: Bools  # About one element in each cell.
    shared: Ints  # The points that other ranks may have too,
    keys: Ints  # and the rows by which those know them.

    def normals(self, which: Bools | slice = slice(None)) -> Floats:
        """As long as the elements are large."""
        first, *others = self.points[self.elements[which].T]
        if len(others) == 1:
            to_the_left: Floats = (others[0] - first)[:, ::-1] * [-1, 1]
            return to_the_left
        return np.cross(others[0] - first, others[1] - first) / 2

    def measures(self, ranks: Ranks, count: int, origin: Floats) -> Measures:
        """Of the labels 1 to `count`, by the divergence theorem. Collective."""
        d = len(origin)
        sums = _cone_sums(self.points, self.elements, self.sides, count, np.array(origin))
        volume, surface, *moments = ranks.summed(sums[1:]).T
        centre = np.column_stack(moments[:d]) / (
            (d + 1) * np.where(volume, volume, np.nan)[:, None]
        )
        return Measures(volume / (d * (d - 1)), surface / (d - 1), origin + centre)

    def selected(self, kept: Bools) -> "Borders":
        """Those elements alone, and their points."""
        elements, is_used = self.elements[kept], np.zeros(len(self.points), bool)
        is_used[elements] = True
        number, stays = is_used.cumsum(dtype=np.int32) - 1, is_used[self.shared]
        own = self.points[is_used], number[elements], self.sides[kept], self.is_sample[kept]
        return Borders(*own, number[self.shared[stays]], self.keys[stays])

    def numbered(self, ranks: Ranks) -> tuple[Floats, Ints]:
        """The points that count on this rank, and each point's place among all. Collective."""
        if ranks.size == 1:
            return self.points, np.arange(len(self.points))
        copies, is_own = ranks.copies(self.keys), np.ones(len(self.points), bool)
        first = copies.combined(np.full(len(self.keys), ranks.rank), np.minimum)
        is_own[self.shared] = first == ranks.rank
        number = (ranks.starts(int(is_own.sum()))[ranks.rank] + is_own.cumsum() - 1) * is_own
        number[self.shared] = copies.combined(number[self.shared], np.add)
        return self.points[is_own], number


def facet_borders(network: MeshNetwork, labels: Ints, beyond: Ints) -> Borders:
    """Along the facets, from the cells' `labels` and those `beyond` each facet."""
    cell, facet = np.nonzero(labels[:, None] > beyond)
    corners, sides = network.corners[cell], np.column_stack([beyond[cell, facet], labels[cell]])
    rings = np.take_along_axis(corners, np.array(network.shape.facets)[facet], axis=1)
    face_outward = network.are_mirrored(corners) == (network.shape.dimension == 2)
    rings[face_outward] = rings[face_outward, ::-1]
    is_sample = np.ones(len(rings), bool)
    if rings.shape[1] == 4:
        rings, sides = rings[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), sides.repeat(2, axis=0)
        is_sample = np.arange(len(rings)) % 2 == 0
    shared = network.shared
    on_all_nodes = Borders(network.x, rings, sides, is_sample, shared, network.ids[shared, None])
    return on_all_nodes.selected(np.ones(len(rings), bool))


@kernel
def _cone_sums(points: Floats, elements: Ints, sides: Ints, count: int, origin: Floats) -> Floats:
    """For each label, multiples of the volume, surface and moments of its elements' cones."""
    sums, x, d = np.zeros((count + 1, 5)), np.zeros((3, 3)), len(origin)
    for i in range(len(elements)):
        behind, ahead = sides[i, 0], sides[i, 1]
        if behind == ahead:
            continue
        for a in range(d):
            for k in range(d):
                x[a, k] = points[elements[i, a], k] - origin[k]
        ux, uy, uz = x[1, 0] - x[0, 0], x[1, 1] - x[0, 1], x[1, 2] - x[0, 2]
        vx, vy, vz = x[2, 0] - x[0, 0], x[2, 1] - x[0, 1], x[2, 2] - x[0, 2]
        nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        if d == 2:
            nx, ny, nz = -uy, ux, 0.0
        cone, size = nx * x[0, 0] + ny * x[0, 1] + nz * x[0, 2], np.sqrt(nx**2 + ny**2 + nz**2)
        for label, signed in (behind, cone), (ahead, -cone):
            sums[label, 0] += signed
            sums[label, 1] += size
            for k in range(3):
                sums[label, 2 + k] += signed * (x[0, k] + x[1, k] + x[2, k])
    return sums
