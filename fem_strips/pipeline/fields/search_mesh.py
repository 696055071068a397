"""The mesh on which a field is searched, if its own would hide what it holds.

The search sees a field at the corners of cells, and takes cells to be about as wide as long. So a
field of degree k gets each edge divided into k, and stretched cells get their nodes moved until
they are even. `transferred_search` carries the results back.
"""

from functools import cached_property

import numpy as np

from fem_strips.fem.cell_polynomials import CellField
from fem_strips.fem.cells import Cells
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.fem.components import Function, Space, function_from_cells
from fem_strips.fem.placed_nodes import GraphNodes
from fem_strips.fem.spaces import space_like
from fem_strips.geometry.cell_shapes import SHAPES, signed_volumes
from fem_strips.geometry.stretch import Stretch, evening_matrices, principal_widths
from fem_strips.regions.graphs.division import division_of
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.shared_items import global_numbering
from fem_strips.runtime.mpi.statistics import mean, quantiles

# A field is divided if its values at the corners miss it by more than this fraction of its span.
MAX_INTERPOLATION_ERROR = 0.06

# A cell is stretched if it is more than so many times as long as wide.
MAX_ASPECT_RATIO = 3.5
# A mesh is evened if at least this fraction of its cells is stretched.
MIN_STRETCHED_FRACTION = 0.05
# About so many cells are looked at to tell that.
SAMPLE_SIZE = 20_000
# If none of about so many random cells is stretched, that sample is spared.
FIRST_SAMPLE_SIZE = 500

# The powers of the cells' stretch that the evening tries to undo, in turn. Round a curved boundary
# the cells fold over if they are made wholly even.
EVENING_POWERS = 1.0, 0.6, 0.3
# An evening must leave less than this fraction of the mean logarithm of the aspect ratio.
MAX_STRETCH_LEFT = 0.8
# An edge is crushed if it gets less than this fraction of the length that it should have.
CRUSHED_FRACTION = 0.4
# At most this fraction of the cells may have a crushed edge.
MAX_CRUSHED_CELLS = 0.005
# Two cells overlap if their midpoints are nearer than this fraction of the thinnest cell's width.
OVERLAP_DISTANCE = 0.1
# The evened positions are rounded to so many steps in a typical cell, so that the solver's error
# neither parts the two faces of a slit nor breaks ties.
STEPS_IN_A_CELL = 2**16


