"""Smooths borders that step along the cells of a mesh, but not those that it was fitted to."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from fem_strips.geometry.edge_lists import sums_by
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box
from fem_strips.runtime.mpi.shared_items import SharedItems

KINK = 0.15  # How far a point stands out from its neighbours, in their distance, to be a kink.
STEPPED = 0.05  # In stairs, at least this share of the elements join opposite kinks.
# Taubin's pairs of steps. The second undoes the shrinking of the first, but not its smoothing.
ROUNDS, FORWARD, BACK = 40, 0.6, -0.61
FURTHEST = 0.7  # That a point may be smoothed away, in the distance to its neighbours.
CORRECTIONS, DAMPING = 6, 0.7  # Of each region's volume.


def without_stairs(borders: Borders, count: int, may_be_fitted: bool) -> Borders:
    """Collective. The points on walls, and those at which three regions meet, stay."""
    web = _Web(borders, count)
    is_stepped = web.per_region(web.is_free[borders.elements].any(axis=1)) > 4**web.dimension
    if may_be_fitted:
        is_stepped &= web.have_steps()
    if not is_stepped.any():
        return borders
    moves = web.is_free & is_stepped[web.sides].all(axis=1)
    return web.with_volumes(web.smoothed(moves), moves)


class _Web:
    """The points of the borders, and their neighbours on all ranks. Everything is collective."""

    def __init__(self, borders: Borders, count: int) -> None:
        comm = borders.comm
        self._borders, self._comm, self._count = borders, comm, count
        points, elements, sides = borders.points, borders.elements, borders.sides
        self._copies, self.dimension = SharedItems(comm, borders.keys), points.shape[1]
        pairs = [elements[:, pair] for pair in permutations(range(self.dimension), 2)]
        self._here, self._there = np.concatenate(pairs).T
        self._ways = points[self._there] - points[self._here]
        lengths = np.linalg.norm(self._ways, axis=1)
        degree, length = self._total(self._here, np.c_[np.ones(len(lengths)), lengths]).T
        self._degree, self._spacing = degree.clip(1), length / degree.clip(1)

        pair = np.tile(sides.astype(np.int64) @ [1 << 32, 1], len(pairs))
        least, greatest = np.full(len(points), 2**62), np.zeros(len(points), np.int64)
        np.minimum.at(least, self._here, pair)
        np.maximum.at(greatest, self._here, pair)
        least, greatest = self._unified(least, np.minimum), self._unified(greatest, np.maximum)
        self.sides = np.column_stack(np.divmod(greatest, 1 << 32))  # Those of the free points.
        self.is_free = (least == greatest) & (self.sides[:, 0] > 0)

    def _unified(self, values: Array, how: np.ufunc) -> Array:
        shared = self._borders.shared
        values[shared] = self._copies.reduce(values[shared], how)
        return values

    def _total(self, at: Array, rows: Floats) -> Floats:
        return self._unified(sums_by(at, rows, len(self._borders.points)).astype(float), np.add)

    def _normals(self, borders: Borders) -> tuple[Floats, Floats]:
        """The unit normal at each point, and the size of each element."""
        own = borders.midpoints_and_normals(np.arange(len(borders.sides)))[1]
        normals = self._total(borders.elements.ravel(), own.repeat(self.dimension, axis=0))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        return normals, np.linalg.norm(own, axis=1)

    def per_region(self, of_elements: Array) -> Floats:
        sums = np.bincount(self._borders.sides.ravel(), of_elements.repeat(2), self._count + 1)
        return allreduce(self._comm, sums.astype(float))

    def have_steps(self) -> Bools:
        """For each label."""
        elements, normals = self._borders.elements, self._normals(self._borders)[0]
        lift = (self._total(self._here, self._ways) * normals).sum(axis=1) * self.is_free
        least = KINK * self._degree * self._spacing
        is_step = (lift > least)[elements].any(axis=1) & (lift < -least)[elements].any(axis=1)
        inner = self.per_region(self.is_free[elements].any(axis=1))
        return self.per_region(is_step) > STEPPED * inner

    def smoothed(self, moves: Bools) -> Borders:
        here, there = self._here[moves[self._here]], self._there[moves[self._here]]
        points = (start := self._borders.points).copy()
        for factor in [FORWARD, BACK] * ROUNDS:
            points += (
                factor * self._total(here, points[there] - points[here]) / self._degree[:, None]
            )
        excess = np.linalg.norm(points - start, axis=1) / (FURTHEST * self._spacing + 1e-300)
        return replace(self._borders, points=start + (points - start) / excess.clip(1)[:, None])

    def with_volumes(self, borders: Borders, moves: Bools) -> Borders:
        """Each region's are moved out or in, until it is as large as it was."""
        comm, (normals, sizes) = self._comm, self._normals(borders)
        movable = self.per_region(sizes * moves[borders.elements].mean(axis=1))[1:]
        origin = bounding_box(comm, borders.points)[0]
        wanted = self._borders.measures(self._count, origin).volume
        for _ in range(CORRECTIONS):
            lacking = wanted - borders.measures(self._count, origin).volume
            offsets = np.append(0, DAMPING * lacking / np.where(movable, movable, np.inf))
            shifts = np.subtract(*offsets[self.sides.T]) * moves
            borders = replace(borders, points=borders.points + shifts[:, None] * normals)
        return borders
