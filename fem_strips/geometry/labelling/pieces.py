"""The connected pieces of each phase, with the same labels on any number of ranks."""

import numpy as np

from fem_strips.geometry.labelling.mesh_network import MeshNetwork, Neighbours
from fem_strips.geometry.labelling.network import Network, position_keys
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.ranks import Ranks
from fem_strips.runtime.union_find import components


def node_pieces(
    network: Network, phases: Ints, parts: Ints, by_phase: bool = False
) -> tuple[Ints, Ints]:
    """The label of each node, and the phase of each region, from this rank's `parts`. Collective.

    Labels rise as a picture is read, or `by_phase` first. Phase 0 gets the label 0.
    """
    shared = network.shared
    region = network.ranks.united(_count(parts), parts[shared], network.ids[shared, None])
    return _labelled(network.ranks, phases, parts, region, network.order, by_phase)


def cell_pieces(
    network: MeshNetwork, neighbours: Neighbours, phases: Ints, by_phase: bool
) -> tuple[Ints, Ints]:
    """The same for cells, which their facets join."""
    other = neighbours.on_this_rank
    cell, facet = np.nonzero(
        (other > np.arange(len(other))[:, None]) & (phases[other] == phases[:, None])
    )
    parts = components(len(phases), np.column_stack([cell, other[cell, facet]]))
    goes_on = neighbours.beyond_rim(phases) == phases[neighbours.cell]
    order = position_keys(network.midpoints, network.box)
    region = network.ranks.united(
        _count(parts), parts[neighbours.cell[goes_on]], neighbours.keys[goes_on]
    )
    return _labelled(network.ranks, phases, parts, region, order, by_phase)


def _count(parts: Ints) -> int:
    return int(parts.max(initial=-1)) + 1


def _labelled(
    ranks: Ranks, phases: Ints, parts: Ints, region: Ints, order: Ints, by_phase: bool
) -> tuple[Ints, Ints]:
    """Each part belongs to a `region`, whose number all ranks agree on."""
    count = len(region)
    phase, first = np.zeros(count, np.int64), np.full(count, np.iinfo(np.int64).max)
    phase[parts] = phases
    np.minimum.at(first, parts, order)
    rows = ranks.joined(np.column_stack([region, first, phase])[phase > 0])
    rows = rows[np.lexsort(rows.T[1 : 2 + by_phase])]
    rows = rows[np.sort(np.unique(rows[:, 0], return_index=True)[1])]
    label = np.zeros(max(rows[:, 0].max(initial=0), region.max(initial=0)) + 1, np.int32)
    label[rows[:, 0]] = 1 + np.arange(len(rows))
    return np.where(phase > 0, label[region], np.int32(0))[parts], rows[:, 2].astype(np.int32)
