"""The connected pieces of each phase, with the same labels on any number of ranks."""

import numpy as np

from fem_strips.geometry.labelling.mesh_network import MeshNetwork, Neighbours
from fem_strips.geometry.labelling.network import Network, position_keys
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.ranks import Ranks
from fem_strips.runtime.union_find import components


def node_pieces(network: Network, phases: Ints, parts: Ints) -> tuple[Ints, Ints]:
    """The label of each node, and the phase of each region, from this rank's `parts`. Collective.

    Labels rise with the phase, and then as a picture is read. Phase 0 gets the label 0.
    """
    shared = network.shared
    return _labelled(network.ranks, phases, parts, network.order, shared, network.ids[shared, None])


def cell_pieces(network: MeshNetwork, neighbours: Neighbours, phases: Ints) -> tuple[Ints, Ints]:
    """The same for cells, which their facets join."""
    other = neighbours.on_this_rank
    cell, facet = np.nonzero(
        (other > np.arange(len(other))[:, None]) & (phases[other] == phases[:, None])
    )
    parts = components(len(phases), np.column_stack([cell, other[cell, facet]]))
    goes_on = neighbours.beyond_rim(phases) == phases[neighbours.cell]
    order = position_keys(network.midpoints, network.box)
    shared, keys = neighbours.cell[goes_on], neighbours.keys[goes_on]
    return _labelled(network.ranks, phases, parts, order, shared, keys)


def _labelled(
    ranks: Ranks, phases: Ints, parts: Ints, order: Ints, shared: Ints, keys: Ints
) -> tuple[Ints, Ints]:
    count = int(parts.max(initial=-1)) + 1
    phase, first = np.zeros(count, np.int64), np.full(count, np.iinfo(np.int64).max)
    phase[parts] = phases
    np.minimum.at(first, parts, order)
    region = ranks.united(count, parts[shared], keys)
    rows = ranks.joined(np.column_stack([region, first, phase])[phase > 0])
    rows = rows[np.lexsort(rows.T)]
    rows = rows[np.sort(np.unique(rows[:, 0], return_index=True)[1])]
    label = np.zeros(max(rows[:, 0].max(initial=0), region.max(initial=0)) + 1, np.int32)
    label[rows[:, 0]] = 1 + np.arange(len(rows))
    return np.where(phase > 0, label[region], np.int32(0))[parts], rows[:, 2].astype(np.int32)
