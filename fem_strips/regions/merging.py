"""The graph of neighbouring regions, with sums over each region and over each common border."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import pair_keys, sums_by
from fem_strips.regions.graphs.node_graph import NodeGraph, parts_of
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together

SLIGHT = 0.1  # A region of this share of its neighbour's size changes that one little.


class RegionGraph(NamedTuple):
    """Every rank has all of it. Region 0 is what is left out, and has no neighbours."""

    sums: Floats  # For each region: its size, and then integrals over it.
    pairs: Ints  # The lesser region first.
    border_sums: Floats  # For each pair: the size of its border, and then integrals over that.

    @classmethod
    def of(
        cls,
        network: NodeGraph,
        labels: Ints,
        sums: Floats,
        on_links: Callable[[Ints], Sequence[Floats]],
    ) -> "RegionGraph":
        """Collective. `on_links` gives columns to sum, for links that lead to the greater label."""
        comm, between = network.comm, network.links_between(labels)
        between = between[network.counts_here(between) & labels[between.T].all(axis=0)]
        with failing_together(
            comm,
        ):
            keys, totals = [], []
            for part in parts_of(between):
                rises = labels[part[:, 0]] < labels[part[:, 1]]
                links = np.where(rises[:, None], part, part[:, ::-1])
                key, which = np.unique(pair_keys(labels[links]), return_inverse=True)
                keys.append(key)
                totals.append(sums_by(which, np.transpose(on_links(links))))
        pairs = np.column_stack(np.divmod(allgather(comm, np.concatenate(keys)), 1 << 32))
        border_sums = allgather(comm, np.concatenate(totals).astype(float))
        return cls(sums, pairs, border_sums).joined(np.arange(len(sums)))

    @property
    def sizes(self) -> Floats:
        return self.sums[:, 0]

    @property
    def means(self) -> Floats:
        """(regions, sums)"""
        means: Floats = self.sums[:, 1:] / np.maximum(self.sums[:, :1], 1)
        return means

    @property
    def border_sizes(self) -> Floats:
        return self.border_sums[:, 0]

    @property
    def border_means(self) -> Floats:
        means: Floats = self.border_sums[:, 1:] / self.border_sums[:, :1]
        return means

    @property
    def rims(self) -> Floats:
        """The size of each region's borders."""
        return np.bincount(self.pairs.ravel(), self.border_sizes.repeat(2), len(self.sums))

    def joined(self, group: Ints) -> "RegionGraph":
        """The graph of these groups of regions."""
        pairs = group[self.pairs]
        parted = pairs[:, 0] != pairs[:, 1]
        keys, which = np.unique(pair_keys(pairs[parted]), return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, 1 << 32))
        return RegionGraph(
            sums_by(group, self.sums), pairs, sums_by(which, self.border_sums[parted])
        )

    def merged(
        self, costs: Callable[["RegionGraph"], Floats], limit: float
    ) -> tuple[Ints, "RegionGraph"]:
        """Merge the cheapest pairs first, until all cost the `limit`. Gives each region's group.

        A round merges all pairs that are the cheapest for both, so the result depends on no order.
        """
        region: Ints = np.arange(len(self.sums))
        graph = self
        while (goes := graph._cheapest(costs(graph), limit)).any():
            group = components(len(graph.sums), graph.pairs[goes])
            graph, region = graph.joined(group), group[region]
        return region, graph

    def without(
        self, are_scraps: Callable[["RegionGraph"], Bools], costs: Callable[["RegionGraph"], Floats]
    ) -> Ints:
        """Each region's group, once every scrap has gone to its cheapest neighbour."""

        def for_scraps(graph: RegionGraph) -> Floats:
            return np.where(are_scraps(graph)[graph.pairs].any(axis=1), costs(graph), np.inf)

        return self.merged(for_scraps, np.inf)[0]

    def _cheapest(self, costs: Floats, limit: float) -> Bools:
        # Single precision hides the order in which the ranks' parts were summed.
        cheap = np.flatnonzero(costs.astype(np.float32) < limit)
        cheap = cheap[costs[cheap].astype(np.float32).argsort(kind="stable")]
        pairs, place = self.pairs[cheap], np.arange(len(cheap))
        best = np.full(len(self.sums), len(cheap))
        for side in pairs.T:
            np.minimum.at(best, side, place)
        is_best, sizes = best[pairs] == place[:, None], self.sizes[pairs]
        goes = np.zeros(len(costs), bool)
        goes[cheap] = is_best.all(axis=1) | (is_best & (sizes <= SLIGHT * sizes[:, ::-1])).any(
            axis=1
        )
        return goes
