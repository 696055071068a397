"""The cells at or near some positions, and the places in them, among the cells that a rank holds.

A tree finds the place in straight simplices that fill the cells. Where a cell is curved, or is no
simplex, Newton's method then corrects that place.
"""

from typing import NamedTuple

import basix
import numpy as np

from fem_strips.fem.cell_polynomials import Polynomials
from fem_strips.geometry.simplex_tree import NearestPoints, SimplexTree
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.arrays.small_systems import solve_each

# Newton's method takes at most so many steps. It stops once a step is less than this fraction of
# the cell.
MAX_NEWTON_STEPS = 6
NEWTON_TOLERANCE = 1e-8


class CellPoints(NamedTuple):
    """Points, each given by a cell and by its place in the reference cell."""

    cells: Ints
    in_reference: Floats  # The (n, d) places in the reference cell.
    in_simplices: Floats  # The (n, d) positions, but no further out than the cells' simplices go.

    def chosen(self, which: Bools | Ints) -> "CellPoints":
        """Return the points that a mask or a list of indices selects."""
        return CellPoints(self.cells[which], self.in_reference[which], self.in_simplices[which])


class CellSearch(NamedTuple):
    """A search in cells of any shape. Nothing in it is collective.

    Attributes:
        geometry: The map from the reference cell to each cell.
        reference_simplices: The (k, d + 1, d) corners of simplices that fill the reference cell.
        tree: Holds those k simplices for each cell, with straight sides.
    """

    geometry: Polynomials
    reference_simplices: Floats
    tree: SimplexTree

    @classmethod
    def of(cls, geometry: Polynomials) -> "CellSearch":
        """Prepare the search in the cells of this `geometry`."""
        from scipy.spatial import Delaunay  # Only here, since it is slow to import.

        reference_corners = basix.geometry(geometry.element.cell_type)
        parts = Delaunay(reference_corners).simplices
        simplices = geometry.dofs[:, parts].reshape(-1, parts.shape[1])
        return cls(geometry, reference_corners[parts], SimplexTree.of(geometry.values, simplices))

    @property
    def is_affine(self) -> bool:
        """Whether the cells are straight simplices."""
        return bool(self.geometry.dofs.shape[1] == self.tree.simplices.shape[1])

    def containing(self, positions: Floats) -> tuple[Ints, CellPoints]:
        """Return the indices of those (n, d) positions that lie in a cell, and their places.

        A position near a facet that is not flat may be missed.
        """
        found = self.tree.containing(positions)
        inside = np.flatnonzero(found.simplices >= 0)
        points = self._in_cells(NearestPoints(found.simplices[inside], found.weights[inside]))
        if self.is_affine:
            return inside, points
        # Where the simplex reaches beyond its cell, Newton's method was stopped at the boundary.
        remaining = self.newton_steps(points, positions[inside])
        is_hit = np.abs(remaining).max(axis=1) < NEWTON_TOLERANCE
        return inside[is_hit], points.chosen(is_hit)

    def nearest(self, positions: Floats) -> CellPoints:
        """Find for each of (n, d) positions the nearest point of the cells, taken as straight."""
        return self._in_cells(self.tree.nearest(positions))

    def nearest_in(self, cells: Ints, positions: Floats) -> CellPoints:
        """Find for each of (n, d) positions the nearest point of its entry of `cells`."""
        part_count = len(self.reference_simplices)
        simplices = part_count * cells[:, None] + np.arange(part_count)
        points = self._in_cells(self.tree.nearest_among(simplices, positions))
        if self.is_affine:
            return points
        # A cell may bulge beyond its simplices, and so come nearer to the position.
        in_bulge = points._replace(in_reference=points.in_reference.copy())
        self._pull_back(in_bulge, positions)
        is_nearer = self.distances(in_bulge, positions) < self.distances(points, positions)
        points.in_reference[is_nearer] = in_bulge.in_reference[is_nearer]
        return points

    def cells_near(self, positions: Floats, reaches: Floats) -> tuple[Ints, Ints]:
        """Pair the index of each of (n, d) positions with all cells that may be in its reach."""
        margins = reaches[:, None]
        indices, simplices = self.tree.overlapping(positions - margins, positions + margins)
        cells = simplices // len(self.reference_simplices)
        pairs, _ = distinct_rows(np.column_stack([indices, cells]))
        return pairs[:, 0], pairs[:, 1]

    def distances(self, points: CellPoints, positions: Floats) -> Floats:
        """Return the distance from each of the `points` to its entry of (n, d) `positions`."""
        mapped = self.geometry.at_own_points(points.cells, points.in_reference)[..., 0]
        distances: Floats = np.linalg.norm(mapped - positions, axis=1)
        return distances

    def newton_steps(self, points: CellPoints, targets: Floats) -> Floats:
        """Return the steps in the reference cell that take the `points` to (n, d) nearby `targets`.

        They may lead out of the cell. Where a cell is degenerate, the step is 0.
        """
        mapped = self.geometry.at_own_points(points.cells, points.in_reference, order=1)
        positions = mapped[..., 0]
        jacobians = mapped[..., 1:]
        return solve_each(jacobians, targets - positions)

    def _in_cells(self, found: NearestPoints) -> CellPoints:
        """Turn points in the tree's simplices into points in cells."""
        cells, parts = np.divmod(found.simplices, len(self.reference_simplices))
        corners = self.tree.points.take(self.tree.simplices.take(found.simplices, axis=0), axis=0)
        reference_corners = self.reference_simplices.take(parts, axis=0)
        points = CellPoints(
            cells,
            in_reference=np.einsum("nk,nkd->nd", found.weights, reference_corners),
            in_simplices=np.einsum("nk,nkd->nd", found.weights, corners),
        )
        if not self.is_affine:
            self._pull_back(points, points.in_simplices)
        return points

    def _pull_back(self, points: CellPoints, targets: Floats) -> None:
        """Move the `points` in place, within their cells, until they lie at the `targets`."""
        active = np.arange(len(targets))
        for _ in range(MAX_NEWTON_STEPS):
            moving = points.chosen(active)
            steps = self.newton_steps(moving, targets[active])
            moved = _in_cell(moving.in_reference + steps, self.geometry.element.cell_type)
            points.in_reference[active] = moved
            active = active[np.abs(moved - moving.in_reference).max(axis=1) > NEWTON_TOLERANCE]
            if len(active) == 0:
                return


def _in_cell(points: Floats, cell_type: basix.CellType) -> Floats:
    """Bring points back into the reference cell, outside which a polynomial may be negative."""
    points = points.clip(0, 1)
    is_simplex = len(basix.geometry(cell_type)) == points.shape[1] + 1
    if is_simplex:
        points /= points.sum(axis=1, keepdims=True).clip(1)
    return points
