"""A watershed by steepest ascent, for a height that is given at the nodes of a graph.

Each node joins its highest neighbour, if that is higher than itself. The nodes that so climb to one
peak form a basin. Ties are broken by position, so the basins do not depend on the ranks.
"""

from collections.abc import Callable

import numpy as np

from fem_strips.regions.graphs.components import component_labels
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.failures import failing_together

# This is below every height, and below every difference between two keys of `NodeGraph.order`.
_LOWEST_SCORE = -(2**62)


def basins_under_peaks(
    graph: NodeGraph,
    height: Floats,
    are_cut: Callable[[Ints], Bools] | None = None,
    plateau: float = np.inf,
) -> Ints:
    """Label each node with the basin of the peak that it climbs to. Collective.

    Args:
        graph: The graph.
        height: The height of each node.
        are_cut: A function that tells which of some edges no node may climb along.
        plateau: Two neighbours that are both higher than this are in one basin, cut or not.

    Returns:
        Labels from 1, in the order of the basins' first nodes. A node without data gets 0.
    """
    parent = np.arange(len(height), dtype=np.int32)  # The forest of a union-find.
    uphill = parent.copy()  # The neighbour that each node climbs to, or else the node itself.
    with failing_together(graph.comm):
        for edges in graph.edges():
            is_cut = np.zeros(len(edges), bool) if are_cut is None else are_cut(edges)
            _climb(edges, is_cut, height, graph.order, plateau, parent, uphill)
    _keep_best_climbs(graph, height, uphill)
    local_basins = _join_uphill(parent, uphill, graph.present)
    one_phase = graph.present.view(np.int8)  # 1 for all nodes with data, and 0 for the others.
    return component_labels(graph, one_phase, local_basins)


def _keep_best_climbs(graph: NodeGraph, height: Floats, uphill: Ints) -> None:
    """Let a shared node climb only on the ranks that have its best neighbour. Collective.

    `uphill` has the neighbour that each node climbs to, and is changed in place. As in `_climb`,
    the best is the highest, then the furthest in `graph.order`, and then the earlier one.
    """
    shared = graph.shared
    step = graph.order[uphill[shared]] - graph.order[shared]
    is_best = np.ones(len(shared), bool)
    for score in height[uphill[shared]], np.abs(step), -step:
        contending = np.where(is_best, score, np.full_like(score, _LOWEST_SCORE))
        is_best &= score == graph.copies.reduce(contending, np.maximum)
    beaten = shared[~is_best]
    uphill[beaten] = beaten


@kernel
def _climb(
    edges: Ints,
    is_cut: Bools,
    height: Floats,
    order: Ints,
    plateau: float,
    parent: Ints,
    uphill: Ints,
) -> None:
    """Update `uphill` with the neighbours along these edges, and unite those on the plateau.

    Of equally high neighbours, the furthest in `order` wins, and then the earlier one.
    """
    for edge in range(len(edges)):
        if min(height[edges[edge, 0]], height[edges[edge, 1]]) > plateau:
            unite(parent, edges[edge, 0], edges[edge, 1])
            continue
        if is_cut[edge]:
            continue
        for end in range(2):
            node = edges[edge, end]
            neighbour = edges[edge, 1 - end]
            best = uphill[node]
            step = order[neighbour] - order[node]
            best_step = order[best] - order[node]
            scores = (height[neighbour], abs(step), -step)
            best_scores = (height[best], abs(best_step), -best_step)
            if scores > best_scores and height[neighbour] > height[node]:
                uphill[node] = neighbour


@kernel
def _join_uphill(parent: Ints, uphill: Ints, present: Bools) -> Ints:
    """Unite each node with its `uphill` neighbour, and number the components from 0."""
    for node in range(len(uphill)):
        if present[node]:
            unite(parent, node, uphill[node])
    return number_components(parent)
