"""The regions that a finite element field holds already, as labels or between levels."""

from dataclasses import replace

import numpy as np

from fem_strips.features.given.levels import bands_of, divide_at_levels, level_warning
from fem_strips.features.given.recognition import labels_in_cells
from fem_strips.features.given.subdivision import subdivided
from fem_strips.features.given.values import (
    phases_of_values,
    with_given_digits,
    without_rounding_errors,
)
from fem_strips.features.segmentation import Segmentation
from fem_strips.fem.cell_polynomials import CellField
from fem_strips.method.options import MAX_PHASES, phase_count
from fem_strips.method.request import Request
from fem_strips.regions.graphs.components import cell_components, node_components
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.neighbours import Neighbours
from fem_strips.regions.in_meshes import (
    cells_with_several_labels,
    regions_of_cells,
    regions_of_nodes,
)
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import bounding_box, on_any_rank
from fem_strips.runtime.mpi.communicator import Comm


@timed("regions")
def given_in_field(comm: Comm, field: CellField, request: Request) -> Segmentation | None:
    """Take the regions between levels, or of labels. None if the field is neither. Collective."""
    mesh, neighbours = MeshGraph.of(comm, field.geometry.values, field.corners, field.ids)
    if request.levels:
        return _between_levels(mesh, neighbours, field, request.levels)

    rounded = without_rounding_errors(comm, field.f.values)[field.f.dofs]
    varies_in_cell = rounded != rounded[:, :1]
    if on_any_rank(comm, varies_in_cell):
        return _of_nodal_labels(mesh, field)
    return _of_cell_labels(mesh, neighbours, field, rounded[:, 0], request)


def _between_levels(
    mesh: MeshGraph, neighbours: Neighbours, field: CellField, levels: list[float]
) -> Segmentation:
    """Divide a scalar field at these levels. Collective."""
    component_count = field.f.values.shape[1]
    if component_count > 1:
        raise ValueError(f"level needs a scalar field, but f has {component_count} components")
    least_of_cell, greatest_of_cell = field.f.ranges()
    [low], [high] = bounding_box(mesh.comm, np.append(least_of_cell, greatest_of_cell)[:, None])

    if field.f.element.degree == 0:
        bands = bands_of(least_of_cell, levels)
        labels, band_of_region = cell_components(mesh, neighbours, bands, by_phase=True)
        phases = PhaseMap(band_of_region, len(levels) + 1)
        found = _of_cells(mesh, neighbours, least_of_cell[:, None], labels, phases)
        return found._replace(warning=level_warning(levels, low, high))

    fine = subdivided(mesh, field, levels, magnitude=max(-low, high))
    labelling, phases, warning = divide_at_levels(fine.graph, fine.values, levels)
    regions = regions_of_nodes(labelling, fine.values[:, None], phases, has_stairs=False)
    regions = replace(regions, labels=regions.labels[fine.middles])
    is_part_cut = cells_with_several_labels(labelling)
    K = np.bincount(fine.parents, is_part_cut, len(fine.middles)) > 0
    # Between its nodes, the field may reach a level that it does not reach on them.
    [low], [high] = bounding_box(mesh.comm, fine.values[fine.graph.present, None])
    return Segmentation(regions, level_warning(levels, low, high, warning), K=K)


def _of_cell_labels(
    mesh: MeshGraph, neighbours: Neighbours, field: CellField, rounded: Floats, request: Request
) -> Segmentation | None:
    """Take the (cells, channels) `rounded` values for labels, if they are such. Collective."""
    comm = mesh.comm
    phase_of_cell, value_of_phase = phases_of_values(comm, rounded)
    value_count = len(value_of_phase)
    asked_count = phase_count(request.options)
    warning = None
    if "phases" in request.options:  # A table of materials has its phases already.
        if not 1 < value_count <= (asked_count or MAX_PHASES):
            return None
        if asked_count and value_count < asked_count:
            warning = f"the data have only {value_count} of the {asked_count} phases"
    elif not request.gives_regions:
        beyond = neighbours.beyond(phase_of_cell)
        recognised = labels_in_cells(comm, phase_of_cell, value_of_phase, beyond)
        if recognised is None or (request.tunes_search and not recognised.graph.has_faint_steps):
            return None

    values = field.f.values[field.f.dofs[:, 0]]
    labels, phase_of_region = cell_components(mesh, neighbours, phase_of_cell, by_phase=False)
    value_of_phase = with_given_digits(comm, value_of_phase, phase_of_cell, values)
    phases = PhaseMap.of_labels(phase_of_region, value_of_phase)
    return _of_cells(mesh, neighbours, values, labels, phases)._replace(warning=warning)


def _of_nodal_labels(mesh: MeshGraph, field: CellField) -> Segmentation:
    """Take the values at the vertices for labels, with borders halfway between them. Collective."""
    comm = mesh.comm
    element = field.f.element
    if element.degree > 1 or element.discontinuous:
        raise ValueError(
            "feature='labels' needs a field that is constant on each cell, or is continuous and of "
            "degree 1; for one that varies smoothly, give a level"
        )
    values = np.full((len(mesh.x), field.f.values.shape[1]), np.nan)
    values[mesh.corners] = field.f.values[field.f.dofs]
    phase_of_node, value_of_phase = phases_of_values(comm, without_rounding_errors(comm, values))
    components = mesh.local_components(phase_of_node)
    labels, phase_of_region = node_components(mesh, phase_of_node, components)

    edges = mesh.edges_between(labels)
    halfway = np.full(len(edges), 0.5)
    equal_margins = np.ones(len(labels), np.float32)
    labelling = Labelling(mesh, labels, edges, halfway, equal_margins)
    value_of_phase = with_given_digits(comm, value_of_phase, phase_of_node, values)
    phases = PhaseMap.of_labels(phase_of_region, value_of_phase)
    regions = regions_of_nodes(labelling, values, phases, has_stairs=True)
    return Segmentation(regions, K=cells_with_several_labels(labelling))


def _of_cells(
    mesh: MeshGraph, neighbours: Neighbours, values: Floats, labels: Ints, phases: PhaseMap
) -> Segmentation:
    """Complete the `labels` of the cells with borders, a table and the cut cells. Collective."""
    beyond = neighbours.beyond(labels)
    regions = regions_of_cells(mesh, labels, beyond, values, phases)
    # Of the two cells at a border, the one with the greater label is cut.
    K = ((beyond > 0) & (beyond < labels[:, None])).any(axis=1)
    return Segmentation(regions, K=K)
