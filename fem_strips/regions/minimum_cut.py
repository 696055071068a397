"""The best choice of a graph's nodes, when each has a gain and each cut edge a price."""

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints

LARGEST = 2**24  # SciPy's capacities are whole numbers. The greatest is scaled to this.


def minimum_cut(pairs: Ints, prices: Floats, gains: Floats) -> Bools:
    """The nodes whose `gains`, less the `prices` of the pairs that they part, are greatest."""
    from scipy.sparse import csgraph, csr_array  # Only here, since it is slow to import.

    count, nodes = len(gains), np.arange(len(gains))
    source, sink = count, count + 1
    starts = np.concatenate([*pairs.T, np.where(gains > 0, source, nodes)])
    ends = np.concatenate([*pairs.T[::-1], np.where(gains > 0, nodes, sink)])
    capacities = np.concatenate([prices, prices, np.abs(gains)])
    unit = 2.0 ** np.ceil(np.log2(capacities.max() or 1)) / LARGEST
    whole = np.rint(capacities / unit).astype(np.int32)
    graph = csr_array((whole, (starts, ends)), shape=(count + 2,) * 2)
    left = graph - csgraph.maximum_flow(graph, source, sink).flow
    chosen = np.zeros(count + 2, bool)
    chosen[csgraph.breadth_first_order(left > 0, source, return_predecessors=False)] = True
    return chosen[:count]
