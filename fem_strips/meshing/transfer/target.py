"""The points at which a space needs values, and the function that has given values there.

Each cell has its own copy of the points on its boundary. A copy knows on which side of a jump its
cell lies, and the cells that share a degree of freedom then agree on one of their values.
"""

import math
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import interpolation_points
from fem_strips.meshing.transfer.ghosts import local_size, reduced
from fem_strips.meshing.transfer.own_cells import IRREGULAR_DIRECTION, NUDGE, OwnCells
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.statistics import extremes


class TargetSpace(NamedTuple):
    """A space that is not mixed, with the points at which it interpolates in the owned cells.

    Attributes:
        space: The space.
        cells: This rank's cells of its mesh.
        points: The (cells, points of a cell, d) positions.
        corner_weights: (points of a cell, corners): how each point is made up of the corners.
    """

    space: fem.FunctionSpace
    cells: OwnCells
    points: Floats
    corner_weights: Floats

    @classmethod
    def of(cls, space: fem.FunctionSpace) -> "TargetSpace":
        """Find the points of a space. Collective."""
        cells = OwnCells.of(space.mesh)
        in_reference = interpolation_points(space)
        linear = basix.create_element(basix.ElementFamily.P, space.mesh.basix_cell(), 1)
        return cls(
            space,
            cells,
            points=np.ascontiguousarray(cells.geometry.at(in_reference)),
            corner_weights=linear.tabulate(0, in_reference)[0, :, :, 0],
        )

    def probes(self) -> Floats:
        """Return the `points`, each moved a little into its cell, in no regular direction."""
        return self.points + NUDGE * (self.inner_points()[:, None] - self.points)

    def inner_points(self, cells: Ints | slice = slice(None)) -> Floats:
        """Return for each of these `cells` a position near its centre, but at no regular place."""
        centres = self.cells.centres[cells]
        offsets = self.cells.corners(cells) - centres[:, None]
        heights = offsets @ IRREGULAR_DIRECTION[: self.cells.dimension]
        weights = 2 + heights / np.abs(heights).max(axis=1, keepdims=True)
        weights /= weights.sum(axis=1, keepdims=True)
        inner_points: Floats = centres + np.einsum("ck,ckd->cd", weights, offsets)
        return inner_points

    def steps_inward(self) -> tuple[Ints, Floats]:
        """Find the steps from the points near the outer boundary to the far side of their cells.

        A corner on the boundary steps to the mean of its cell's other corners, or to the centre if
        there is none. The other corners stay, and the points between the corners follow them.
        Collective.

        Returns:
            The cells that touch the boundary, and their (cells, points of a cell, d) steps.
        """
        is_on_boundary = self._are_corners_on_boundary()
        touching = np.flatnonzero(is_on_boundary.any(axis=1))
        is_on_boundary = is_on_boundary[touching]
        corners = self.cells.corners(touching)

        is_goal = ~is_on_boundary | is_on_boundary.all(axis=1, keepdims=True)
        goals = corners.mean(axis=1, where=is_goal[..., None], keepdims=True)
        corner_steps = np.where(is_on_boundary[..., None], goals - corners, 0)
        return touching, self.corner_weights @ corner_steps

    def extremes_nearby(self, values: Floats, operation: np.ufunc) -> Floats:
        """Return at each point the least or the greatest value within about a cell. Collective.

        Args:
            values: They are shaped (cells, points of a cell, components), and so is the result.
            operation: `np.minimum` or `np.maximum`.
        """
        of_cells = operation.reduce(values, axis=1, keepdims=True)
        at_vertices = self._reduced_at_vertices(of_cells, operation)
        return self.corner_weights @ at_vertices

    def precedence(self, is_trusted: Bools) -> Floats:
        """Rank the cells, for where they disagree on a degree of freedom. Collective.

        The cells that are trusted come above all others. Otherwise their places decide.
        """
        heights = self.cells.centres @ IRREGULAR_DIRECTION[: self.cells.dimension]
        least, greatest = extremes(self.space.mesh.comm, heights)
        precedence: Floats = heights + 2 * (greatest - least) * is_trusted
        return precedence

    def function(self, values: Floats, precedence: Floats) -> fem.Function:
        """Interpolate `values`, shaped (cells, points of a cell, components). Collective.

        A degree of freedom gets its value from the cell that has the greatest `precedence`.
        """
        order = precedence.argsort().astype(np.int32)
        component_count = math.prod(self.space.value_shape)
        by_component = np.ascontiguousarray(values[order].reshape(-1, component_count).T)
        u = fem.Function(self.space)
        u.interpolate(lambda x: by_component, order)  # A later cell overwrites an earlier one.

        if self.space.mesh.comm.size > 1:
            self._agree_between_ranks(u, precedence)
        return u

    def _agree_between_ranks(self, u: fem.Function, precedence: Floats) -> None:
        """Give each shared dof of u its value on the rank that has its best cell. Collective."""
        comm = self.space.mesh.comm
        dofmap = self.space.dofmap
        own_best = np.full(local_size(dofmap.index_map), -np.inf)
        np.maximum.at(own_best, dofmap.list[: len(precedence)], precedence[:, None])
        is_best = own_best == reduced(comm, dofmap.index_map, own_best, np.maximum)

        blocks = u.x.array.reshape(-1, dofmap.index_map_bs)
        offered = np.where(is_best[:, None], blocks, -np.inf)
        with np.errstate(invalid="ignore"):  # A missing value stays missing.
            blocks[:] = reduced(comm, dofmap.index_map, offered, np.maximum)

    def _are_corners_on_boundary(self) -> Bools:
        """Tell which (cells, corners) lie on the outer boundary. Collective."""
        cells, facets = np.nonzero(self.cells.is_outer)
        ends_outer_facet = np.zeros((*self.cells.vertices.shape, 1))
        ends_outer_facet[cells[:, None], self.cells.facet_corners[facets]] = 1
        return self._reduced_at_vertices(ends_outer_facet, np.maximum)[..., 0] > 0

    def _reduced_at_vertices(self, values: Floats, operation: np.ufunc) -> Floats:
        """Give each corner the least or the greatest value of the cells round it. Collective.

        The `values` and the result are shaped (cells, corners, components). The `values` may have
        one entry for all corners of a cell.
        """
        domain = self.space.mesh
        vertex_map = domain.topology.index_map(0)
        neutral = np.inf if operation is np.minimum else -np.inf
        at_vertices = np.full((local_size(vertex_map), values.shape[2]), neutral)
        operation.at(at_vertices, self.cells.vertices, values)
        return reduced(domain.comm, vertex_map, at_vertices, operation)[self.cells.vertices]
