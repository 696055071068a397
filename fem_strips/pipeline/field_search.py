"""The search for strips in a field, on its own mesh or on one that suits the search better."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_strips.features.task import Data
from fem_strips.fem.boundary import boundary_facets
from fem_strips.fem.cell_polynomials import CellField
from fem_strips.fem.cells import Cells, cells_of
from fem_strips.fem.components import Function, Space, cell_means, components, with_components
from fem_strips.fem.smoother import Smoother
from fem_strips.fem.spaces import linear_space, scalar_space
from fem_strips.geometry.lines import Lines, no_lines, with_segments
from fem_strips.geometry.stretch import Stretch
from fem_strips.geometry.strips import normals, positions
from fem_strips.geometry.surfels import are_of_sheets
from fem_strips.meshing.field_regions import NO_SHEETS
from fem_strips.method.request import Request
from fem_strips.pipeline.search_mesh import SearchMesh
from fem_strips.pipeline.solution import Solution, line_lengths, run
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.polygons import RegionMap
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes


class Look(NamedTuple):
    """How a field is to be seen."""

    span: float
    is_rgb: bool
    is_flat: bool  # Whether all that varies in it is error.
    is_simulated: bool


class Found(NamedTuple):
    solution: Solution
    u: Function
    K: Bools  # As `known`, on the owned cells.
    known: Bools
    strips: Array  # Of all ranks.
    lines: Lines
    find: Callable[[], RegionMap | Regions]  # It is collective.
    sheets: Array = NO_SHEETS  # The surfels of all ranks, if they have widths.


class FieldSearch:
    """Keeps the solver for one space. Everything is collective, and the owner calls `close`."""

    def __init__(self, space: Space, cells: Cells) -> None:
        self._space, self._comm, self._cells = space, cells.comm, cells

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self._space.mesh, scalar_space(self._space))

    @cached_property
    def _walls(self) -> Floats:
        return allgather(self._comm, self._cells.boundary)

    def close(self) -> None:
        if "smoother" in vars(self):
            vars(self).pop("smoother").destroy()

    def run(self, f: Function, request: Request, look: Look, true: Floats | None = None) -> Found:
        """`true` has the places of the nodes, if those have been moved."""
        smoother, cells = self.smoother, self._cells
        values = components(f, smoother.data_space)
        if look.is_flat:
            values = 0 * values + [[extremes(self._comm, row)[1]] for row in values]
        data = Data(values.copy, look.span, look.is_rgb)
        if look.is_simulated:
            data = replace(data, is_field=True, has_range=request.has_range)
        if true is not None:
            places = np.empty((cells.dimension, len(smoother.touches_data)))
            places[:, smoother.midpoints.corners.T] = true[cells.corners].T
            data = replace(data, true_places=places)
        solution = run(smoother, cells, data, request)
        u = with_components(smoother.space, solution.u, f.ufl_shape, "u")
        known, strips = smoother.known, allgather(self._comm, solution.strips)
        if cells.dimension == 3:
            find = _solid_regions(f, solution, true)
            sheets = solution.surfels() if are_of_sheets(solution.edgels) else NO_SHEETS
            return Found(solution, u, solution.K, known, strips, no_lines(), find, sheets)
        if self._comm.allreduce(not known.all()):
            walls = allgather(
                self._comm, boundary_facets(cells.domain, cells.corners, cells.radius, known)
            )
        else:
            walls = self._walls
        lines, p = solution.lines(walls), solution.parameters

        def make_map() -> RegionMap:
            from fem_strips.regions.closing.curves import of_field

            with failing_together(
                self._comm,
            ):
                return of_field(lines, walls, p.cell_size, p.method == "refined")

        return Found(solution, u, solution.K, known, strips, lines, make_map)


def _solid_regions(f: Function, solution: Solution, true: Floats | None) -> Callable[[], Regions]:
    surfels, field, comm = solution.own_surfels(), CellField.of(f), solution.comm

    def find() -> Regions:
        from fem_strips.regions.closing.surfels import mesh_regions

        network, _ = MeshGraph.of(comm, field.geometry.values, field.corners, field.ids)
        means = cell_means(f)[: len(field.known)][field.known]
        return mesh_regions(network, means, surfels, true)

    return find


class SearchElsewhere:
    """As `FieldSearch`, but on a `SearchMesh`. `unit` is the least length that its regions hold."""

    def __init__(self, mesh: SearchMesh, model: Space, unit: float) -> None:
        self._mesh, self._linear, self._unit = mesh, linear_space(model), unit
        self._search = FieldSearch(mesh.space, cells_of(mesh.domain))

    def close(self) -> None:
        self._search.close()

    def run(self, f: Function, request: Request, look: Look) -> Found:
        mesh, stretch = self._mesh, self._mesh.stretch
        true = mesh.true_nodes if stretch else None
        found = self._search.run(mesh.lifted(f), request, look, true)
        known, strips, lines = mesh.by_parents(found.known).all(axis=1), found.strips, found.lines
        sheets = found.sheets
        if stretch:
            strips, sheets = _true_strips(stretch, strips), _true_strips(stretch, sheets)
        if stretch and lines.polylines:
            lines = _true_lines(stretch, lines, found.solution)

        def find() -> RegionMap | Regions:
            regions = found.find()
            if isinstance(regions, Regions):
                labels = np.zeros(len(found.known), np.int32)
                labels[found.known] = regions.labels
                return regions._replace(labels=mesh.by_parents(labels)[known, 0])
            if stretch is None:
                return regions
            return regions._replace(points=stretch.undone(regions.points)[0], unit=self._unit)

        u, K = mesh.lowered(found.u, self._linear), mesh.by_parents(found.K).any(axis=1)
        return Found(found.solution, u, K & known, known, strips, lines, find, sheets)


def _true_strips(stretch: Stretch, strips: Array) -> Array:
    """Or plates, or surfels."""
    if len(strips) == 0:
        return strips
    strips, is_plane = strips.copy(), stretch.true.shape[1] == 2
    facing = normals(strips["angle"]) if is_plane else strips["normal"]
    places, facing, factors = stretch.facing(positions(strips), facing)
    for name, values in zip("xyz", places.T, strict=False):
        strips[name] = values
    if are_of_sheets(strips):
        strips["width"] *= factors
    else:
        strips["gradient"] /= factors
    if is_plane:
        strips["angle"] = np.arctan2(-facing[:, 0], facing[:, 1]) % np.pi
    else:
        strips["normal"] = facing
    return strips


def _true_lines(stretch: Stretch, lines: Lines, solution: Solution) -> Lines:
    ways = np.concatenate([np.gradient(line, axis=0) for line in lines.polylines])
    across = normals(np.arctan2(ways[:, 1], ways[:, 0]))
    places, _, factors = stretch.facing(np.concatenate(lines.polylines), across)
    stops = np.cumsum([len(line) for line in lines.polylines])[:-1]
    widths = lines.polyline_widths
    if widths is not None:
        widths = widths * [np.median(each) for each in np.split(factors, stops)]
    lengths = line_lengths(solution.parameters)
    lengths = lengths._replace(
        segment_tolerance=lengths.segment_tolerance * float(np.median(factors))
    )
    true = with_segments(np.split(places, stops), lines.polyline_strengths, lengths)
    return true._replace(polyline_widths=widths)
