"""Connected-component labelling of the phases of a graph's nodes, or of a mesh's cells.

Each rank finds its own components, and those that have a node or a facet in common are joined into
regions. The regions are numbered by position, so their labels do not depend on the ranks. While it
numbers them, no rank has a row for every region.
"""

import numpy as np

from fem_strips.regions.graphs.keys import position_keys
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.neighbours import Neighbours
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import global_max
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import global_components
from fem_strips.runtime.mpi.sorting import sorted_positions
from fem_strips.runtime.mpi.spread_rows import SpreadRows

# This comes after every position key.
_NO_KEY = np.iinfo(np.int64).max


def node_components(
    graph: NodeGraph, phases: Ints, component_of_node: Ints, by_phase: bool = False
) -> tuple[Ints, Ints]:
    """Return the `component_labels`, and the phase of each region from label 1 on. Collective."""
    labels = component_labels(graph, phases, component_of_node, by_phase)
    return labels, _phases_of_regions(graph.comm, labels, phases)


def component_labels(
    graph: NodeGraph, phases: Ints, component_of_node: Ints, by_phase: bool = False
) -> Ints:
    """Join the ranks' connected components of nodes into regions, and label those. Collective.

    Args:
        graph: The graph.
        phases: The phase of each node, or any class that no region may mix. 0 gets the label 0.
        component_of_node: The components within this rank, from 0. Each lies in one phase.
        by_phase: Whether the regions are sorted by their phase first. Otherwise the labels just
            rise with the `order` of the regions' first nodes, as a picture is read.

    Returns:
        The label of each node.
    """
    comm = graph.comm
    count = _component_count(component_of_node)
    keys = graph.ids[graph.shared, None]
    region_of_component = global_components(comm, count, component_of_node[graph.shared], keys)
    return _number_regions(
        comm, phases, graph.order, component_of_node, region_of_component, by_phase
    )


def cell_components(
    graph: MeshGraph, neighbours: Neighbours, phases: Ints, by_phase: bool
) -> tuple[Ints, Ints]:
    """Label the regions of cells that have one phase and are connected by facets. Collective.

    Args:
        graph: The mesh.
        neighbours: The neighbours of its cells.
        phases: The phase of each cell. Phase 0 gets the label 0.
        by_phase: Whether the regions are sorted by their phase first. Otherwise the labels just
            rise with the position of the regions' first cells, as a picture is read.

    Returns:
        The label of each cell, and the phase of each region from label 1 on.
    """
    comm = graph.comm
    component_of_cell = components(len(phases), _pairs_of_one_phase(neighbours, phases))
    continues_beyond = neighbours.beyond_unmatched(phases) == phases[neighbours.cell]
    region_of_component = global_components(
        comm,
        _component_count(component_of_cell),
        component_of_cell[neighbours.cell[continues_beyond]],
        neighbours.keys[continues_beyond],
    )
    order = position_keys(graph.midpoints, graph.box)
    labels = _number_regions(comm, phases, order, component_of_cell, region_of_component, by_phase)
    return labels, _phases_of_regions(comm, labels, phases)


def _pairs_of_one_phase(neighbours: Neighbours, phases: Ints) -> Ints:
    """Return the pairs of this rank's cells that have a facet and a phase in common, once each."""
    neighbour = neighbours.on_this_rank
    is_later = neighbour > np.arange(len(neighbour))[:, None]
    cell, facet = np.nonzero(is_later & (phases[neighbour] == phases[:, None]))
    return np.column_stack([cell, neighbour[cell, facet]])


def _component_count(component_of_item: Ints) -> int:
    return int(component_of_item.max(initial=-1)) + 1


def _number_regions(
    comm: Comm,
    phases: Ints,
    order: Ints,
    component_of_item: Ints,
    region_of_component: Ints,
    by_phase: bool,
) -> Ints:
    """Number the regions from 1, in the order of their first items. Collective.

    Args:
        comm: The communicator.
        phases: The phase of each item, which is a node or a cell.
        order: The position key of each item.
        component_of_item: The connected components within this rank.
        region_of_component: For each of those, a number for its region that all ranks agree on.
        by_phase: Whether the regions are sorted by their phase first.

    Returns:
        The label of each item.
    """
    count = len(region_of_component)
    phase_of_component = np.zeros(count, np.int64)
    phase_of_component[component_of_item] = phases
    first_key = np.full(count, _NO_KEY)
    np.minimum.at(first_key, component_of_item, order)

    regions = SpreadRows(comm, global_max(comm, region_of_component + 1), region_of_component)
    row_of_component = regions.index(region_of_component)
    phase = regions.reduce_at(row_of_component, phase_of_component, np.maximum, 0)[regions.own]
    first_key = regions.reduce_at(row_of_component, first_key, np.minimum, _NO_KEY)[regions.own]

    has_phase = phase > 0
    sort_keys = np.column_stack([phase, first_key] if by_phase else [first_key])
    own_labels = np.zeros(len(phase), np.int32)
    own_labels[has_phase] = 1 + sorted_positions(comm, sort_keys[has_phase])
    label_of_component = regions.with_ghosts(own_labels)[row_of_component]
    labels: Ints = label_of_component[component_of_item]
    return labels


def _phases_of_regions(comm: Comm, labels: Ints, phases: Ints) -> Ints:
    """Give every rank the phase of each region from label 1 on, given each item's. Collective."""
    regions = SpreadRows(comm, global_max(comm, labels) + 1, labels)
    phase_of_region = np.zeros(len(regions), np.int32)
    phase_of_region[regions.index(labels)] = phases
    return regions.allgather(regions.reduce(phase_of_region, np.maximum))[1:]
