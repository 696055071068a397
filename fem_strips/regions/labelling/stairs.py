"""Taubin's smoothing, for borders that step along the cells of a mesh.

Such stairs come from labels on cells or nodes, which cannot tell where a border lies within a cell.
A border that the mesh was fitted to has none, and stays as it is. After the smoothing, each
region's border is moved along its normals until the region has its old volume.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from fem_strips.geometry.edge_lists import sums_by
from fem_strips.geometry.strips import TINY
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box
from fem_strips.runtime.mpi.shared_items import SharedItems

# A region is smoothed only if more than this number, to the power of d, of its elements can move.
MIN_ELEMENTS_PER_AXIS = 4
# A point is a kink if it stands out from its neighbours by this fraction of its distance to them.
MIN_KINK_HEIGHT = 0.15
# A border has stairs if more than this fraction of its elements join opposite kinks.
MIN_STEP_FRACTION = 0.05

# Taubin's steps come in pairs. The second undoes the shrinking of the first, but not its smoothing.
TAUBIN_PAIRS = 40
TAUBIN_LAMBDA = 0.6
TAUBIN_MU = -0.61
# The smoothing moves a point by at most this fraction of its distance to its neighbours.
MAX_DISPLACEMENT = 0.7

# The volumes are restored in so many steps, each of which aims at this fraction of what is missing.
VOLUME_CORRECTIONS = 6
VOLUME_DAMPING = 0.7

# A pair of labels is packed into one int64, with the first above this many bits for the second.
_LABEL_BITS = 32


def without_stairs(borders: Borders, count: int, may_be_fitted: bool) -> Borders:
    """Smooth the borders between regions that have stairs, and keep their volumes. Collective.

    The points on the outer boundary stay. Where three regions meet, a point in the plane stays too,
    and a line in space is smoothed along itself.

    Args:
        borders: This rank's part of the borders.
        count: The number of regions.
        may_be_fitted: Whether the mesh may follow the true borders. Each region is then tested for
            stairs. Otherwise all are taken to have them.
    """
    graph = _BorderGraph(borders, count)
    is_smoothed = graph.count_free_elements() > MIN_ELEMENTS_PER_AXIS**borders.dimension
    if may_be_fitted:
        is_smoothed &= graph.have_stairs()
    if not is_smoothed.any():
        return borders
    is_moved = graph.is_free & is_smoothed[graph.point_sides].all(axis=1)
    smoothed = graph.smoothed(is_moved | graph.are_on_lines_between(is_smoothed))
    return graph.with_volumes_restored(smoothed, is_moved)


class _BorderGraph:
    """The points of the borders, and their neighbours on all ranks. Everything here is collective.

    Each element has an arc from each of its vertices to each other one. So a neighbour counts once
    for each element that it has in common with a point.

    Attributes:
        is_free: For each point, whether all its elements lie between the same two regions.
        point_sides: For each free point, the labels of those two.
    """

    def __init__(self, borders: Borders, count: int) -> None:
        self._borders = borders
        self._count = count
        self._copies = SharedItems(borders.comm, borders.keys)

        vertex_pairs = list(permutations(range(borders.dimension), 2))
        arcs = np.concatenate([borders.elements[:, pair] for pair in vertex_pairs])
        self._tails, self._heads = arcs.T
        self._arc_vectors = borders.points[self._heads] - borders.points[self._tails]
        lengths = np.linalg.norm(self._arc_vectors, axis=1)
        ones_and_lengths = np.column_stack([np.ones(len(lengths)), lengths])
        degree, total_length = self._sum_at_points(self._tails, ones_and_lengths).T
        del lengths, ones_and_lengths
        self._degree = degree.clip(1)
        self._spacing = total_length / self._degree  # The mean distance to the neighbours.

        # The elements at a point all have the same sides if the least and the greatest are equal.
        packed_sides = borders.sides.astype(np.int64) @ [1 << _LABEL_BITS, 1]
        packed_sides = np.tile(packed_sides, len(vertex_pairs))
        least = np.full(len(borders.points), np.iinfo(np.int64).max)
        greatest = np.zeros(len(borders.points), np.int64)
        np.minimum.at(least, self._tails, packed_sides)
        np.maximum.at(greatest, self._tails, packed_sides)
        self._reduce_copies(least, np.minimum)
        self._reduce_copies(greatest, np.maximum)
        self.point_sides = np.column_stack(np.divmod(greatest, 1 << _LABEL_BITS))
        self.is_free = (least == greatest) & (self.point_sides[:, 0] > 0)

    def count_free_elements(self) -> Floats:
        """Count for each label, from 0, the elements of its border that have a free point."""
        return self._sum_by_label(self.is_free[self._borders.elements].any(axis=1))

    def have_stairs(self) -> Bools:
        """Tell for each label, from 0, whether its border often bends one way and then back."""
        elements = self._borders.elements
        normals, _ = self._normals_and_sizes(self._borders)
        # How far the neighbours lie ahead of each point, and what makes a kink, summed over them.
        heights = (self._sum_at_points(self._tails, self._arc_vectors) * normals).sum(axis=1)
        heights *= self.is_free
        kink_heights = MIN_KINK_HEIGHT * self._degree * self._spacing
        has_valley = (heights > kink_heights)[elements].any(axis=1)
        has_ridge = (heights < -kink_heights)[elements].any(axis=1)

        free_counts = self.count_free_elements()
        step_counts = self._sum_by_label(has_valley & has_ridge)
        return step_counts > MIN_STEP_FRACTION * free_counts

    def are_on_lines_between(self, is_chosen: Bools) -> Bools:
        """Mark the inner points in space at which three or more regions meet, all chosen ones."""
        borders = self._borders
        is_left_out = ~(borders.is_inner & is_chosen[borders.sides].all(axis=1))
        is_held = np.zeros(len(borders.points), np.int64)
        is_held[borders.elements[is_left_out]] = 1
        self._reduce_copies(is_held, np.maximum)
        are_on_lines: Bools = ~self.is_free & (is_held == 0) & (borders.dimension == 3)
        return are_on_lines

    def smoothed(self, is_moved: Bools) -> Borders:
        """Return the borders with the marked points smoothed by Taubin's method.

        A point that is not free heeds only its neighbours that are not free either.
        """
        is_heeded = is_moved[self._tails] & (self.is_free[self._tails] | ~self.is_free[self._heads])
        tails = self._tails[is_heeded]
        heads = self._heads[is_heeded]
        degree = self._sum_at_points(tails, np.ones((len(tails), 1))).clip(1)
        original = self._borders.points
        points = original.copy()
        for factor in [TAUBIN_LAMBDA, TAUBIN_MU] * TAUBIN_PAIRS:
            to_neighbours = self._sum_at_points(tails, points[heads] - points[tails])
            points += factor * to_neighbours / degree

        displacements = points - original
        limits = MAX_DISPLACEMENT * self._spacing + TINY
        excess = (np.linalg.norm(displacements, axis=1) / limits).clip(1)
        return replace(self._borders, points=original + displacements / excess[:, None])

    def with_volumes_restored(self, smoothed: Borders, is_moved: Bools) -> Borders:
        """Move the marked points along their normals, until each region has its original volume."""
        normals, sizes = self._normals_and_sizes(smoothed)
        movable_areas = self._sum_by_label(sizes * is_moved[smoothed.elements].mean(axis=1))[1:]
        movable_areas[movable_areas == 0] = np.inf  # Such a region gets no offset.
        origin = bounding_box(smoothed.comm, smoothed.points)[0]
        original_volumes = self._borders.measures(self._count, origin).volume

        behind, ahead = self.point_sides.T
        for _ in range(VOLUME_CORRECTIONS):
            deficits = original_volumes - smoothed.measures(self._count, origin).volume
            offsets = np.append(0, VOLUME_DAMPING * deficits / movable_areas)  # Outward, by label.
            shifts = (offsets[behind] - offsets[ahead]) * is_moved
            smoothed = replace(smoothed, points=smoothed.points + shifts[:, None] * normals)
        return smoothed

    def _normals_and_sizes(self, borders: Borders) -> tuple[Floats, Floats]:
        """Return the unit normal at each point, and the length or the area of each element."""
        element_normals = borders.midpoints_and_normals(np.arange(len(borders.elements)))[1]
        vertices = borders.elements.ravel()
        normals = self._sum_at_points(vertices, element_normals.repeat(borders.dimension, axis=0))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + TINY
        return normals, np.linalg.norm(element_normals, axis=1)

    def _sum_by_label(self, of_elements: Array) -> Floats:
        """Add up a value of each element for the labels on both of its sides, over all ranks."""
        sums = np.bincount(self._borders.sides.ravel(), of_elements.repeat(2), self._count + 1)
        return allreduce(self._borders.comm, sums.astype(float))

    def _sum_at_points(self, point_of_row: Ints, rows: Floats) -> Floats:
        """Add up the `rows` that belong to each point, over all ranks."""
        sums = sums_by(point_of_row, rows, len(self._borders.points)).astype(float)
        self._reduce_copies(sums, np.add)
        return sums

    def _reduce_copies(self, values: Array, operation: np.ufunc) -> None:
        """Reduce the `values` of each shared point's copies to one by `operation`, in place."""
        shared = self._borders.shared
        values[shared] = self._copies.reduce(values[shared], operation)
