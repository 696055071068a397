"""The uniform subdivision of a reference cell into small cells of its own shape.

Squares and cubes are divided like a grid, and triangles and tetrahedra by Freudenthal's
subdivision. The points have whole-number weights, so cells that have a point in common can tell so
exactly, also on different ranks.
"""

from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import Shape
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import grid_cell_nodes


class Division(NamedTuple):
    """The points and the small cells into which a cell is divided.

    Attributes:
        weights: For each point, a whole-number weight for each corner of the whole cell. All rows
            have the same sum. The first points are the corners themselves.
        cells: The points of each small cell.
        on_facets: For each facet of each small cell, `1 << k` if it lies on facet k of the whole
            cell, and otherwise 0.
    """

    weights: Ints
    cells: Ints
    on_facets: Ints

    def points(self, corners: Floats) -> Floats:
        """Return the coordinates of the points, in a cell whose corners have these coordinates."""
        total_weight = self.weights[0, 0]
        points: Floats = self.weights @ corners / total_weight
        return points

    @property
    def middle(self) -> int:
        """The small cell nearest to the midpoint, where all corners have the same weight."""
        cell_weights = self.weights[self.cells].sum(axis=1)
        return int(cell_weights.var(axis=1).argmin())

    def ids(self, mesh: MeshGraph, cells: Ints | slice) -> Ints:
        """Return an id for each point of these cells, which is the same in any cell that has it."""
        return scrambled(mesh.ids[mesh.corners[cells]]) @ self.weights.T

    def are_shared(self, mesh: MeshGraph, cells: Ints | slice) -> Bools:
        """Tell for each point of these cells whether other ranks may have it too.

        That is so if all corners that have a weight in it are shared.
        """
        is_private_corner = ~mesh.is_shared[mesh.corners[cells]]
        is_private: Bools = is_private_corner @ (self.weights.T > 0)
        return ~is_private


@cache
def division_of(shape: Shape, intervals: int) -> Division:
    """Divide a cell of this `shape`, so that each of its edges has this many `intervals`."""
    # Both kinds of cell start from a grid of small cubes, in whose points x runs fastest.
    dimension = shape.dimension
    grid_points = np.array(list(product(range(intervals + 1), repeat=dimension)))[:, ::-1]
    cubes = grid_cell_nodes(np.arange(len(grid_points)).reshape((intervals + 1,) * dimension))
    if shape.corners == dimension + 1:
        weights, cells = _freudenthal_simplices(grid_points, cubes, intervals)
    else:
        weights = _multilinear_weights(grid_points, intervals)
        cells = cubes
    weights, cells = _with_corners_first(weights, cells)
    return Division(weights, cells, _facet_bits(shape, weights, cells))


def _freudenthal_simplices(grid_points: Ints, cubes: Ints, intervals: int) -> tuple[Ints, Ints]:
    """Divide the simplex x ≥ y ≥ z of a grid.

    Returns:
        The barycentric weights of all grid points, of which some are negative outside the simplex,
        and the small simplices within it.
    """
    dimension = grid_points.shape[1]
    weights = -np.diff(grid_points, prepend=intervals, append=0)
    # A cube has a simplex for each path along its edges from its first corner to its last.
    corner_steps = 2 ** np.arange(dimension)
    paths = [np.cumsum([0, *steps]) for steps in permutations(corner_steps)]
    simplices = cubes[:, paths].reshape(-1, dimension + 1)
    is_inside = (weights[simplices] >= 0).all(axis=(1, 2))
    return weights, simplices[is_inside]


def _multilinear_weights(grid_points: Ints, intervals: int) -> Ints:
    """Return the weights of the corners of a square or a cube, at each of its grid points."""
    dimension = grid_points.shape[1]
    is_at_far_end = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    factors = np.where(is_at_far_end, grid_points[:, None], intervals - grid_points[:, None])
    weights: Ints = factors.prod(axis=2)
    return weights


def _with_corners_first(weights: Ints, cells: Ints) -> tuple[Ints, Ints]:
    """Drop the points that no cell uses, and number the others so that the corners come first."""
    is_inside = (weights >= 0).all(axis=1)
    corner_points = np.where(is_inside[:, None], weights, 0).argmax(axis=0)
    kept = np.append(corner_points, np.setdiff1d(cells, corner_points))
    new_number = np.zeros(len(weights), np.int64)
    new_number[kept] = np.arange(len(kept))
    return weights[kept], new_number[cells]


def _facet_bits(shape: Shape, weights: Ints, cells: Ints) -> Ints:
    """Return for each facet of each small cell the bit of the whole cell's facet that it is on."""
    # A point lies on a facet if the corners off that facet have no weight in it.
    is_point_on = np.array(
        [np.delete(weights, facet, axis=1).sum(axis=1) == 0 for facet in shape.facets]
    )
    is_small_facet_on = is_point_on[:, cells[:, shape.facets]].all(axis=3)
    bits = 2 ** np.arange(len(shape.facets))
    return np.tensordot(bits, is_small_facet_on, axes=1)
