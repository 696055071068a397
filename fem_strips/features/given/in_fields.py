"""The labels or the levels of a finite element field."""

from typing import NamedTuple, cast

import numpy as np

from fem_strips.features.given.levels import bands_of, level_labelling, unreached
from fem_strips.features.given.recognition import labels_in_cells
from fem_strips.features.given.subdivision import subdivided
from fem_strips.features.given.values import phases_of_values, without_rounding_errors
from fem_strips.fem.cell_polynomials import CellField
from fem_strips.method.request import Request
from fem_strips.regions.borders import facet_borders
from fem_strips.regions.graphs.components import cell_pieces, node_pieces
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.neighbours import Neighbours
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.labelling.stairs import without_stairs
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import Phases, RegionTable, label_sums
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box, global_max
from fem_strips.runtime.mpi.communicator import Comm


class GivenInField(NamedTuple):
    regions: Regions  # With the labels of the cells that have data.
    K: Bools  # Those of them that lie on a border.
    warning: str | None = None


@phase("regions")
def given_in_field(comm: Comm, field: CellField, request: Request) -> GivenInField | None:
    """None if the field is to be searched. Collective."""
    mesh, neighbours = MeshGraph.of(comm, field.geometry.values, field.corners, field.ids)
    if levels := request.levels:
        return _of_levels(mesh, neighbours, field, levels)
    at = without_rounding_errors(comm, field.f.values)[field.f.dofs]
    if allreduce(comm, np.array([(at != at[:, :1]).sum()]))[0]:
        return _of_nodal_labels(mesh, field)
    phases, table = phases_of_values(comm, at[:, 0])
    asked, warning = request.options.get("phases"), None
    if asked:  # A table of materials has them already.
        if not 1 < len(table) <= asked:
            return None
        warning = f"the data have only {len(table)} of the {asked} phases" * (len(table) < asked)
    elif not request.gives_regions:
        pieces = labels_in_cells(comm, phases, table, neighbours.beyond(phases))
        if pieces is None or (request.tunes_search and not pieces.are_close):
            return None
    found = _of_cells(mesh, neighbours, field.f.values[field.f.dofs[:, 0]], phases, len(table))
    return found._replace(warning=warning or None)


def _of_levels(
    mesh: MeshGraph, neighbours: Neighbours, field: CellField, levels: list[float]
) -> GivenInField:
    if (count := field.f.values.shape[1]) > 1:
        raise ValueError(f"level needs a scalar field, but f has {count} components")
    least, greatest = field.f.ranges()
    low, high = bounding_box(mesh.comm, np.append(least, greatest)[:, None])[:, 0]
    if field.f.element.degree == 0:
        bands, number = bands_of(least, levels), len(levels) + 1
        found = _of_cells(mesh, neighbours, least[:, None], bands, number, by_phase=True)
        return found._replace(warning=unreached(levels, low, high))
    network, values, parents, middles = subdivided(mesh, field, levels, max(-low, high))
    labelling, phases, warning = level_labelling(network, values, levels)
    found = of_nodes(labelling, phases, values[:, None], middles)
    low, high = bounding_box(mesh.comm, values[network.present, None])[:, 0]
    warning = "; ".join(filter(None, [unreached(levels, low, high), warning])) or None
    return GivenInField(found.regions, np.bincount(parents, found.K, len(middles)) > 0, warning)


def _of_nodal_labels(mesh: MeshGraph, field: CellField) -> GivenInField:
    element = field.f.element
    if element.degree > 1 or element.discontinuous:
        raise ValueError(
            "feature='labels' needs a field that is constant on each cell, or is continuous and of "
            "degree 1; for one that varies smoothly, give a level"
        )
    values = np.full((len(mesh.x), field.f.values.shape[1]), np.nan)
    values[mesh.corners] = field.f.values[field.f.dofs]
    phases, table = phases_of_values(mesh.comm, without_rounding_errors(mesh.comm, values))
    labels, of_regions = node_pieces(mesh, phases, mesh.parts(phases))
    links, depths = mesh.links_between(labels), np.ones(len(labels), np.float32)
    labelling = Labelling(mesh, labels, links, np.full(len(links), 0.5), depths)
    return of_nodes(labelling, Phases(of_regions, len(table)), values, has_stairs=True)


def of_nodes(
    labelling: Labelling,
    phases: Phases | None,
    values: Floats,
    middles: Ints | slice = slice(None),
    has_stairs: bool = False,
) -> GivenInField:
    """K is of the network's cells, and the labels are of the `middles` among them."""
    network = cast(MeshGraph, labelling.network)
    comm, corners, count = network.comm, network.corners, global_max(network.comm, labelling.labels)
    borders = labelling.borders()
    if has_stairs:
        borders = without_stairs(borders, comm, count, may_be_fitted=False)
    sums = allreduce(comm, label_sums(count, [(labelling.labels, values, network.node_volumes())]))
    records = RegionTable.of(borders.measures(comm, count, network.origin), sums, phases)
    at = labelling.labels.take(corners.T)
    regions = Regions(labelling.cell_labels(corners)[middles], records, borders)
    return GivenInField(regions, (at != at[0]).any(axis=0))


def _of_cells(
    mesh: MeshGraph,
    neighbours: Neighbours,
    values: Floats,
    phases: Ints,
    number: int,
    by_phase: bool = False,
) -> GivenInField:
    labels, of_regions = cell_pieces(mesh, neighbours, phases, by_phase)
    comm, beyond, count = mesh.comm, neighbours.beyond(labels), len(of_regions)
    borders = without_stairs(facet_borders(mesh, labels, beyond), comm, count, may_be_fitted=True)
    sums = allreduce(
        comm, label_sums(count, [(labels, np.c_[mesh.midpoints, values], mesh.volumes)])
    )
    outlines = borders.measures(comm, count, mesh.origin)
    records = RegionTable.of_cells(outlines, sums, Phases(of_regions, number))
    K = ((beyond > 0) & (beyond < labels[:, None])).any(axis=1)
    return GivenInField(Regions(labels, records, borders), K)
