"""The one way from a finite element field to the attributes of its result."""

import time
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fem_strips.features.given.in_fields import GivenInField, given_in_field, of_nodes
from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.canvases import canvas_of_mesh
from fem_strips.features.partitions.finding import found_partition
from fem_strips.features.task import Data
from fem_strips.fem.boundary import boundary_facets
from fem_strips.fem.cell_polynomials import CellField, at_corners, cell_space_of
from fem_strips.fem.cells import cells_of
from fem_strips.fem.components import (
    Function,
    Space,
    cell_means,
    components,
    scalar_space,
    with_components,
)
from fem_strips.fem.fields import Fields
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.labelling.mesh_network import MeshNetwork
from fem_strips.geometry.labelling.regions import Regions
from fem_strips.geometry.lines import Lines, lines_along
from fem_strips.geometry.regions.region_map import RegionMap
from fem_strips.meshing.field_regions import FieldRegions, LabelledRegions, MappedRegions
from fem_strips.method.request import Request
from fem_strips.pipeline.cautions import FOR_A_LEVEL_SET
from fem_strips.pipeline.given import given_solution
from fem_strips.pipeline.solution import Solution, line_lengths, run
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import extremes, failing_together
from fem_strips.runtime.sharing import ranks_of


class FieldOutcome(NamedTuple):
    attributes: dict[str, Any]
    regions: FieldRegions
    warning: str | None


class FieldPipeline:
    """Keeps what it has built for one space, on a mesh that stays in place.

    Everything is collective, and the owner calls `close`.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._comm, self._cells = space, space.mesh.comm, cells_of(space.mesh)

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self._space.mesh, scalar_space(self._space))

    @cached_property
    def _walls(self) -> Floats:
        return join(self._comm, self._cells.boundary)

    def close(self) -> None:
        if "_smoother" in vars(self):
            vars(self).pop("_smoother").destroy()

    def run(
        self, f: Function, request: Request, value_range: tuple[float, float] | None, is_rgb: bool
    ) -> FieldOutcome:
        """`f` becomes the result's."""
        started, is_on_cells = time.perf_counter(), self._space.ufl_element().degree == 0
        rows = f.x.array.reshape(-1, self._space.dofmap.index_map_bs).T
        ranges = [value_range] if value_range else [extremes(self._comm, row) for row in rows]
        span, size = max(high - low for low, high in ranges), float(np.abs(ranges).max())
        is_flat = span <= 1e-11 * size  # What is left is rounding error.
        span = size or 1.0 if is_flat else span
        may_be_table = is_on_cells and (request.may_take_labels or "phases" in request.options)
        if request.gives_regions or may_be_table:
            field = CellField.of(f)
            if given := given_in_field(ranks_of(self._comm), field, request):
                return self._of_given(
                    f, at_corners(f, field), field.known, given, request, span, started
                )
        if request.finds_partition:
            return self._partition(f, request, value_range, is_rgb, span, started)

        smoother = self._smoother
        values = components(f, smoother.data_space)
        solution = run(smoother, self._cells, Data(values.copy, span, is_rgb), request)
        u = with_components(smoother.space, solution.u, f.ufl_shape, "u")
        fields = Fields.of(f, u, smoother.cell_space, solution.K, solution.parameters.kappa)
        in_dimension = self._in_the_plane if self._cells.dimension == 2 else self._in_space
        lines, regions = in_dimension(solution, fields)
        is_empty = solution.history["strips"][-1] == 0 and solution.parameters.feature == "edges"
        may_be_level_set = is_empty and len(rows) == 1 and not is_flat
        warning = f"found no edges; {FOR_A_LEVEL_SET}" if may_be_level_set else None
        return FieldOutcome(_attributes(solution, fields, lines), regions, warning)

    def _partition(
        self,
        f: Function,
        request: Request,
        value_range: tuple[float, float] | None,
        is_rgb: bool,
        span: float,
        started: float,
    ) -> FieldOutcome:
        smoother = self._smoother
        values = components(at_corners(f, CellField.of(f)), smoother.space)
        present = np.isfinite(components(f, smoother.data_space)).all(axis=0)
        smoother.prepare(present, request.petsc_options)
        canvas = canvas_of_mesh(self._cells, smoother, request.kappa)
        windowed = values.clip(*value_range or (-np.inf, np.inf))
        found = found_partition(canvas, windowed, is_rgb, request.options)
        given = of_nodes(found.labelling, found.phases, values.T, has_stairs=found.has_stairs)
        given = given._replace(warning=found.warning)
        u = with_components(smoother.space, found.u, f.ufl_shape, "u")
        return self._of_given(f, u, smoother.known, given, request, span, started, canvas)

    def _of_given(
        self,
        f: Function,
        u: Function,
        known: Bools,
        given: GivenInField,
        request: Request,
        span: float,
        started: float,
        canvas: Canvas | None = None,
    ) -> FieldOutcome:
        size, K, lines = self._cells.typical_size, known.copy(), _no_lines()
        K[known] = given.K
        solution = given_solution(
            self._comm, given.regions, K, request, size, (span, span), started, canvas
        )
        fields = Fields.of(f, u, cell_space_of(f), K, solution.parameters.kappa)
        regions = LabelledRegions(fields, known, lambda: given.regions, size)
        if self._cells.dimension == 2 and isinstance(whole := regions.borders, RegionMap):
            with failing_together(self._comm):
                lines = lines_along(whole, line_lengths(solution.parameters))
        attributes, phases = _attributes(solution, fields, lines), regions.records.phases
        if phases is not None and solution.parameters.feature == "labels":
            attributes["reading"] = {"labels": len(phases)}
        return FieldOutcome(attributes, regions, given.warning)

    def _in_the_plane(self, solution: Solution, fields: Fields) -> tuple[Lines, FieldRegions]:
        cells, known, parameters = self._cells, self._smoother.known, solution.parameters
        if self._comm.allreduce(not known.all()):
            rim = boundary_facets(cells.domain, cells.corners, cells.radius, known)
            walls = join(self._comm, rim)
        else:
            walls = self._walls
        lines = solution.lines(walls)

        def make_map() -> RegionMap:
            from fem_strips.geometry.regions.finding import of_field

            return of_field(lines, walls, parameters.cell_size, parameters.method == "refined")

        return lines, MappedRegions(fields, make_map)

    def _in_space(self, solution: Solution, fields: Fields) -> tuple[Lines, FieldRegions]:
        surfels, field, ranks = solution.own_surfels(), CellField.of(fields.f), ranks_of(self._comm)

        def find() -> Regions:
            from fem_strips.geometry.solids.closing import mesh_regions

            network, _ = MeshNetwork.of(ranks, field.geometry.values, field.corners, field.ids)
            means = cell_means(fields.f)[: len(field.known)][field.known]
            return mesh_regions(network, means, surfels)

        regions = LabelledRegions(fields, field.known, find, solution.parameters.cell_size)
        return _no_lines(), regions


def _no_lines() -> Lines:
    return Lines([], np.empty(0), np.empty((0, 2, 3)), np.empty(0))


def _attributes(solution: Solution, fields: Fields, lines: Lines) -> dict[str, Any]:
    strips = join(solution.comm, solution.strips)
    return solution.summary() | fields._asdict() | lines._asdict() | {"strips": strips}
