"""The choice of some nodes of a graph by a minimum s-t cut, which SciPy's maximum flow finds."""

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints

# SciPy's capacities are whole numbers. They are scaled by a power of two to be at most this.
MAX_CAPACITY = 2**24


def minimum_cut(edges: Ints, costs: Floats, gains: Floats) -> Bools:
    """Choose the nodes whose gains, less the costs of the edges that are cut, add up to the most.

    Args:
        edges: The (n, 2) pairs of nodes.
        costs: For each edge, what is paid if just one of its nodes is chosen. None is negative.
        gains: For each node, what is won if it is chosen. A loss is negative.

    Returns:
        For each node, whether it is chosen.
    """
    from scipy.sparse import csgraph, csr_array  # Only here, since it is slow to import.

    count = len(gains)
    nodes = np.arange(count)
    source = count
    sink = count + 1

    # An edge has an arc in each direction. A node that gains has an arc from the source, and any
    # other has one to the sink.
    tails = np.concatenate([edges[:, 0], edges[:, 1], np.where(gains > 0, source, nodes)])
    heads = np.concatenate([edges[:, 1], edges[:, 0], np.where(gains > 0, nodes, sink)])
    capacities = np.concatenate([costs, costs, np.abs(gains)])
    unit = 2.0 ** np.ceil(np.log2(capacities.max() or 1)) / MAX_CAPACITY
    whole_capacities = np.rint(capacities / unit).astype(np.int32)
    graph = csr_array((whole_capacities, (tails, heads)), shape=(count + 2, count + 2))

    # The chosen nodes are those that the source still reaches once the flow is greatest.
    residual = graph - csgraph.maximum_flow(graph, source, sink).flow
    reached = csgraph.breadth_first_order(residual > 0, source, return_predecessors=False)
    is_chosen = np.zeros(count + 2, bool)
    is_chosen[reached] = True
    return is_chosen[:count]
