"""Greedy merging of neighbouring regions, on their region adjacency graph.

The graph holds sums over each region and over each common border, so merging only adds up rows.
The caller says what it costs to remove a border, as a function of those sums. The regions to start
from are usually the basins of a watershed.

The graph is distributed. Each rank owns a range of the labels, and holds the borders whose greater
label is in that range. It has ghost rows for the regions beyond those borders, so a cost needs no
message. A background that touches everything has a low label, and so its borders are spread too.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fem_strips.geometry.edge_lists import PAIR_KEY_BITS, pair_keys, sums_by
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.regions.graphs.node_graph import NodeGraph, in_chunks
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import global_max, on_any_rank, rank_offsets
from fem_strips.runtime.mpi.communicator import SERIAL, Comm
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.spread_rows import SpreadRows, own_sums, send_to_owners

# A region of at most this fraction of a neighbour's size changes that neighbour little by joining
# it. So it need not wait for its turn, and a large region can take in many small ones in one round.
NEGLIGIBLE_SIZE_RATIO = 0.1
# Along a straight surface thousands of borders cost the same, and would go one in each round. So
# `jittered` changes each by up to this fraction of itself, at random but alike in every run.
COST_JITTER = 1e-4

# A function that gives the cost of removing each border of a graph. An infinite cost forbids that.
type BorderCosts = Callable[["RegionGraph"], Floats]


class RegionGraph:
    """This rank's part of a region adjacency graph.

    Region 0 stands for whatever is left out, and has no neighbours. An array with a value for each
    region has one for each of the `rows`, and `at` looks it up by label. A function of the costs is
    called on all ranks, so it may use what is collective.

    Attributes:
        sums: A row for each region, with its size and then any integrals over it.
        pairs: The (borders, 2) rows on the two sides of each border, the lesser first. Each border
            is on one rank.
        border_sums: A row for each border, with its size and then any integrals over it.
        rows: The regions that this rank has, whose numbers are their labels. By default, this
            process holds the whole graph and needs no MPI. A region's row is then its label.
    """

    def __init__(
        self, sums: Floats, pairs: Ints, border_sums: Floats, rows: SpreadRows | None = None
    ) -> None:
        self.sums = sums
        self.pairs = pairs
        self.border_sums = border_sums
        self.rows = SpreadRows(SERIAL, len(sums)) if rows is None else rows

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
            sums: The sums over the regions that this rank owns, as `own_sums` gives them.
            on_edges: A function that gives what some (n, 2) edges add to each column of
                `border_sums`. Each of these edges leads from the lesser label to the greater.
        """
        comm = graph.comm
        crossing = graph.edges_between(labels)
        crossing = crossing[graph.are_owned(crossing) & labels[crossing.T].all(axis=0)]
        with failing_together(comm):
            part_keys = []
            part_sums = []
            for chunk in in_chunks(crossing):
                ascends = labels[chunk[:, 0]] < labels[chunk[:, 1]]
                edges = np.where(ascends[:, None], chunk, chunk[:, ::-1])
                keys, border_of_edge = np.unique(pair_keys(labels[edges]), return_inverse=True)
                part_keys.append(keys)
                part_sums.append(sums_by(border_of_edge, np.transpose(on_edges(edges))))
        pairs = _pairs_of(np.concatenate(part_keys))
        return cls.from_border_parts(sums, pairs, np.concatenate(part_sums), comm)

    @classmethod
    def from_border_parts(
        cls, sums: Floats, pairs: Ints, part_sums: Floats, comm: Comm = SERIAL
    ) -> "RegionGraph":
        """Make the graph from parts of borders, which `sums_by_pair` adds up. Collective.

        Args:
            sums: The sums over the regions that this rank owns, as `own_sums` gives them.
            pairs: The (n, 2) labels beside each part. Any rank may give a part of any border.
            part_sums: A row for each part.
            comm: The ranks that are to hold the graph.
        """
        count = int(rank_offsets(comm, len(sums))[-1])
        if comm.size > 1:
            part_sums = part_sums.astype(float, copy=False)  # The sums of no parts are integers.
            pairs, part_sums = send_to_owners(comm, count, np.maximum(*pairs.T), pairs, part_sums)
        pairs, border_sums = sums_by_pair(pairs, part_sums)
        rows = SpreadRows(comm, count, pairs)
        return cls(rows.with_ghosts(sums), rows.index(pairs), border_sums, rows)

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
        """The perimeter of each region, as far as it runs along other regions. Collective."""
        return self.sum_round_regions(self.border_sizes[:, None])

    def sum_round_regions(self, terms: Floats | Bools) -> Floats:
        """Add up a term of each border for each region. Collective.

        The `terms` are (borders, 2), with one for each side, or (borders, 1) if the two are alike.
        """
        on_both_sides = np.full(self.pairs.shape, terms, float)
        return self.rows.reduce_at(self.pairs, on_both_sides, np.add, 0)

    def at(self, values: Array, labels: Ints) -> Array:
        """Look up the regions' `values` for any `labels`, such as those of nodes. Collective."""
        return self.rows.at(values, labels)

    def jittered(self, costs: Floats) -> Floats:
        """Change the cost of each border by up to `COST_JITTER` of itself, to break ties."""
        keys = pair_keys(self.rows.numbers[self.pairs])
        pseudorandom = scrambled(keys) / 2.0**63  # Between −1 and 1.
        changed: Floats = costs * (1 + COST_JITTER * pseudorandom)
        return changed

    def with_borders(self, is_kept: Bools) -> "RegionGraph":
        """Return the same regions with only some of the borders."""
        return RegionGraph(self.sums, self.pairs[is_kept], self.border_sums[is_kept], self.rows)

    def contracted(self, group: Ints) -> "RegionGraph":
        """Join all regions with the same `group` into one, which has that label. Collective."""
        comm = self.rows.comm
        own = self.rows.own
        sums = own_sums(comm, global_max(comm, group) + 1, group[own], self.sums[own].T)
        return self.from_border_parts(sums, group[self.pairs], self.border_sums, comm)

    def merge_cheapest(
        self, costs: BorderCosts, limit: float, size_ratio: float = NEGLIGIBLE_SIZE_RATIO
    ) -> tuple[Ints, "RegionGraph"]:
        """Remove borders, the cheapest first, until none costs less than `limit`. Collective.

        Each round removes all borders that are the cheapest of both their regions. Only where two
        costs are equal does the numbering of the regions matter.

        Args:
            costs: A function that gives the cost of each border. It is called anew in each round.
            limit: The least cost of a border that stays.
            size_ratio: A round also removes the cheapest border of a region that is at most so many
                times as large as the one beyond it. A greater ratio takes fewer rounds, but keeps
                less strictly to the order of the costs.

        Returns:
            For each region the label of the merged one that it is part of, and the graph of the
            merged regions. These are numbered in the order of their first parts.
        """
        merged_into = self.rows.numbers
        graph = self
        while True:
            is_removed = graph._borders_to_remove(costs(graph), limit, size_ratio)
            if not on_any_rank(self.rows.comm, is_removed):
                return merged_into, graph
            group = graph.rows.components(graph.pairs[is_removed])
            merged_into = graph.at(group, merged_into)
            graph = graph.contracted(group)

    def absorb(
        self,
        are_unwanted: Callable[["RegionGraph"], Bools],
        costs: BorderCosts,
        size_ratio: float = NEGLIGIBLE_SIZE_RATIO,
    ) -> Ints:
        """Merge each unwanted region, such as a small one, across its cheapest border. Collective.

        The `costs` and the `size_ratio` are those of `merge_cheapest`.

        Returns:
            For each region, the label of the merged one that it is part of.
        """

        def costs_beside_unwanted(graph: RegionGraph) -> Floats:
            is_beside_unwanted = are_unwanted(graph)[graph.pairs].any(axis=1)
            return np.where(is_beside_unwanted, costs(graph), np.inf)

        merged_into, _ = self.merge_cheapest(costs_beside_unwanted, np.inf, size_ratio)
        return merged_into

    def _borders_to_remove(self, costs: Floats, limit: float, size_ratio: float) -> Bools:
        """Choose the borders that one round of `merge_cheapest` removes. Collective."""
        # Single precision hides the order in which the ranks' parts were summed.
        costs = costs.astype(np.float32)
        candidates = np.flatnonzero(costs < limit)
        pairs = self.pairs[candidates]

        # A region ranks its borders by their costs, and then by the labels beyond them.
        labels_beyond = self.rows.numbers[pairs[:, ::-1]]
        keys = (_ordinals(costs[candidates])[:, None] << PAIR_KEY_BITS) + labels_beyond
        least_keys = self.rows.reduce_at(pairs, keys, np.minimum, np.iinfo(np.int64).max)
        is_cheapest = keys == least_keys[pairs]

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


def _ordinals(values: Floats) -> Ints:
    """Turn numbers in single precision into integers of 32 bits, which sort as those do."""
    magnitudes = np.abs(values).view(np.int32).astype(np.int64)
    return np.where(values < 0, -magnitudes, magnitudes)


def _pairs_of(keys: Ints) -> Ints:
    """Unpack `pair_keys` into (n, 2) pairs, each with the lesser index first."""
    return np.column_stack(np.divmod(keys, 1 << PAIR_KEY_BITS))
