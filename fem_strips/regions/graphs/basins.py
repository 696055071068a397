"""The basins of a height on a network: each node goes with its highest neighbour."""

from collections.abc import Callable

import numpy as np

from fem_strips.regions.graphs.components import node_pieces
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import numbered, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.failures import failing_together


def basins_under_peaks(
    network: NodeGraph,
    height: Floats,
    are_cut: Callable[[Ints], Bools] | None = None,
    plateau: float = np.inf,
) -> Ints:
    """From 1 in the order of their first nodes, and 0 for missing nodes. Collective.

    No node climbs along a link that is cut. Neighbours above the `plateau` stay together.
    """
    parent, uphill = np.tile(np.arange(len(height), dtype=np.int32), (2, 1))
    with failing_together(
        network.comm,
    ):
        for links in network.links():
            cut = np.zeros(len(links), bool) if are_cut is None else are_cut(links)
            _climb(links, cut, height, network.order, plateau, parent, uphill)
    # A shared node climbs on the rank that has its best neighbour.
    shared, is_best = network.shared, np.ones(len(network.shared), bool)
    step = network.order[uphill[shared]] - network.order[shared]
    for merit in height[uphill[shared]], np.abs(step), -step:
        lowest = np.full_like(merit, -(2**62))
        is_best &= merit == network.copies.reduce(np.where(is_best, merit, lowest), np.maximum)
    uphill[shared[~is_best]] = shared[~is_best]
    parts = _joined(parent, uphill, network.present)
    return node_pieces(network, network.present.view(np.int8), parts)[0]


@kernel
def _climb(
    links: Ints, cut: Bools, height: Floats, order: Ints, plateau: float, parent: Ints, uphill: Ints
) -> None:
    """Of equally high neighbours, the furthest in `order` wins, and then the earlier one."""
    for i in range(len(links)):
        if min(height[links[i, 0]], height[links[i, 1]]) > plateau:
            unite(parent, links[i, 0], links[i, 1])
            continue
        for k in range(0 if cut[i] else 2):
            node, new = links[i, k], links[i, 1 - k]
            old = uphill[node]
            step, before = order[new] - order[node], order[old] - order[node]
            is_better = (height[new], abs(step), -step) > (height[old], abs(before), -before)
            if is_better and height[new] > height[node]:
                uphill[node] = new


@kernel
def _joined(parent: Ints, uphill: Ints, present: Bools) -> Ints:
    for node in range(len(uphill)):
        if present[node]:
            unite(parent, node, uphill[node])
    return numbered(parent)
