"""Fits the routes of `pipeline/routes.py` to a finite element field on a user's mesh."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_strips.features.filling import fill
from fem_strips.features.given.in_fields import given_in_field
from fem_strips.features.partitions.finding import FoundPartition
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.scribbles.description import Describer
from fem_strips.features.segmentation import Segmentation
from fem_strips.features.thin.damage import break_test
from fem_strips.fem.cell_polynomials import CellField, at_corners
from fem_strips.fem.components import Function, components, function_from_components
from fem_strips.fem.data_weight import DataWeight
from fem_strips.fem.drawn_phases import drawn_at_corners, require_drawing_on
from fem_strips.fem.fields import Fields, with_ghost_cells
from fem_strips.fem.spaces import cell_space_of, is_image_function
from fem_strips.geometry.lines import no_lines
from fem_strips.grid.strokes import as_stroke_numbers
from fem_strips.meshing.cell_regions import regions_on_cells
from fem_strips.method.request import Request
from fem_strips.pipeline import routes
from fem_strips.pipeline.border_strips import DataScales
from fem_strips.pipeline.fields.dropouts import find_dropouts
from fem_strips.pipeline.fields.findings import FieldFindings, with_whole_borders
from fem_strips.pipeline.fields.search import FieldTraits, WeightedField
from fem_strips.pipeline.fields.variation import Variation, varies_everywhere
from fem_strips.pipeline.fields.warnings import empty_search_warning
from fem_strips.pipeline.fields.workspace import FieldWorkspace
from fem_strips.pipeline.findings import PlacedStrips, no_edgels
from fem_strips.pipeline.routes import RegionSolution
from fem_strips.pipeline.strip_search import line_lengths
from fem_strips.regions.borders import FIELD_BOUNDARY_TOLERANCE, Borders
from fem_strips.regions.in_meshes import cells_with_several_labels, regions_of_nodes
from fem_strips.regions.polygons import lines_along
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.lazy import Lazy
from fem_strips.runtime.mpi.failures import failing_together


def run_on_field(
    workspace: FieldWorkspace,
    f: Function,
    request: Request,
    *,
    value_range: tuple[float, float] | None,
    is_rgb: bool,
    weight: Function | None,
) -> FieldFindings:
    """Run the pipeline on a field. Collective.

    Args:
        workspace: Has the cells and the solvers of f's space.
        f: The field. The findings keep it, so it must be a copy of the user's.
        request: What the user asks for.
        value_range: Stands in for the least and the greatest value of f.
        is_rgb: Whether its components are red, green and blue.
        weight: How much the data count, from 0 to 1. None stands for 1.
    """
    data = f
    weighted = None
    if weight is not None:
        data, weighted = _filled(workspace, f, weight, request)
    adapter = FieldAdapter(
        workspace, data, request, value_range=value_range, is_rgb=is_rgb, weighted=weighted
    )
    findings = routes.run(adapter, request)
    return replace(findings, fields=findings.fields._replace(f=f))


def _filled(
    workspace: FieldWorkspace, f: Function, weight: Function, request: Request
) -> tuple[Function, WeightedField]:
    """Fill f in where its weight is low. Return the two forms of `FilledData`. Collective."""
    smoother = workspace.own_search.smoother
    scalar = smoother.data_space
    data_weight = DataWeight.of_field(scalar, weight)
    values = components(f, scalar)
    filled = fill(smoother, workspace.cells, values, data_weight, request.petsc_options)
    blended = function_from_components(f.function_space, scalar, filled.blended, "f")
    to_weigh = function_from_components(f.function_space, scalar, filled.to_weigh, "f")
    return blended, WeightedField(to_weigh, data_weight.of_cells)


class FieldAdapter:
    """The `routes.Adapter` for one run on a field.

    `given_regions` and `nodal_data` set two attributes, which `regions_of` and `outcome_of` read:
    `_nodal` is f interpolated at the corners of the cells, and `_has_data` marks the owned cells on
    which f is finite. `search` uses neither.
    """

    _nodal: Function
    _has_data: Bools

    def __init__(
        self,
        workspace: FieldWorkspace,
        f: Function,
        request: Request,
        *,
        value_range: tuple[float, float] | None,
        is_rgb: bool,
        weighted: WeightedField | None,
    ) -> None:
        self.comm = workspace.cells.comm
        self.is_rgb = is_rgb
        self._workspace = workspace
        self._f = f
        self._request = request
        self._value_range = value_range
        self._weighted = weighted
        self._variation = Variation.of(f, value_range)

    @property
    def scales(self) -> DataScales:
        cells = self._workspace.cells
        span = self._variation.usable_span
        return DataScales(cells.dimension, cells.typical_size, span, nominal_span=span)

    @property
    def describer(self) -> Describer:
        return self._workspace.describer

    def may_take_phases(self) -> bool:
        """Return False, since the fronts of a field are seldom borders between materials."""
        return False

    def given_regions(self) -> Segmentation | None:
        """Return the regions that f holds already, or None if they have yet to be found.

        It holds them if the options give levels or call its values labels, or if it is a DG0 field
        that looks like the numbers of materials.
        """
        if self._weighted is not None:
            return None
        request = self._request
        if request.scribbles is not None:
            return None
        is_cellwise = self._workspace.space.ufl_element().degree == 0
        may_be_labels = is_cellwise and (request.may_take_labels or "phases" in request.options)
        if not (request.gives_regions or may_be_labels):
            return None
        field = CellField.of(self._f)
        given = given_in_field(self.comm, field, request)
        if given is not None:
            self._nodal = at_corners(self._f, field)
            self._has_data = field.has_data
        return given

    def nodal_data(self) -> tuple[NodalField, Floats]:
        """Set the solver up for a partition. Return the nodes and the (channels, nodes) values."""
        smoother = self._workspace.own_search.smoother
        is_finite = np.isfinite(components(self._f, smoother.data_space)).all(axis=0)
        smoother.prepare(is_finite, self._request.petsc_options)
        self._nodal = at_corners(self._f, CellField.of(self._f))
        self._has_data = smoother.has_data
        field = NodalField.on_mesh(self._workspace.cells, smoother, self._request.kappa)
        low, high = self._value_range or (-np.inf, np.inf)
        return field, components(self._nodal, smoother.space).clip(low, high)

    def strokes(self, field: NodalField) -> Ints:
        """Give each node the greatest phase that is drawn at it in any of its cells."""
        domain = self._workspace.space.mesh
        scribbles = self._request.scribbles
        with failing_together(self.comm):
            require_drawing_on(domain, scribbles)
        at_corners_of_cells = drawn_at_corners(domain, scribbles)
        with failing_together(self.comm):
            numbers = as_stroke_numbers(at_corners_of_cells)
        phases = np.zeros(field.node_count, np.int32)
        np.maximum.at(phases, field.smoother.midpoints.corners, numbers)
        field.graph.reduce_copies(phases, np.maximum)
        return phases

    def regions_of(self, partition: FoundPartition) -> Segmentation:
        """Complete the labels that a partition gives the nodes with borders and a table."""
        values = components(self._nodal, self._workspace.own_search.smoother.space)
        labelling = partition.labelling
        regions = regions_of_nodes(
            labelling, values.T, partition.phases, has_stairs=partition.has_stairs
        )
        return Segmentation(regions, partition.warning, cells_with_several_labels(labelling))

    def outcome_of(self, solution: RegionSolution) -> FieldFindings:
        """Make the findings for regions that were given, or found by a partition."""
        f = self._f
        parameters = solution.parameters
        found, warning, on_borders = solution.segmentation
        K = np.zeros_like(self._has_data)
        K[self._has_data] = on_borders
        u = self._nodal
        if solution.u is not None:
            u = self._workspace.own_search.smoothed_field(solution.u, f.ufl_shape)
        fields = Fields.of(f, u, cell_space_of(f), K, parameters.kappa)

        borders = replace(
            found.borders,
            unit=self._workspace.resolution,
            boundary_tolerance=FIELD_BOUNDARY_TOLERANCE,
        )
        on_cells = _on_local_cells(replace(found, borders=borders), fields, self._has_data)
        regions = with_whole_borders(self.comm, lambda: on_cells)
        if borders.dimension == 2:
            lines = Lazy(
                lambda: lines_along(regions().borders, found.table, line_lengths(parameters))
            )
        else:
            lines = Lazy.of(no_lines())

        reading = {}
        if found.table.phases is not None and parameters.feature == "labels":
            reading["labels"] = len(found.table.phases)
        border_strips = solution.border_strips
        return FieldFindings(
            parameters=parameters.as_dict(),
            solver=solution.solver,
            reading=reading,
            was_searched=False,
            classifier=solution.classifier,
            regions=regions,
            strips=Lazy(lambda: border_strips.along(regions())),
            lines=lines,
            fields=fields,
            coordinates=self._workspace.coordinates,
            cell_size=parameters.cell_size,
            warning=warning,
        )

    def search(self) -> FieldFindings:
        """Place strips on the fronts of f, and trace the fronts. Collective.

        On one rank, the regions between the fronts are found only when they are first asked for.
        """
        bridged_count = self._bridge_dropouts() if self._request.repairs_faults else 0
        f = self._f
        workspace = self._workspace
        traits = self._traits()
        search = workspace.search_for(f, self._request.options, traits.span)
        found = search.run(f, self._request, traits)
        parameters = found.solution.parameters

        # A search on f's own mesh has made the DG0 space of v already.
        own_search = workspace.own_search
        cell_space = own_search.smoother.cell_space if search is own_search else cell_space_of(f)
        fields = Fields.of(f, found.u, cell_space, found.K, parameters.kappa)

        # Only these two stay alive until the regions are asked for, and not all that was found.
        close_gaps = found.close_gaps
        has_data = found.has_data
        coordinates = workspace.coordinates

        def find_regions() -> Regions:
            closed = close_gaps()
            if isinstance(closed, Borders):  # In the plane, the cells have no labels yet.
                return regions_on_cells(f, coordinates, closed)
            return _on_local_cells(closed, fields, has_data)

        fronts = found.lines.polylines if parameters.dimension == 2 else found.strips
        warning = None
        if len(fronts) == 0:
            warning = empty_search_warning(f, parameters, self._value_range, traits.is_constant)
        is_broken_at = None
        if found.is_broken is not None:
            is_broken_at = break_test(found.lines.polylines, found.is_broken)
        history = found.solution.strips.history
        return FieldFindings(
            parameters=parameters.as_dict(),
            solver=found.solution.solver,
            reading={"bridged": bridged_count} if bridged_count else {},
            was_searched=True,
            regions=with_whole_borders(self.comm, find_regions),
            strips=Lazy.of(PlacedStrips(found.strips, no_edgels(), history)),
            lines=Lazy.of(found.lines),
            sheets=found.sheets,
            is_broken_at=is_broken_at,
            fields=fields,
            coordinates=self._workspace.coordinates,
            cell_size=parameters.cell_size,
            warning=warning,
        )

    def _bridge_dropouts(self) -> int:
        """Fill in the NaN that lie scattered in `_f`, and count them on all ranks. Collective.

        They are treated as if they had the weight 0, which keeps a front sharp.
        """
        if self.comm.allreduce(bool(np.isfinite(self._f.x.array).all()), MPI.LAND):
            return 0
        workspace = self._workspace
        smoother = workspace.own_search.smoother
        scalar = smoother.data_space
        values = components(self._f, scalar)
        is_dropout = find_dropouts(smoother, is_missing=~np.isfinite(values).all(axis=0))
        owned_count = scalar.dofmap.index_map.size_local
        count = int(self.comm.allreduce(np.count_nonzero(is_dropout[:owned_count])))
        if count == 0:
            return 0

        weight = DataWeight.at_dofs(scalar, np.where(is_dropout, 0.0, 1.0))
        filled = fill(smoother, workspace.cells, values, weight, self._request.petsc_options)

        def bridged(f: Function) -> Function:
            merged = np.where(is_dropout, filled.blended, components(f, scalar))
            return function_from_components(f.function_space, scalar, merged, "f")

        self._f = bridged(self._f)
        if self._weighted is not None:
            self._weighted = self._weighted._replace(f=bridged(self._weighted.f))
        return count

    def _traits(self) -> FieldTraits:
        """Describe f for a search, which must not find fronts in numerical error. Collective.

        f counts as constant if its span is a rounding error, or if it is as small as an iterative
        solver's error and spread over most cells.
        """
        variation = self._variation
        is_constant = variation.is_rounding_error
        if not is_constant and self._value_range is None and variation.may_be_solver_error:
            is_constant = varies_everywhere(self._f, variation.span)
        return FieldTraits(
            span=variation.magnitude if is_constant else variation.span,
            is_rgb=self.is_rgb,
            is_constant=is_constant,
            is_simulated=not is_image_function(self._f),
            value_range=self._value_range,
            weighted=self._weighted,
        )


def _on_local_cells(regions: Regions, fields: Fields, has_data: Bools) -> Regions:
    """Spread the labels of the owned cells that have data to all local cells. Collective."""
    of_owned = np.zeros(len(has_data), np.int32)
    of_owned[has_data] = regions.labels
    return replace(regions, labels=with_ghost_cells(fields.v.function_space, of_owned))
