"""The `Regions` of a field, from labels at the nodes or on the cells of its mesh.

Their labels are those of the graph's cells, which are the owned cells that have data. Everything is
collective.
"""

from typing import cast

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.labelling.facets import facet_borders
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.labelling.stairs import without_stairs
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import Measures, PhaseMap, RegionTable, label_sums, means_of
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce, global_max


def regions_of_nodes(
    labelling: Labelling, values: Floats, phases: PhaseMap | None, *, has_stairs: bool
) -> Regions:
    """Complete the labelling of a mesh's nodes with borders that run through its cells.

    Args:
        labelling: The labels, on a `MeshGraph`.
        values: The (nodes, channels) data, for the regions' means.
        phases: The regions' phases, if there are any.
        has_stairs: Whether the borders merely lie halfway between the nodes, and need smoothing.
    """
    graph = cast(MeshGraph, labelling.graph)
    count = global_max(graph.comm, labelling.labels)
    borders = labelling.borders()
    if has_stairs:
        borders = without_stairs(borders, count, may_be_fitted=False)
    sums = allreduce(graph.comm, label_sums(count, labelling.labels, values, graph.node_volumes()))
    table = RegionTable.of(borders.measures(count, graph.origin), sums, phases)
    return Regions(labelling.cell_labels(graph.corners), borders, table)


def regions_of_cells(
    graph: MeshGraph, labels: Ints, neighbour_labels: Ints, values: Floats, phases: PhaseMap
) -> Regions:
    """Complete the labels of a mesh's cells with borders along its facets.

    Where the mesh was not fitted to the regions, the borders' stairs are smoothed.

    Args:
        graph: This rank's cells.
        labels: The region of each cell.
        neighbour_labels: The (cells, facets) labels beyond each facet, with 0 for the outside.
        values: The (cells, channels) data, for the regions' means.
        phases: The regions' phases.
    """
    count = len(phases.of_regions)
    borders = facet_borders(graph, labels, neighbour_labels)
    borders = without_stairs(borders, count, may_be_fitted=True)
    return Regions(labels, borders, table_of_cells(graph, labels, count, borders, values, phases))


def table_of_cells(
    graph: MeshGraph,
    labels: Ints,
    count: int,
    borders: Borders,
    values: Floats,
    phases: PhaseMap | None = None,
) -> RegionTable:
    """Tabulate `count` regions by their cells, so that the volumes are those which `dx` gives.

    Only the size of each region's border comes from the smooth `borders`.
    """
    position_sums = allreduce(graph.comm, label_sums(count, labels, graph.midpoints, graph.volumes))
    sums = allreduce(graph.comm, label_sums(count, labels, values, graph.volumes))
    surface = borders.measures(count, graph.origin).surface
    measures = Measures(volume=sums[:, 0], surface=surface, centre=means_of(position_sums))
    return RegionTable.of(measures, sums, phases)


def cells_with_several_labels(labelling: Labelling) -> Bools:
    """Mark the cells of a `MeshGraph` whose corners differ in label. Not collective."""
    graph = cast(MeshGraph, labelling.graph)
    at_corners = labelling.labels.take(graph.corners.T)
    differs: Bools = np.any(at_corners != at_corners[0], axis=0)
    return differs
