"""The choice of some nodes of a distributed graph by a minimum s-t cut.

Each node that loses by being chosen has that loss as a surplus, and each that gains has a deficit.
As much surplus as possible flows along the edges into the deficits. The nodes from which more could
still flow there are then the least of the best sets, whichever way the flow went.

Each rank lets its surplus flow within its own edges, by SciPy's maximum flow. A surplus that can
reach no deficit there goes to another rank's copy of a node, which is fewer such steps away from
one. That repeats until no surplus can reach a deficit, so one rank needs only one sweep. This is
push-relabel with labels that count the steps between ranks, and not the edges.
"""

from typing import TYPE_CHECKING

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import allgather, on_any_rank
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.spread_rows import SpreadRows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# SciPy's capacities are whole numbers. They are scaled by a power of two to be at most this.
MAX_CAPACITY = 2**24
# A node takes in or gives off at most this much in one sweep, which fits into SciPy's 32 bits.
_MAX_FLOW = 2**30
# The level of a node from which no deficit can be reached.
_UNREACHED = 2**31 - 1


def minimum_cut(nodes: SpreadRows, edges: Ints, costs: Floats, gains: Floats) -> Bools:
    """Choose the nodes whose gains, less the costs of the cut edges, add up to most. Collective.

    Args:
        nodes: The nodes that this rank has.
        edges: The (n, 2) pairs of rows of those. Each edge is on one rank.
        costs: For each edge, what is paid if just one of its nodes is chosen. None is negative.
        gains: For each node, what is won if it is chosen. A loss is negative.

    Returns:
        For each node, whether it is chosen.
    """
    from scipy.sparse import csr_array  # Only here, since it is slow to import.

    comm = nodes.comm
    own_greatest = max(costs.max(initial=0), np.abs(gains).max(initial=0))
    greatest = allgather(comm, np.array([own_greatest], float)).max()
    unit = 2.0 ** np.ceil(np.log2(greatest or 1)) / MAX_CAPACITY

    surplus = np.zeros(
        len(nodes), np.int64
    )  # A deficit is negative. Only the owner starts with it.
    surplus[nodes.own] = np.rint(-gains[nodes.own] / unit)
    capacities = np.rint(costs / unit).astype(np.int32)
    one_way = csr_array((capacities, tuple(edges.T.astype(np.int32))), shape=(len(nodes),) * 2)
    residual = one_way + one_way.T  # How much more can flow from each row to each column.
    del one_way

    while True:
        levels = _levels(nodes, residual, is_deficit=surplus < 0)
        is_reached: Bools = levels < _UNREACHED
        if not on_any_rank(comm, is_reached & (surplus > 0)):
            return is_reached

        # Of a node's copies, the one with the least level receives, and then the first rank's.
        keys = levels * comm.size + comm.rank
        least_keys = nodes.reduce(keys, np.minimum)
        is_exit = levels > least_keys // comm.size
        with failing_together(comm):
            flow = _flow_within_levels(residual, levels, surplus, is_exit)
            residual = residual - flow
            surplus -= flow.sum(axis=1, dtype=np.int64)
        leaving = surplus * is_exit
        surplus += nodes.reduce(leaving, np.add) * (keys == least_keys) - leaving


def _levels(nodes: SpreadRows, residual: "csr_array", is_deficit: Bools) -> Ints:
    """Count for each node how often a flow from it to a deficit must change ranks. Collective."""
    arcs_by_head = residual.tocsc()
    arcs_by_head.eliminate_zeros()
    starts = arcs_by_head.indptr.astype(np.int32, copy=False)
    tails = arcs_by_head.indices.astype(np.int32, copy=False)

    levels = np.full(len(nodes), _UNREACHED)
    level = 0
    is_seed = is_deficit
    while on_any_rank(nodes.comm, is_seed):
        _spread_level(starts, tails, np.flatnonzero(is_seed), level, levels)
        is_seed = (levels == _UNREACHED) & (nodes.reduce(levels, np.minimum) == level)
        level += 1
    return levels


@kernel
def _spread_level(starts: Ints, tails: Ints, seeds: Ints, level: int, levels: Ints) -> None:
    """Give the `level` to the seeds, and to each node without one from which arcs lead to them.

    The arcs into node k come from `tails[starts[k] : starts[k + 1]]`.
    """
    queue = np.empty(len(levels), np.int64)
    length = 0
    for seed in seeds:
        levels[seed] = level
        queue[length] = seed
        length += 1
    done = 0
    while done < length:
        head = queue[done]
        done += 1
        for arc in range(starts[head], starts[head + 1]):
            if levels[tails[arc]] == _UNREACHED:
                levels[tails[arc]] = level
                queue[length] = tails[arc]
                length += 1


def _flow_within_levels(
    residual: "csr_array", levels: Ints, surplus: Ints, is_exit: Bools
) -> "csr_array":
    """Find the greatest flow from this rank's surplus into its deficits and its exits.

    It keeps to the arcs within a level. No level can then ever fall, and so the sweeps end.

    Returns:
        The flow from each row to each column, which is negative in the opposite direction.
    """
    from scipy.sparse import csgraph, csr_array

    count = len(levels)
    source = count
    sink = count + 1
    is_reached = levels < _UNREACHED
    arcs = residual.tocoo()
    is_open = is_reached[arcs.row] & (levels[arcs.row] == levels[arcs.col])

    # A node that gives has an arc from the source, and any other has one to the sink.
    nodes = np.flatnonzero(is_reached).astype(np.int32)
    supply = np.where(is_exit, -_MAX_FLOW, surplus.clip(max=_MAX_FLOW))[nodes].astype(np.int32)
    tails = np.concatenate([arcs.row[is_open], np.where(supply > 0, source, nodes)])
    heads = np.concatenate([arcs.col[is_open], np.where(supply > 0, nodes, sink)])
    capacities = np.concatenate([arcs.data[is_open], np.abs(supply)])
    network = csr_array((capacities, (tails, heads)), shape=(count + 2, count + 2))
    del arcs, tails, heads, capacities  # The flow needs their memory.
    return csgraph.maximum_flow(network, source, sink).flow[:count, :count]
