"""The one way from a finite element field to the attributes of its result."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from fem_strips.features.given.in_fields import GivenInField, given_in_field, of_nodes
from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.canvases import canvas_of_mesh
from fem_strips.features.partitions.finding import found_partition
from fem_strips.fem.cell_polynomials import CellField, at_corners
from fem_strips.fem.cells import cells_of
from fem_strips.fem.components import Function, Space, components, with_components
from fem_strips.fem.fields import Fields
from fem_strips.fem.spaces import cell_space_of, is_of_a_picture
from fem_strips.geometry.lines import Lines, no_lines
from fem_strips.meshing.field_regions import FieldRegions, LabelledRegions, MappedRegions
from fem_strips.method.options import DEFAULT_METHOD
from fem_strips.method.request import Request
from fem_strips.pipeline.field_cautions import is_error, why_a_field_is_empty
from fem_strips.pipeline.field_search import FieldSearch, Look, SearchElsewhere
from fem_strips.pipeline.given import given_solution
from fem_strips.pipeline.search_mesh import SearchMesh, least_width, parts_for
from fem_strips.pipeline.solution import Solution, line_lengths
from fem_strips.regions.polygons import RegionMap, lines_along
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes

# A span under the first share of the values is rounding error. Under the second it may be CG's.
ROUNDING, SOLVERS = 1e-11, 2e-4
LENGTHS = {"alpha", "beta", "epsilon", "delta", "width", "threshold"}  # The options that hold any.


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
        self._own, self._least_width = FieldSearch(space, self._cells), least_width(self._cells)
        self._elsewhere: dict[tuple[int, bool], FieldSearch | SearchElsewhere] = {}

    def close(self) -> None:
        self._own.close()
        for search in self._elsewhere.values():
            search.close()

    def run(
        self, f: Function, request: Request, value_range: tuple[float, float] | None, is_rgb: bool
    ) -> FieldOutcome:
        """`f` becomes the result's."""
        started, is_on_cells = time.perf_counter(), self._space.ufl_element().degree == 0
        rows = f.x.array.reshape(-1, self._space.dofmap.index_map_bs).T
        ranges = [value_range] if value_range else [extremes(self._comm, row) for row in rows]
        span, size = max(high - low for low, high in ranges), float(np.abs(ranges).max())
        is_flat, error = span <= ROUNDING * size, span / (size or 1)
        span = size or 1.0 if is_flat else span
        may_be_table = is_on_cells and (request.may_take_labels or "phases" in request.options)
        if request.gives_regions or may_be_table:
            field = CellField.of(f)
            if given := given_in_field(self._comm, field, request):
                return self._of_given(
                    f, at_corners(f, field), field.known, given, request, span, started
                )
        if request.finds_partition:
            return self._partition(f, request, value_range, is_rgb, span, started)

        is_flat = is_flat or (not value_range and error <= SOLVERS and is_error(f, span))
        look = Look((size or 1.0) if is_flat else span, is_rgb, is_flat, not is_of_a_picture(f))
        return self._searched(f, request, value_range, look)

    def _searched(
        self, f: Function, request: Request, value_range: tuple[float, float] | None, look: Look
    ) -> FieldOutcome:
        search = self._search_for(f, request, look.span)
        solution, u, K, known, strips, lines, find, sheets = search.run(f, request, look)
        p, is_plane = solution.parameters, self._cells.dimension == 2
        cell_space = self._own.smoother.cell_space if search is self._own else cell_space_of(f)
        fields, size = Fields.of(f, u, cell_space, K, p.kappa), p.cell_size
        regions: FieldRegions
        if is_plane:
            regions = MappedRegions(fields, size, cast(Callable[[], RegionMap], find))
        else:
            labelled = cast(Callable[[], Regions], find)
            regions = LabelledRegions(fields, size, known, labelled, size, sheets)
        is_empty = len(lines.polylines if is_plane else strips) == 0
        warning = why_a_field_is_empty(f, p, value_range, look.is_flat) if is_empty else None
        return FieldOutcome(_attributes(solution, fields, lines, strips), regions, warning)

    def _search_for(
        self, f: Function, request: Request, span: float
    ) -> FieldSearch | SearchElsewhere:
        """The published methods keep to the field's mesh, and given lengths keep their meaning."""
        options = request.options
        if options.get("method", DEFAULT_METHOD) != "refined":
            return self._own
        has_lengths = options.keys() & LENGTHS or options.get("feature") == "straight"
        parts, evens = parts_for(f, span), bool(self._least_width and not has_lengths)
        if parts == 1 and not evens:
            return self._own
        if (parts, evens) not in self._elsewhere:
            mesh = SearchMesh(f, self._cells, parts, evens)
            self._elsewhere[parts, evens] = (
                SearchElsewhere(mesh, self._space, self._unit / parts)
                if parts > 1 or mesh.stretch
                else self._own
            )
        return self._elsewhere[parts, evens]

    @property
    def _unit(self) -> float:
        """The least length that the borders of regions hold."""
        return min(self._least_width or np.inf, self._cells.typical_size)

    def _partition(
        self,
        f: Function,
        request: Request,
        value_range: tuple[float, float] | None,
        is_rgb: bool,
        span: float,
        started: float,
    ) -> FieldOutcome:
        smoother = self._own.smoother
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
        size, K, lines = self._cells.typical_size, known.copy(), no_lines()
        K[known] = given.K
        solution = given_solution(
            self._comm, given.regions, K, request, size, (span, span), started, canvas
        )
        fields = Fields.of(f, u, cell_space_of(f), K, solution.parameters.kappa)
        regions = LabelledRegions(fields, size, known, lambda: given.regions, self._unit)
        if self._cells.dimension == 2 and isinstance(whole := regions.borders, RegionMap):
            with failing_together(self._comm):
                lines = lines_along(whole, line_lengths(solution.parameters))
        strips = allgather(self._comm, solution.strips)
        attributes, phases = _attributes(solution, fields, lines, strips), regions.records.phases
        if phases is not None and solution.parameters.feature == "labels":
            attributes["reading"] = {"labels": len(phases)}
        return FieldOutcome(attributes, regions, given.warning)


def _attributes(solution: Solution, fields: Fields, lines: Lines, strips: Array) -> dict[str, Any]:
    return solution.summary() | fields._asdict() | lines._asdict() | {"strips": strips}
