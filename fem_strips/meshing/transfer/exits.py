"""Where line segments leave a mesh, through the outer facets of the cells that a rank owns."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import BASIX_TO_VTK, fan
from fem_strips.geometry.simplex_tree import SimplexTree
from fem_strips.meshing.transfer.own_cells import OwnCells
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.small_systems import solve_each

# A facet is taken to be larger by this fraction, so that no segment slips between two of them.
FACET_OVERLAP = 1e-9


class MeshExits(NamedTuple):
    """Each passage of a segment through an outer facet, from the inside to the outside."""

    segments: Ints
    cells: Ints  # The cell that the facet belongs to.
    fractions: Floats  # How far along its segment the passage lies, from 0 to 1.


def exits_of(cells: OwnCells, starts: Floats, ends: Floats) -> MeshExits:
    """Find where the segments between these (n, d) points leave the mesh. Not collective."""
    cell_of_facet, tree = _outer_simplices(cells)
    segments, facets = tree.overlapping(np.minimum(starts, ends), np.maximum(starts, ends))
    corners = tree.points[tree.simplices[facets]]
    origins = corners[:, 0]
    edges = corners[:, 1:] - origins[:, None]
    forward = ends[segments] - starts[segments]

    # Solve start + fraction · forward = origin + weights · edges.
    basis = np.concatenate([-forward[:, None], edges], axis=1).swapaxes(1, 2)
    solutions = solve_each(basis, starts[segments] - origins)
    fractions = solutions[:, 0]
    weights = solutions[:, 1:]
    is_in_facet = (weights.min(axis=1) > -FACET_OVERLAP) & (weights.sum(axis=1) < 1 + FACET_OVERLAP)
    # The segment heads out if one must go back along it from the facet to the cell's centre.
    heads_out = solve_each(basis, cells.centres[cell_of_facet[facets]] - origins)[:, 0] > 0
    passes = is_in_facet & heads_out & (fractions > 0) & (fractions < 1)
    return MeshExits(segments[passes], cell_of_facet[facets[passes]], fractions[passes])


def _outer_simplices(cells: OwnCells) -> tuple[Ints, SimplexTree]:
    """Cut the outer facets into lines or triangles. Return the cell of each, and their tree."""
    dimension = cells.dimension
    perimeter = BASIX_TO_VTK[dimension - 1, cells.facet_corners.shape[1]]
    parts = cells.facet_corners[:, fan(perimeter, dimension)]  # (facets, parts, d)
    outer_cells, facets = np.nonzero(cells.is_outer)
    nodes = cells.geometry.dofs[outer_cells[:, None, None], parts[facets]]
    tree = SimplexTree.of(cells.geometry.values, nodes.reshape(-1, dimension))
    return outer_cells.repeat(parts.shape[1]), tree
