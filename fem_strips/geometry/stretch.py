"""The shapes of stretched cells, and the map between two placings of one mesh."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import SHAPES
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather, allreduce
from fem_strips.runtime.mpi.communicator import Comm

CANDIDATES = {2: 12, 3: 32}  # Cells that are tried for a point.


def legs_of(corners: Floats) -> Floats:
    """(cells, d, d): the edges of the box from which each cell may have been cut."""
    count, k, d = corners.shape
    first, second = np.transpose(SHAPES[d, k].edges)
    edges = corners[:, second] - corners[:, first]
    if k > d + 1:
        return np.stack([edges[:, second - first == 2**axis].mean(axis=1) for axis in range(d)], 1)
    # Each time the shortest edge that leaves the span of the earlier ones.
    legs, rest, length = [], edges.copy(), np.linalg.norm(edges, axis=2)
    for _ in range(d):
        new = np.linalg.norm(rest, axis=2)
        chosen = np.arange(count), np.where(new > 1e-7 * length, length, np.inf).argmin(axis=1)
        legs.append(edges[chosen])
        unit = rest[chosen] / (new[chosen][:, None] + 1e-300)
        rest -= np.einsum("nek,nk,nj->nej", rest, unit, unit)
    return np.stack(legs, axis=1)


def widths_of(corners: Floats) -> Floats:
    """(cells, d): along each cell's principal axes, the longest first."""
    widths: Floats = np.linalg.svd(legs_of(corners), compute_uv=False)
    return widths


def evening(corners: Floats, power: float) -> Floats:
    """(cells, d, d): the stretch, without a turn, that makes each a unit cell at a `power` of 1."""
    _, widths, axes = np.linalg.svd(legs_of(corners))
    stretch: Floats = np.einsum("nai,na,naj->nij", axes, widths**-power, axes)
    return stretch


class Stretch(NamedTuple):
    """A rank's cells, with their nodes in the true places and in the even ones."""

    comm: Comm
    true: Floats
    even: Floats
    cells: Ints

    def undone(self, points: Floats) -> tuple[Floats, Floats]:
        """The true places of even `points`, which all ranks have, and the Jacobians. Collective."""
        count, d = points.shape
        inset, found = np.full(count, -np.inf), np.zeros((count, d + 1, d))
        if count and len(self.cells):
            inset, found = self._best(points)
        insets = allgather(self.comm, inset[None])
        found = allreduce(
            self.comm, found * (insets.argmax(axis=0) == self.comm.rank)[:, None, None]
        )
        return found[:, 0], found[:, 1:]

    def _best(self, points: Floats) -> tuple[Floats, Floats]:
        """How far inside the best cell each lies, and its place and Jacobian by that cell."""
        from scipy.spatial import KDTree

        (count, d), k = points.shape, self.cells.shape[1]
        tree = KDTree(self.even[self.cells].mean(axis=1))
        candidates = tree.query(points, 1 + np.arange(min(CANDIDATES[d], len(self.cells))))[1]
        best, found, rows = np.full(count, -np.inf), np.zeros((count, d + 1, d)), np.arange(count)
        for cell in candidates.T:
            # From the nearest corner, so that points on nodes and on edges stay there exactly.
            nodes = self.cells[cell]
            corner = np.linalg.norm(self.even[nodes] - points[:, None], axis=2).argmin(axis=1)
            others = corner[:, None] ^ 2 ** np.arange(d)
            others = (corner[:, None] + 1 + np.arange(d)) % k if k == d + 1 else others
            origin, others = nodes[rows, corner], nodes[rows[:, None], others]
            inverse = np.linalg.inv(self.even[others] - self.even[origin, None])
            way, edges = points - self.even[origin], self.true[others] - self.true[origin, None]
            shares = np.einsum("ni,nij->nj", way, inverse)
            far = shares.sum(axis=1) if k == d + 1 else shares.max(axis=1)
            inset = np.minimum(shares.min(axis=1), 1 - far)
            place = self.true[origin] + np.einsum("nj,njk->nk", shares, edges)
            is_better = inset > best
            best[is_better] = inset[is_better]
            found[is_better] = np.concatenate([place[:, None], inverse @ edges], 1)[is_better]
        return best, found

    def facing(self, points: Floats, normals: Floats) -> tuple[Floats, Floats, Floats]:
        """Their true places and normals, and the factor for lengths along those. Collective."""
        places, jacobians = self.undone(points)
        normals = np.linalg.solve(jacobians, normals[:, :, None])[:, :, 0]
        norms = np.linalg.norm(normals, axis=1)
        return places, normals / norms[:, None], 1 / norms
