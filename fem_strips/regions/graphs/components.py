"""The connected pieces of each phase, with the same labels on any number of ranks."""

import numpy as np

from fem_strips.regions.graphs.mesh_graph import MeshGraph, Neighbours
from fem_strips.regions.graphs.node_graph import NodeGraph, position_keys
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.shared_items import global_components


def node_pieces(
    network: NodeGraph, phases: Ints, parts: Ints, by_phase: bool = False
) -> tuple[Ints, Ints]:
    """The label of each node, and the phase of each region, from this rank's `parts`. Collective.

    Labels rise as a picture is read, or `by_phase` first. Phase 0 gets the label 0.
    """
    shared = network.shared
    region = global_components(
        network.comm, _count(parts), parts[shared], network.ids[shared, None]
    )
    return _labelled(network.comm, phases, parts, region, network.order, by_phase)


def cell_pieces(
    network: MeshGraph, neighbours: Neighbours, phases: Ints, by_phase: bool
) -> tuple[Ints, Ints]:
    """The same for cells, which their facets join."""
    other = neighbours.on_this_rank
    cell, facet = np.nonzero(
        (other > np.arange(len(other))[:, None]) & (phases[other] == phases[:, None])
    )
    parts = components(len(phases), np.column_stack([cell, other[cell, facet]]))
    goes_on = neighbours.beyond_rim(phases) == phases[neighbours.cell]
    order = position_keys(network.midpoints, network.box)
    region = global_components(
        network.comm, _count(parts), parts[neighbours.cell[goes_on]], neighbours.keys[goes_on]
    )
    return _labelled(network.comm, phases, parts, region, order, by_phase)


def _count(parts: Ints) -> int:
    return int(parts.max(initial=-1)) + 1


def _labelled(
    comm: Comm, phases: Ints, parts: Ints, region: Ints, order: Ints, by_phase: bool
) -> tuple[Ints, Ints]:
    """Each part belongs to a `region`, whose number all ranks agree on."""
    count = len(region)
    phase, first = np.zeros(count, np.int64), np.full(count, np.iinfo(np.int64).max)
    phase[parts] = phases
    np.minimum.at(first, parts, order)
    rows = allgather(comm, np.column_stack([region, first, phase])[phase > 0])
    rows = rows[np.lexsort(rows.T[1 : 2 + by_phase])]
    rows = rows[np.sort(np.unique(rows[:, 0], return_index=True)[1])]
    label = np.zeros(max(rows[:, 0].max(initial=0), region.max(initial=0)) + 1, np.int32)
    label[rows[:, 0]] = 1 + np.arange(len(rows))
    return np.where(phase > 0, label[region], np.int32(0))[parts], rows[:, 2].astype(np.int32)
