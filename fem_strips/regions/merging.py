"""Greedy merging of neighbouring regions, on their region adjacency graph.

The graph holds sums over each region and over each common border, so merging only adds up rows.
The caller says what it costs to remove a border, as a function of those sums. The regions to start
from are usually the basins of a watershed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import PAIR_KEY_BITS, pair_keys, sums_by
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.regions.graphs.node_graph import NodeGraph, in_chunks
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together

# A region of at most this fraction of a neighbour's size changes that neighbour little by joining
# it. So it need not wait for its turn, and a large region can take in many small ones in one round.
NEGLIGIBLE_SIZE_RATIO = 0.1
# Along a straight surface thousands of borders cost the same, and would go one in each round. So
# `jittered` changes each by up to this fraction of itself, at random but alike in every run.
COST_JITTER = 1e-4

# A function that gives the cost of removing each border of a graph. An infinite cost forbids that.
type BorderCosts = Callable[["RegionGraph"], Floats]


class RegionGraph(NamedTuple):
    """A region adjacency graph, of which every rank has all.

    Region 0 stands for whatever is left out, and has no neighbours.

    Attributes:
        sums: A row for each region, with its size and then any integrals over it.
        pairs: The (borders, 2) regions on the two sides of each border, the lesser first.
        border_sums: A row for each border, with its size and then any integrals over it.
    """

    sums: Floats
    pairs: Ints
    border_sums: Floats

    @classmethod
    def from_labels(
        cls,
        graph: NodeGraph,
        labels: Ints,
        sums: Floats,
        on_edges: Callable[[Ints], Sequence[Floats]],
    ) -> "RegionGraph":
        """Find which labels of a graph's nodes are neighbours. Collective.

        Args:
            graph: This rank's nodes and edges.
            labels: The region of each node.
            sums: The regions' sums over all ranks, with a row for the label 0.
            on_edges: A function that gives what some (n, 2) edges add to each column of
                `border_sums`. Each of these edges leads from the lesser label to the greater.
        """
        comm = graph.comm
        crossing = graph.edges_between(labels)
        crossing = crossing[graph.are_owned(crossing) & labels[crossing.T].all(axis=0)]
        with failing_together(comm):
            own_keys = []
            own_sums = []
            for chunk in in_chunks(crossing):
                ascends = labels[chunk[:, 0]] < labels[chunk[:, 1]]
                edges = np.where(ascends[:, None], chunk, chunk[:, ::-1])
                keys, border_of_edge = np.unique(pair_keys(labels[edges]), return_inverse=True)
                own_keys.append(keys)
                own_sums.append(sums_by(border_of_edge, np.transpose(on_edges(edges))))
        pairs = _pairs_of(allgather(comm, np.concatenate(own_keys)))
        border_sums = allgather(comm, np.concatenate(own_sums).astype(float))
        return cls.from_border_parts(sums, pairs, border_sums)

    @classmethod
    def from_border_parts(cls, sums: Floats, pairs: Ints, part_sums: Floats) -> "RegionGraph":
        """Make the graph from parts of borders, which `sums_by_pair` adds up."""
        return cls(sums, *sums_by_pair(pairs, part_sums))

    @property
    def sizes(self) -> Floats:
        return self.sums[:, 0]

    @property
    def means(self) -> Floats:
        """The (regions, integrals) means over each region. A size below 1 counts as 1."""
        means: Floats = self.sums[:, 1:] / np.maximum(self.sums[:, :1], 1)
        return means

    @property
    def border_sizes(self) -> Floats:
        return self.border_sums[:, 0]

    @property
    def border_means(self) -> Floats:
        """The (borders, integrals) means over each border."""
        means: Floats = self.border_sums[:, 1:] / self.border_sums[:, :1]
        return means

    @property
    def perimeters(self) -> Floats:
        """The perimeter of each region, as far as it runs along other regions."""
        return np.bincount(self.pairs.ravel(), self.border_sizes.repeat(2), len(self.sums))

    def jittered(self, costs: Floats) -> Floats:
        """Change the cost of each border by up to `COST_JITTER` of itself, to break ties."""
        pseudorandom = scrambled(pair_keys(self.pairs)) / 2.0**63  # Between −1 and 1.
        changed: Floats = costs * (1 + COST_JITTER * pseudorandom)
        return changed

    def contracted(self, group: Ints) -> "RegionGraph":
        """Contract the graph, so that all regions with the same `group` become one."""
        return self.from_border_parts(
            sums_by(group, self.sums), group[self.pairs], self.border_sums
        )

    def merge_cheapest(
        self, costs: BorderCosts, limit: float, size_ratio: float = NEGLIGIBLE_SIZE_RATIO
    ) -> tuple[Ints, "RegionGraph"]:
        """Remove borders, the cheapest first, until none costs less than `limit`.

        Each round removes all borders that are the cheapest of both their regions. Only where two
        costs are equal does the numbering of the regions matter.

        Args:
            costs: A function that gives the cost of each border. It is called anew in each round.
            limit: The least cost of a border that stays.
            size_ratio: A round also removes the cheapest border of a region that is at most so many
                times as large as the one beyond it. A greater ratio takes fewer rounds, but keeps
                less strictly to the order of the costs.

        Returns:
            The merged region that each region is part of, and the graph of the merged regions.
            These are numbered in the order of their first parts.
        """
        merged_into: Ints = np.arange(len(self.sums))
        graph = self
        while True:
            is_removed = graph._borders_to_remove(costs(graph), limit, size_ratio)
            if not is_removed.any():
                return merged_into, graph
            group = components(len(graph.sums), graph.pairs[is_removed])
            graph = graph.contracted(group)
            merged_into = group[merged_into]

    def absorb(
        self,
        are_unwanted: Callable[["RegionGraph"], Bools],
        costs: BorderCosts,
        size_ratio: float = NEGLIGIBLE_SIZE_RATIO,
    ) -> Ints:
        """Merge each unwanted region, such as a small one, across its cheapest border.

        The `costs` and the `size_ratio` are those of `merge_cheapest`.

        Returns:
            The merged region that each region is part of.
        """

        def costs_beside_unwanted(graph: RegionGraph) -> Floats:
            is_beside_unwanted = are_unwanted(graph)[graph.pairs].any(axis=1)
            return np.where(is_beside_unwanted, costs(graph), np.inf)

        merged_into, _ = self.merge_cheapest(costs_beside_unwanted, np.inf, size_ratio)
        return merged_into

    def _borders_to_remove(self, costs: Floats, limit: float, size_ratio: float) -> Bools:
        """Choose the borders that one round of `merge_cheapest` removes."""
        # Single precision hides the order in which the ranks' parts were summed.
        costs = costs.astype(np.float32)
        candidates = np.flatnonzero(costs < limit)
        candidates = candidates[costs[candidates].argsort(kind="stable")]
        pairs = self.pairs[candidates]

        position = np.arange(len(candidates))
        cheapest_of_region = np.full(len(self.sums), len(candidates))
        for regions in pairs.T:
            np.minimum.at(cheapest_of_region, regions, position)
        is_cheapest = cheapest_of_region[pairs] == position[:, None]

        sizes = self.sizes[pairs]
        need_not_wait = sizes <= size_ratio * sizes[:, ::-1]
        is_removed = np.zeros(len(costs), bool)
        is_removed[candidates] = is_cheapest.all(axis=1) | (is_cheapest & need_not_wait).any(axis=1)
        return is_removed


def sums_by_pair(pairs: Ints, part_sums: Floats) -> tuple[Ints, Floats]:
    """Add up the rows of `part_sums` for the parts of borders between the same two regions.

    The `pairs` may come in any order. A part with the same region on both sides is dropped.

    Returns:
        The distinct pairs, sorted and each with the lesser region first, and their sums.
    """
    is_border = pairs[:, 0] != pairs[:, 1]
    keys, border_of_part = np.unique(pair_keys(pairs[is_border]), return_inverse=True)
    return _pairs_of(keys), sums_by(border_of_part, part_sums[is_border])


def _pairs_of(keys: Ints) -> Ints:
    """Unpack `pair_keys` into (n, 2) pairs, each with the lesser index first."""
    return np.column_stack(np.divmod(keys, 1 << PAIR_KEY_BITS))
