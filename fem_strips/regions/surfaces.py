"""Triangles between regions, and on open surfaces such as cracks."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.strips import positions
from fem_strips.geometry.surfels import are_of_sheets
from fem_strips.grid.world import World
from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.keys import position_keys
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.arrays.union_find import numbered, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import allgather, bounding_box, gather, rank_offsets
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import global_components

LEAST_OPEN = 100  # An open surface of fewer triangles is a speck.


class Surfaces(NamedTuple):
    """All of them, or a rank's part. The triangles count the points of all ranks, end to end."""

    points: Floats
    triangles: Ints  # Between two regions, their normals point into the second.
    regions: Ints  # (n, 2): those on the two sides of each, the lesser first.
    surface: Ints  # Triangles that hang together and have the same regions share a number.

    def whole(self, comm: Comm, root: int | None = None) -> "Surfaces":
        """Collective."""
        return Surfaces._make(gather(comm, part, root) for part in self)

    def moved(self, world: World | None) -> "Surfaces":
        """Each triangle still faces the same region."""
        if world is None:
            return self
        triangles = self.triangles[:, ::-1] if world.is_mirror else self.triangles
        return self._replace(points=world.points(self.points), triangles=triangles)

    def widths(self, surfels: Array) -> Floats | None:
        """If these surfels are of sheets: for each triangle, the width of the nearest."""
        if not are_of_sheets(surfels):
            return None
        from scipy.spatial import KDTree

        nearest = KDTree(positions(surfels)).query(self.points[self.triangles].mean(axis=1))[1]
        return np.asarray(surfels["width"][nearest])

    def are_crossed(self, cells: Floats, facets: Floats) -> Bools:
        """For midpoints of cells and of their facets: whether the cell lies ahead of a crack there.

        That is so for just one of a facet's two cells, if the crack passes between them.
        """
        is_open = self.regions[:, 0] == self.regions[:, 1]
        if not is_open.any():
            return np.zeros(len(cells), bool)
        from scipy.spatial import KDTree

        corners = self.points[self.triangles[is_open]]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        centres, sizes = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
        distance, nearest = KDTree(centres).query(facets, distance_upper_bound=2 * sizes.max())
        nearest = nearest.clip(max=len(centres) - 1)
        is_ahead = np.einsum("nk,nk->n", cells - centres[nearest], normals[nearest]) > 0
        crosses: Bools = is_ahead & (distance < 1.5 * np.median(sizes) + sizes[nearest] / 2)
        return crosses


def surfaces_of(borders: Borders, comm: Comm) -> Surfaces:
    """This rank's part, without those at walls and at missing data. Collective."""
    borders = borders.selected(borders.sides[:, 0] > 0)
    surface, is_speck = _connected(borders, comm)
    if is_speck.any():
        kept = ~is_speck[surface]
        borders, surface = borders.selected(kept), (np.cumsum(~is_speck) - 1)[surface[kept]]
    points, number = borders.numbered(comm)
    is_small = rank_offsets(comm, len(points))[-1] < 2**31
    triangles = (number.astype(np.int32) if is_small else number)[borders.elements]
    return Surfaces(points, triangles, borders.sides, surface.astype(np.int32))


def _connected(borders: Borders, comm: Comm) -> tuple[Ints, Bools]:
    """The surface of each triangle, numbered as a volume is read; and which of them are specks."""
    points, triangles, sides, _, shared, keys = borders
    part = _parts(triangles, sides, len(points))
    count, row = int(part.max(initial=-1)) + 1, np.full(len(points), -1, np.int32)
    row[shared] = np.arange(len(shared))
    triangle, corner = np.nonzero(row.take(triangles if len(shared) else triangles[:0]) >= 0)
    at_seams = keys[row[triangles[triangle, corner]]], sides[triangle], part[triangle]
    seams = distinct_rows(np.column_stack(at_seams))[0]
    surface = global_components(comm, count, seams[:, -1], seams[:, :-1])

    first = np.full(count, np.iinfo(np.int64).max)
    order, example = position_keys(points, bounding_box(comm, points)), np.empty(count, np.int64)
    example[part] = np.arange(len(part))
    for column in triangles.T:
        np.minimum.at(first, part, order[column])
    rows = allgather(
        comm, np.column_stack([surface, np.bincount(part, minlength=count), sides[example], first])
    )
    sizes, rows = np.bincount(rows[:, 0], rows[:, 1]), rows[np.lexsort(rows.T[2:])]
    rows = rows[np.sort(np.unique(rows[:, 0], return_index=True)[1])]
    is_speck = (rows[:, 2] == rows[:, 3]) & (sizes[rows[:, 0]] < LEAST_OPEN)
    return rows[:, 0].argsort().astype(np.int32)[surface][part], is_speck


@kernel
def _parts(triangles: Ints, sides: Ints, points: int) -> Ints:
    """Each point keeps a list of the triangles that first came to it with their two regions."""
    parent = np.arange(len(triangles), dtype=np.int32)
    head, after = np.full(points, -1, np.int32), np.empty(triangles.shape, np.int32)
    for i in range(len(triangles)):
        for k in range(3):
            vertex = triangles[i, k]
            other = head[vertex]
            while other >= 0 and (sides[other, 0] != sides[i, 0] or sides[other, 1] != sides[i, 1]):
                other = after[
                    other, (triangles[other, 1] == vertex) + 2 * (triangles[other, 2] == vertex)
                ]
            if other < 0:
                after[i, k], head[vertex] = head[vertex], i
            elif parent[other] != parent[i]:
                unite(parent, i, other)
    return numbered(parent)
