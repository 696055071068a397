"""The search for strips in a field, on the mesh that the field lies on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.features.task import SearchData, WeightedData
from fem_strips.features.thin.damage import are_broken, as_damage, is_damage
from fem_strips.fem.boundary import boundary_facets
from fem_strips.fem.cell_polynomials import CellField, at_corners
from fem_strips.fem.cells import Cells
from fem_strips.fem.components import Function, Space, cell_means, components, with_components
from fem_strips.fem.profiles import profiles
from fem_strips.fem.smoother import Smoother
from fem_strips.fem.spaces import scalar_space
from fem_strips.geometry.lines import Lines, no_lines
from fem_strips.method.options import THIN_LINES
from fem_strips.method.parameters import Parameters
from fem_strips.method.request import Request
from fem_strips.pipeline.strip_search import StripSolution, search_strips
from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes


class WeightedField(NamedTuple):
    """The f and the w of the equation w (u − f) − α div(v ∇u) = 0."""

    f: Function
    weight: Floats  # Of each owned cell.


class FieldTraits(NamedTuple):
    """What a search must know about a field, beside its values."""

    span: float  # Its greatest value less its least, or if it is constant its magnitude.
    is_rgb: bool
    is_constant: bool  # Whether all that varies in it is numerical error.
    is_simulated: bool  # Otherwise it was made from a picture.
    value_range: tuple[float, float] | None  # The user's.
    weighted: WeightedField | None  # If the user has given a weight.


class SearchedField(NamedTuple):
    """What a search has found in a field, in the coordinates of the field's mesh.

    Attributes:
        solution: What the loop ended with, on the mesh that was searched.
        u: The smoothed field.
        K: Which of the owned cells the strips cut.
        has_data: On which of the owned cells the field is finite.
        strips: The strips of all ranks.
        lines: The curves through those, in the plane.
        is_broken: For the cracks of a damage field in the plane, whether the material is broken at
            each point of the polylines in turn. For any other curves it is None.
        sheets: The surface elements of all ranks' thin sheets, if such were searched for.
        close_gaps: Closes the gaps in the curves or surfaces, so that they enclose regions. It is
            collective. In the plane it gives every rank all borders of the regions. In space it
            gives the regions, with labels for the owned cells with data.
    """

    solution: StripSolution
    u: Function
    K: Bools
    has_data: Bools
    strips: Array
    lines: Lines
    is_broken: Bools | None
    sheets: Array
    close_gaps: Callable[[], Borders | Regions]


class FieldSearch:
    """Searches the fields of one space for fronts, and keeps the solver from one to the next.

    Everything is collective, and the owner calls `close`.
    """

    def __init__(self, space: Space, cells: Cells) -> None:
        self._space = space
        self._cells = cells
        self._comm = cells.comm

    @cached_property
    def smoother(self) -> Smoother:
        """The solver, which is built on first use, since labels and levels need none."""
        return Smoother(self._space.mesh, scalar_space(self._space))

    def close(self) -> None:
        """Free the solver, if it has been built."""
        if "smoother" in vars(self):  # That is where `cached_property` stores it.
            vars(self).pop("smoother").destroy()

    def run(
        self, f: Function, request: Request, traits: FieldTraits, true_nodes: Floats | None = None
    ) -> SearchedField:
        """Place strips on the fronts of f, and in the plane trace curves along them.

        If the mesh's nodes have been moved for the search, `true_nodes` has their true positions.
        """
        smoother = self.smoother
        data = self._search_data(f, request, traits, true_nodes)
        solution = search_strips(smoother, self._cells, data, request)
        close_gaps: Callable[[], Borders | Regions]
        if self._cells.dimension == 2:
            boundary = self._boundary_of_data()
            edgels = allgather(self._comm, solution.covered_edgels())
            with failing_together(self._comm):
                lines = solution.tracer(boundary).lines(edgels)
            close_gaps = partial(_closed_curves, self._comm, lines, boundary, solution.parameters)
        else:
            lines = no_lines()
            # The geometry is copied now, since the user may move the mesh before asking.
            field = CellField.of(f)
            close_gaps = partial(_closed_surfaces, f, field, solution.own_surfels(), true_nodes)
        return SearchedField(
            solution=solution,
            u=self.smoothed_field(solution.u, f.ufl_shape),
            K=solution.K,
            has_data=smoother.has_data,
            strips=allgather(self._comm, solution.strips.records),
            lines=lines,
            is_broken=self._are_broken(f, lines, solution.parameters.feature, traits),
            sheets=solution.sheets(),
            close_gaps=close_gaps,
        )

    def smoothed_field(self, u: Floats, shape: tuple[int, ...]) -> Function:
        """Make a Function of the (channels, nodes) values of u, with NaN in holes. Collective."""
        smoother = self.smoother
        values = np.where(smoother.touches_data, u, np.nan)
        return with_components(smoother.space, values, shape, "u")

    def _search_data(
        self, f: Function, request: Request, traits: FieldTraits, true_nodes: Floats | None
    ) -> SearchData:
        """Copy the components of f into (channels, dofs) arrays, and attach its `traits`."""
        smoother = self.smoother
        values = components(f, smoother.data_space)
        if traits.is_constant:  # Remove the numerical error, but keep the holes of NaN.
            greatest = [[extremes(self._comm, row)[1]] for row in values]
            values = 0 * values + greatest
        data = SearchData(values=values.copy, span=traits.span, is_rgb=traits.is_rgb)
        if traits.weighted is not None and not traits.is_constant:
            to_weigh = partial(components, traits.weighted.f, smoother.data_space)
            data = replace(data, weighted=WeightedData(to_weigh, traits.weighted.weight))
        if traits.is_simulated:
            data = replace(data, is_simulated=True, has_range=request.has_range)
        if true_nodes is not None:
            dof_count = len(smoother.touches_data)
            at_dofs = np.empty((self._cells.dimension, dof_count))
            at_dofs[:, smoother.midpoints.corners.T] = true_nodes[self._cells.corners].T
            data = replace(data, true_coordinates=at_dofs)
        return data

    def _are_broken(
        self, f: Function, lines: Lines, feature: str, traits: FieldTraits
    ) -> Bools | None:
        """Mark the broken points of the `lines`, if those are the cracks of a damage field."""
        if not (traits.is_simulated and feature in THIN_LINES and lines.polylines):
            return None
        smoother = self.smoother
        nodal = components(at_corners(f, CellField.of(f)), smoother.space).mean(axis=0)
        damage = as_damage(self._comm, nodal, traits.value_range, is_dark=feature == "dark")
        if not is_damage(self._comm, damage[: smoother.space.dofmap.index_map.size_local]):
            return None
        dofs = smoother.midpoints.corners
        sample_damage = partial(profiles, self._cells, dofs, smoother.has_data, damage[None])
        return are_broken(self._comm, sample_damage, lines.polylines, self._boundary_of_data())

    def _boundary_of_data(self) -> Floats:
        """Give every rank the (n, 2, 2) ends of the facets round the plane cells with data.

        The smoother knows which cells have data, so f must have been loaded into it.
        """
        cells = self._cells
        has_data = self.smoother.has_data
        has_holes = self._comm.allreduce(not has_data.all())
        if not has_holes:
            return self._outer_boundary
        own_facets = boundary_facets(cells.domain, cells.corners, cells.radius, has_data)
        return allgather(self._comm, own_facets)

    @cached_property
    def _outer_boundary(self) -> Floats:
        """The (n, 2, 2) ends of all ranks' facets on the boundary of a plane mesh."""
        return allgather(self._comm, self._cells.boundary)


def _closed_curves(
    comm: MPI.Comm, lines: Lines, boundary: Floats, parameters: Parameters
) -> Borders:
    """Close the gaps in the curves, and return the borders of the regions that they then enclose.

    It is collective, but every rank does the whole work. `boundary` has the (n, 2, 2) ends of the
    facets round the cells with data.
    """
    from fem_strips.regions.closing.curves import close_field_curves  # Shapely is slow to import.

    is_refined = parameters.method == "refined"
    with failing_together(comm):
        return close_field_curves(lines, boundary, parameters.cell_size, is_refined)


def _closed_surfaces(
    f: Function, field: CellField, surfels: Array, true_nodes: Floats | None
) -> Regions:
    """Divide the mesh of f into regions along this rank's surface elements. Collective.

    `field` is a copy of the mesh's cells and of their geometry.
    """
    from fem_strips.regions.closing.surfels import close_field_surfaces  # SciPy is slow to import.

    comm = f.function_space.mesh.comm
    graph, _ = MeshGraph.of(comm, field.geometry.values, field.corners, field.ids)
    owned_means = cell_means(f)[: len(field.has_data)]
    return close_field_surfaces(graph, owned_means[field.has_data], surfels, true_nodes)