def stretched_cell_width(cells: Cells) -> float | None:
    """Return the width of the thinner cells, or None unless many are stretched. Collective.

    A stretched cell is far longer than wide. Only a sample of the cells is measured.
    """
    count = cells.comm.allreduce(len(cells))
    draws = np.random.default_rng(0).random(len(cells))
    first_sample = np.flatnonzero(draws * count < FIRST_SAMPLE_SIZE)
    fraction, _ = _stretched_among(cells, first_sample)
    if fraction == 0:
        return None
    sample = slice(None, None, count // SAMPLE_SIZE + 1)
    fraction, widths = _stretched_among(cells, sample)
    if fraction < MIN_STRETCHED_FRACTION:
        return None
    (width,) = quantiles(cells.comm, widths, 2 * MIN_STRETCHED_FRACTION)
    return width


def _stretched_among(cells: Cells, chosen: Ints | slice) -> tuple[float, Floats]:
    """Measure the `chosen` cells. Collective.

    Returns:
        The fraction of them that are stretched, over all ranks, and the width of each on this one.
    """
    extents = principal_widths(cells.nodes[cells.corners[chosen], : cells.dimension])
    lengths = extents[:, 0]
    widths = extents[:, -1].copy()
    return mean(cells.comm, lengths > MAX_ASPECT_RATIO * widths), widths


def divisions_for(f: Function, span: float) -> int:
    """Return into how many parts to divide each edge of the mesh for a search of f. Collective.

    That is f's degree if interpolation between the vertices misses f by much of its `span`, and
    else 1.
    """
    degree: int = f.function_space.ufl_element().degree
    if degree < 2:
        return 1
    field = CellField.of(f)
    corners = field.reference_corners
    corner_count, dimension = corners.shape
    division = division_of(SHAPES[dimension, corner_count], degree)
    corner_weights = division.weights / division.weights[0, 0]
    error = field.f.interpolation_error(division.points(corners), corner_weights)
    is_hidden = f.function_space.mesh.comm.allreduce(error > MAX_INTERPOLATION_ERROR * span)
    return degree if is_hidden else 1


class SearchMesh:
    """A divided or evened copy of the mesh of f, for all fields of f's space.

    Each of the field's cells, the parents, has its children on the same rank. Construction is
    collective.

    Args:
        f: A field of the space.
        cells: This rank's cells of its mesh.
        divisions: Into how many parts each edge is divided.
        evens: Whether to try to make the cells even.

    Attributes:
        domain: The new mesh.
        space: The space on it in which the fields are searched.
        stretch: The map between the true and the evened positions, if the nodes were moved.
    """

    @timed("mesh")
    def __init__(self, f: Function, cells: Cells, divisions: int, *, evens: bool) -> None:
        self._comm = cells.comm
        field = CellField.of(f, all_cells=True)
        parents, _ = MeshGraph.of(self._comm, field.geometry.values, field.corners, field.ids)
        division = division_of(parents.shape, divisions)
        self._division = division
        self._reference_points = division.points(field.reference_corners)

        # Neighbouring parents give the points that they have in common the same ids.
        point_ids = division.ids(parents, slice(None))
        ids, first, node_of_point = np.unique(point_ids, return_index=True, return_inverse=True)
        self._nodes_of_parents = node_of_point.reshape(-1, len(self._reference_points))
        self._true = field.geometry.at(self._reference_points).reshape(-1, cells.dimension)[first]
        self._cells = self._nodes_of_parents[:, division.cells].reshape(-1, parents.shape.corners)
        shared = np.flatnonzero(division.are_shared(parents, slice(None)).ravel()[first])
        numbers, offsets = global_numbering(self._comm, len(ids), shared, ids[shared, None])
        nodes = GraphNodes(self._comm, numbers, offsets)

        self.stretch: Stretch | None = None
        if evens:
            at_boundary = (
                np.flatnonzero(parents.boundary_facet_masks) * len(division.cells) + division.middle
            )
            even = self._best_evening(nodes, at_boundary)
            if even is not None:
                even = even * cells.typical_size / divisions
                self.stretch = Stretch(self._comm, self._true, even, self._cells)
        positions = self._true if self.stretch is None else self.stretch.even
        self.domain = nodes.mesh(positions, self._cells)
        self.space = space_like(f.function_space, self.domain)

    def _best_evening(self, nodes: GraphNodes, at_boundary: Ints) -> Floats | None:
        """Find positions that make the cells as even as is safe, or None if there are none.

        A typical cell then has the width 1. `at_boundary` has a cell in each parent that lies on
        the outer boundary.
        """
        for power in EVENING_POWERS:
            even = self._evened(nodes, power)
            if even is None:
                continue
            extents = principal_widths(even[self._cells])
            thinnest, typical = quantiles(self._comm, extents[:, -1].copy(), 0, 0.5)
            overlaps = self._overlaps_itself(even, at_boundary, thinnest)
            if self._is_much_evener(extents) and not overlaps:
                rounded: Floats = np.round(even / typical * STEPS_IN_A_CELL) / STEPS_IN_A_CELL
                return rounded
        return None

    def _evened(self, nodes: GraphNodes, power: float) -> Floats | None:
        """Fit positions that undo this power of each cell's stretch, by least squares.

        Returns None if a cell then folds over, or if too many are crushed.
        """
        true = self._true
        cells = self._cells
        dimension = true.shape[1]
        edges = cells[:, SHAPES[dimension, cells.shape[1]].edges]
        wanted = np.diff(true[edges], axis=2)[:, :, 0] @ evening_matrices(true[cells], power)
        even = nodes.fitted(edges.reshape(-1, 2), wanted.reshape(-1, dimension))

        keeps_orientation = signed_volumes(even, cells) / signed_volumes(true, cells) > 0
        if self._comm.allreduce(not keeps_orientation.all()):
            return None
        lengths = np.linalg.norm(np.diff(even[edges], axis=2)[:, :, 0], axis=2)
        is_crushed = (lengths < CRUSHED_FRACTION * np.linalg.norm(wanted, axis=2)).any(axis=1)
        return None if mean(self._comm, is_crushed) > MAX_CRUSHED_CELLS else even

    def _is_much_evener(self, extents: Floats) -> bool:
        """Tell whether cells of these extents, longest first, are worth moving the nodes for."""
        true_extents = principal_widths(self._true[self._cells])
        before = mean(self._comm, np.log(true_extents[:, 0] / true_extents[:, -1]))
        after = mean(self._comm, np.log(extents[:, 0] / extents[:, -1]))
        return after <= MAX_STRETCH_LEFT * before

    def _overlaps_itself(self, even: Floats, at_boundary: Ints, thinnest: float) -> bool:
        """Tell whether two of these cells at the boundary, of any ranks, lie on each other."""
        from scipy.spatial import KDTree  # Only here, since it is slow to import.

        midpoints = allgather(self._comm, even[self._cells[at_boundary]].mean(axis=1))
        return bool(KDTree(midpoints).query_pairs(OVERLAP_DISTANCE * thinnest))

    def carried_over(self, f: Function) -> Function:
        """Interpolate a field of the user's mesh on this one."""
        polynomials = CellField.of(f, all_cells=True).f
        if polynomials.element.degree == 0:
            return function_from_cells(self.space, polynomials.values[polynomials.dofs], "f")
        at_children = polynomials.at(self._reference_points)[:, self._division.cells]
        return function_from_cells(self.space, at_children.reshape(-1, *at_children.shape[2:]), "f")

    def carried_back(self, u: Function, space: Space) -> Function:
        """Interpolate a function of degree 1 on this mesh in a linear `space` on the user's."""
        dofmap = u.function_space.dofmap
        dof_of_node = np.empty(len(self._true), np.int32)
        dof_of_node[self._cells] = dofmap.list
        corners_of_parents = self._nodes_of_parents[:, : self._cells.shape[1]]
        at_dofs = u.x.array.reshape(-1, dofmap.index_map_bs)
        return function_from_cells(space, at_dofs[dof_of_node[corners_of_parents]], u.name)

    def on_children(self, values: Array) -> Array:
        """Give each of this mesh's cells the value of its parent."""
        return values.repeat(len(self._division.cells))

    def by_parent(self, values: Array) -> Array:
        """Arrange values on this mesh's cells in a row for each parent, its middle child first."""
        rows = values.reshape(-1, len(self._division.cells))
        return np.roll(rows, -self._division.middle, axis=1)

    @cached_property
    def true_nodes(self) -> Floats:
        """The true positions of the nodes, in the order of the geometry of `domain`."""
        positions = np.empty_like(self._true)
        positions[geometry_dofmap(self.domain)] = self._true[self._cells]
        return positions
