"""The labels or the levels of a finite element field."""

from dataclasses import replace

import numpy as np

from fem_strips.features.given.levels import bands_of, level_labelling, unreached
from fem_strips.features.given.recognition import labels_in_cells
from fem_strips.features.given.subdivision import subdivided
from fem_strips.features.given.values import as_given, phases_of_values, without_rounding_errors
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
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box
from fem_strips.runtime.mpi.communicator import Comm


@timed("regions")
def given_in_field(comm: Comm, field: CellField, request: Request) -> Segmentation | None:
    """Take the regions between levels, or of labels. None if the field is neither. Collective."""
    mesh, neighbours = MeshGraph.of(comm, field.geometry.values, field.corners, field.ids)
    if levels := request.levels:
        return _of_levels(mesh, neighbours, field, levels)
    at = without_rounding_errors(comm, field.f.values)[field.f.dofs]
    if allreduce(comm, np.array([(at != at[:, :1]).sum()]))[0]:
        return _of_nodal_labels(mesh, field)
    phases, table = phases_of_values(comm, at[:, 0])
    asked, warning = phase_count(request.options) or 0, None
    if "phases" in request.options:  # A table of materials has them already.
        if not 1 < len(table) <= (asked or MAX_PHASES):
            return None
        warning = f"the data have only {len(table)} of the {asked} phases" * (len(table) < asked)
    elif not request.gives_regions:
        pieces = labels_in_cells(comm, phases, table, neighbours.beyond(phases))
        if pieces is None or (request.tunes_search and not pieces.are_close):
            return None
    values = field.f.values[field.f.dofs[:, 0]]
    labels, of_regions = cell_components(mesh, neighbours, phases, by_phase=False)
    phase_map = PhaseMap.of_labels(of_regions, as_given(comm, table, phases, values))
    found = _of_cells(mesh, neighbours, values, labels, phase_map)
    return found._replace(warning=warning or None)


def _of_levels(
    mesh: MeshGraph, neighbours: Neighbours, field: CellField, levels: list[float]
) -> Segmentation:
    if (count := field.f.values.shape[1]) > 1:
        raise ValueError(f"level needs a scalar field, but f has {count} components")
    least, greatest = field.f.ranges()
    low, high = bounding_box(mesh.comm, np.append(least, greatest)[:, None])[:, 0]
    if field.f.element.degree == 0:
        bands = bands_of(least, levels)
        labels, of_regions = cell_components(mesh, neighbours, bands, by_phase=True)
        phase_map = PhaseMap(of_regions, len(levels) + 1)
        found = _of_cells(mesh, neighbours, least[:, None], labels, phase_map)
        return found._replace(warning=unreached(levels, low, high))
    network, values, parents, middles = subdivided(mesh, field, levels, max(-low, high))
    labelling, phases, warning = level_labelling(network, values, levels)
    regions = regions_of_nodes(labelling, values[:, None], phases, has_stairs=False)
    regions = replace(regions, labels=regions.labels[middles])
    K = np.bincount(parents, cells_with_several_labels(labelling), len(middles)) > 0
    low, high = bounding_box(mesh.comm, values[network.present, None])[:, 0]
    warning = "; ".join(filter(None, [unreached(levels, low, high), warning])) or None
    return Segmentation(regions, warning, K)


def _of_nodal_labels(mesh: MeshGraph, field: CellField) -> Segmentation:
    element = field.f.element
    if element.degree > 1 or element.discontinuous:
        raise ValueError(
            "feature='labels' needs a field that is constant on each cell, or is continuous and of "
            "degree 1; for one that varies smoothly, give a level"
        )
    values = np.full((len(mesh.x), field.f.values.shape[1]), np.nan)
    values[mesh.corners] = field.f.values[field.f.dofs]
    phases, table = phases_of_values(mesh.comm, without_rounding_errors(mesh.comm, values))
    labels, of_regions = node_components(mesh, phases, mesh.local_components(phases))
    links, depths = mesh.edges_between(labels), np.ones(len(labels), np.float32)
    labelling = Labelling(mesh, labels, links, np.full(len(links), 0.5), depths)
    phase_map = PhaseMap.of_labels(of_regions, as_given(mesh.comm, table, phases, values))
    regions = regions_of_nodes(labelling, values, phase_map, has_stairs=True)
    return Segmentation(regions, K=cells_with_several_labels(labelling))


def _of_cells(
    mesh: MeshGraph, neighbours: Neighbours, values: Floats, labels: Ints, phases: PhaseMap
) -> Segmentation:
    beyond = neighbours.beyond(labels)
    regions = regions_of_cells(mesh, labels, beyond, values, phases)
    # Of the two cells at a border, the one with the greater label is cut.
    K = ((beyond > 0) & (beyond < labels[:, None])).any(axis=1)
    return Segmentation(regions, K=K)
