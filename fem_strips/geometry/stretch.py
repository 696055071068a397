"""The shapes of stretched cells, and the map back from a mesh whose cells were made even.

A field on stretched cells is searched on a copy of its mesh, whose nodes are moved until each cell
is about as wide as it is long. What is found there, in even coordinates, must be carried back to
the true ones. Arrays of `corners` have the shape (cells, corners of a cell, d), in Basix's order.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import SHAPES
from fem_strips.geometry.strips import TINY
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather, allreduce
from fem_strips.runtime.mpi.communicator import Comm

CANDIDATE_CELLS = {2: 12, 3: 32}  # By dimension: how many of the nearest cells may hold a point.
# An edge is independent of others if more than this fraction of its length lies outside their span.
INDEPENDENCE_TOLERANCE = 1e-7


def principal_widths(corners: Floats) -> Floats:
    """Return the (cells, d) widths of cells along their principal axes, the greatest first."""
    widths: Floats = np.linalg.svd(_box_sides(corners), compute_uv=False)
    return widths


def evening_matrices(corners: Floats, power: float) -> Floats:
    """Return the (cells, d, d) symmetric matrices that take the stretch out of each cell.

    They divide each principal width by its own `power`. At a power of 1, all widths become 1.
    """
    _, widths, axes = np.linalg.svd(_box_sides(corners))
    matrices: Floats = np.einsum("nai,na,naj->nij", axes, widths**-power, axes)
    return matrices


def _box_sides(corners: Floats) -> Floats:
    """Return the (cells, d, d) sides, as rows, of the box that each cell may be a part of."""
    _, corner_count, dimension = corners.shape
    start, end = np.transpose(SHAPES[dimension, corner_count].edges)
    edges = corners[:, end] - corners[:, start]
    if corner_count == dimension + 1:
        return _shortest_independent_edges(edges)
    # The corners of an edge along axis k differ by 2^k.
    sides = [edges[:, end - start == 2**axis].mean(axis=1) for axis in range(dimension)]
    return np.stack(sides, axis=1)


def _shortest_independent_edges(edges: Floats) -> Floats:
    """Choose d edges of each cell: each time the shortest outside the span of those before."""
    cell_count, _, dimension = edges.shape
    cells = np.arange(cell_count)
    lengths = np.linalg.norm(edges, axis=2)
    residuals = edges.copy()  # What Gram and Schmidt's process leaves of them.
    chosen_edges = []
    for _ in range(dimension):
        residual_lengths = np.linalg.norm(residuals, axis=2)
        is_independent = residual_lengths > INDEPENDENCE_TOLERANCE * lengths
        chosen = np.where(is_independent, lengths, np.inf).argmin(axis=1)
        chosen_edges.append(edges[cells, chosen])
        direction = residuals[cells, chosen] / (residual_lengths[cells, chosen, None] + TINY)
        residuals -= np.einsum("nek,nk,nj->nej", residuals, direction, direction)
    return np.stack(chosen_edges, axis=1)


class MappedElements(NamedTuple):
    """Oriented points, such as strips, after their return to the true coordinates."""

    points: Floats
    normals: Floats  # Of unit length.
    width_factors: Floats  # A true length along the normal, for each even length of 1.


class Stretch(NamedTuple):
    """A rank's cells, with the true coordinates of their nodes and the even ones."""

    comm: Comm
    true: Floats  # (nodes, d)
    even: Floats  # (nodes, d)
    cells: Ints  # The nodes of each, in Basix's order.

    def to_true_points(self, points: Floats) -> tuple[Floats, Floats]:
        """Map points from the even coordinates to the true ones. Collective.

        Args:
            points: (n, d) points, the same on all ranks.

        Returns:
            The true points, and the (n, d, d) Jacobians. A small even step `v` becomes `v @ J`.
        """
        insets, maps = self._map_by_best_cells(points)
        best_rank = allgather(self.comm, insets[None]).argmax(axis=0)
        is_best_here = best_rank == self.comm.rank
        maps = allreduce(self.comm, maps * is_best_here[:, None, None])
        return maps[:, 0], maps[:, 1:]

    def to_true_elements(self, points: Floats, normals: Floats) -> MappedElements:
        """Map (n, d) points and their unit normals to the true coordinates. Collective.

        All ranks must give the same points.
        """
        true_points, jacobians = self.to_true_points(points)
        true_normals = np.linalg.solve(jacobians, normals[:, :, None])[:, :, 0]
        norms = np.linalg.norm(true_normals, axis=1)
        return MappedElements(true_points, true_normals / norms[:, None], 1 / norms)

    def _map_by_best_cells(self, points: Floats) -> tuple[Floats, Floats]:
        """Apply `_map_by_cells`, for each point with the local cell that it lies furthest inside.

        On a rank without cells, the insets are −∞.
        """
        count, dimension = points.shape
        best_insets = np.full(count, -np.inf)
        best_maps = np.zeros((count, dimension + 1, dimension))
        if count == 0 or len(self.cells) == 0:
            return best_insets, best_maps

        from scipy.spatial import KDTree

        midpoints = KDTree(self.even[self.cells].mean(axis=1))
        candidate_count = min(CANDIDATE_CELLS[dimension], len(self.cells))
        _, candidates = midpoints.query(points, k=1 + np.arange(candidate_count))
        for cells in candidates.T:
            insets, maps = self._map_by_cells(points, cells)
            is_better = insets > best_insets
            best_insets[is_better] = insets[is_better]
            best_maps[is_better] = maps[is_better]
        return best_insets, best_maps

    def _map_by_cells(self, points: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """Map each point by the affine map that the edges at one corner of its cell define.

        That corner is the nearest, so that points on nodes and on edges stay there exactly.

        Returns:
            The insets, which say how far inside its cell each point lies in reference coordinates,
            and are negative outside. Then (n, d + 1, d) rows: the true point, and the Jacobian.
        """
        count, dimension = points.shape
        is_simplex = self.cells.shape[1] == dimension + 1
        nodes = self.cells[cells]
        corner = np.linalg.norm(self.even[nodes] - points[:, None], axis=2).argmin(axis=1)
        if is_simplex:
            adjacent_corners = (corner[:, None] + 1 + np.arange(dimension)) % (dimension + 1)
        else:
            adjacent_corners = corner[:, None] ^ (2 ** np.arange(dimension))
        origin = nodes[np.arange(count), corner]
        adjacent = np.take_along_axis(nodes, adjacent_corners, axis=1)

        to_reference = np.linalg.inv(self.even[adjacent] - self.even[origin, None])
        reference = np.einsum("ni,nij->nj", points - self.even[origin], to_reference)
        towards_far_side = reference.sum(axis=1) if is_simplex else reference.max(axis=1)
        insets = np.minimum(reference.min(axis=1), 1 - towards_far_side)

        true_edges = self.true[adjacent] - self.true[origin, None]
        true_points = self.true[origin] + np.einsum("nj,njk->nk", reference, true_edges)
        jacobians = to_reference @ true_edges
        return insets, np.concatenate([true_points[:, None], jacobians], axis=1)
