"""A cell divided into small ones of its own shape, which fit those of its neighbours."""

from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import Shape
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.node_graph import scrambled
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import corners_of


class Division(NamedTuple):
    """Of the reference cell."""

    weights: Ints  # For each point, whole multiples of those of the corners. They come first.
    cells: Ints
    on_facets: Ints  # For each facet of each of those, the whole cell's facet as a bit, or 0.

    def points(self, corners: Floats) -> Floats:
        points: Floats = self.weights @ corners / self.weights[0, 0]
        return points

    @property
    def middle(self) -> int:
        """The small cell nearest to the midpoint."""
        return int(self.weights[self.cells].sum(axis=1).var(axis=1).argmin())

    def ids(self, mesh: MeshGraph, cells: Ints | slice) -> Ints:
        """For each point of these cells, a number that any other cell gives it too."""
        return scrambled(mesh.ids[mesh.corners[cells]]) @ self.weights.T

    def are_shared(self, mesh: MeshGraph, cells: Ints | slice) -> Bools:
        are_shared: Bools = ~(~mesh.is_shared[mesh.corners[cells]] @ (self.weights.T > 0))
        return are_shared


@cache
def division_of(shape: Shape, parts: int) -> Division:
    """Into small cubes, or into the simplices of Freudenthal."""
    d = shape.dimension
    places = np.array(list(product(range(parts + 1), repeat=d)))[:, ::-1]
    cells = corners_of(np.arange(len(places)).reshape((parts + 1,) * d))
    if shape.corners == d + 1:
        weights = -np.diff(places, prepend=parts, append=0)
        paths = [np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(d))]
        cells = cells[:, paths].reshape(-1, d + 1)
        cells = cells[(weights[cells] >= 0).all(axis=(1, 2))]
    else:
        is_far = np.arange(shape.corners)[:, None] >> np.arange(d) & 1
        weights = np.where(is_far, places[:, None], parts - places[:, None]).prod(axis=2)
    corners = np.where((weights >= 0).all(axis=1)[:, None], weights, 0).argmax(axis=0)
    used = np.append(corners, np.setdiff1d(cells, corners))
    number = np.zeros(len(places), np.int64)
    number[used] = np.arange(len(used))
    weights, cells = weights[used], number[cells]
    is_on = np.array([np.delete(weights, facet, axis=1).sum(axis=1) == 0 for facet in shape.facets])
    lies_on = is_on[:, cells[:, shape.facets]].all(axis=3)
    on_facets = np.tensordot(2 ** np.arange(len(is_on)), lies_on, 1)
    return Division(weights, cells, on_facets)
