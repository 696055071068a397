"""Joins the ranks' parts of an outcome into the findings that a result shows."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_strips.geometry.lines import Lines, no_lines
from fem_strips.geometry.raster import draw
from fem_strips.geometry.strips import sort_by_position
from fem_strips.geometry.surfels import are_of_sheets, draw_surfels, in_voxels
from fem_strips.pipeline.border_strips import BorderStrips
from fem_strips.pipeline.findings import PlacedStrips, no_edgels
from fem_strips.pipeline.grids.findings import (
    EdgeArrays,
    GridArrays,
    GridFindings,
    closed_up_image,
    closed_up_volume,
)
from fem_strips.pipeline.grids.outcome import GridOutcome, lines_between_centres
from fem_strips.pipeline.routes import RegionSolution
from fem_strips.pipeline.strip_search import StripSolution
from fem_strips.regions.in_grids import cells_on_borders
from fem_strips.regions.regions import Regions
from fem_strips.runtime.lazy import Lazy
from fem_strips.runtime.mpi.collectives import gather


def gather_findings(outcome: GridOutcome) -> GridFindings:
    """Join the ranks' strips or regions, on the outcome's `root` or on every rank. Collective."""
    if isinstance(outcome.solution, StripSolution):
        return _gather_search(outcome, outcome.solution)
    return _gather_regions(outcome, outcome.solution)


def _gather_search(outcome: GridOutcome, solution: StripSolution) -> GridFindings:
    """Gather the strips and the edges. The curves and regions are derived when asked for."""
    lines = Lazy.of(no_lines()) if outcome.is_volume else outcome.lazy_lines()
    surfels = solution.surfels(outcome.root) if outcome.is_volume else no_edgels()
    edge_arrays = outcome.whole_edge_arrays()
    records = gather(outcome.comm, outcome.own_strips(), outcome.root)
    arrays = outcome.whole_arrays()

    if not outcome.is_volume:
        has_saliences = solution.parameters.method == "refined"
        regions = Lazy(
            _trace_and_close_up, arrays, outcome.reading, lines, edge_arrays, has_saliences
        )
    elif outcome.comm.size > 1 and outcome.root is None:
        # Now the ranks can share this work. Later, each would have to do all of it.
        regions = Lazy.of(_whole_regions(outcome))
    else:
        regions = Lazy(closed_up_volume, arrays, outcome.reading, surfels)

    return GridFindings(
        parameters=solution.parameters.as_dict(),
        solver=solution.solver,
        reading=outcome.reading,
        was_searched=True,
        regions=regions,
        strips=Lazy.of(PlacedStrips(records, surfels, outcome.history)),
        lines=lines,
        sheets=surfels if are_of_sheets(surfels) else no_edgels(),
        arrays=arrays,
        edge_arrays=Lazy.of(edge_arrays),
    )


def _gather_regions(outcome: GridOutcome, solution: RegionSolution) -> GridFindings:
    """Gather the regions. The strips, curves and edges are derived when they are asked for."""
    arrays = outcome.whole_arrays()
    regions = _whole_regions(outcome)
    strips = Lazy(_strips_along, regions, solution.border_strips)
    if outcome.is_volume:
        lines = Lazy.of(no_lines())
    else:
        lines = Lazy(
            lines_between_centres, regions.borders, regions.table, arrays.shape, solution.parameters
        )
    return GridFindings(
        parameters=solution.parameters.as_dict(),
        solver=solution.solver,
        reading=outcome.reading,
        was_searched=False,
        classifier=solution.classifier,
        regions=Lazy.of(regions),
        strips=strips,
        lines=lines,
        arrays=arrays,
        edge_arrays=Lazy(_edge_arrays_along, regions, strips, arrays),
    )


def _trace_and_close_up(
    arrays: GridArrays,
    reading: dict[str, Any],
    lines: Lazy[Lines],
    drawn: EdgeArrays,
    has_saliences: bool,
) -> Regions:
    """Trace an image's curves, unless that has been done, and close them up."""
    return closed_up_image(arrays, reading, lines(), drawn, has_saliences)


def _whole_regions(outcome: GridOutcome) -> Regions:
    """Gather the labels and the borders of all ranks. The table is whole already. Collective."""
    return replace(outcome.regions, labels=outcome.whole_labels(), borders=outcome.whole_borders)


def _strips_along(regions: Regions, border_strips: BorderStrips) -> PlacedStrips:
    """Place the strips of whole regions. Users see a volume's surface elements, so sort those."""
    strips = border_strips.along(regions)
    if regions.borders.dimension == 2:
        return strips
    return strips._replace(
        edgels=sort_by_position(strips.edgels, border_strips.parameters.cell_size)
    )


def _edge_arrays_along(
    regions: Regions, strips: Lazy[PlacedStrips], arrays: GridArrays
) -> EdgeArrays:
    """Draw the borders of whole regions, from the edge elements of their strips."""
    edgels = strips().edgels
    whole_grid = tuple(slice(0, length) for length in arrays.shape)
    if len(arrays.shape) == 3:
        on_surfaces = draw_surfels(in_voxels(edgels, arrays.voxel), whole_grid)
        return EdgeArrays(on_surfaces & ~np.isnan(arrays.image))
    edges, strength = draw(edgels, arrays.shape, whole_grid[0])
    return EdgeArrays(edges, strength, cells_on_borders(regions.labels))
