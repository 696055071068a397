"""What every partition is drawn on: the nodes of a network, with the smoother's solves."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from fem_strips.fem.smoother import Smoother
from fem_strips.regions.graphs.basins import basins_under_peaks
from fem_strips.regions.graphs.components import node_components
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce, global_max, rank_offsets
from fem_strips.runtime.mpi.halo import with_nearby
from fem_strips.runtime.mpi.statistics import extremes

LINKS_FOR_A_NODE = {(2, 3): 3, (2, 4): 2, (3, 4): 7, (3, 8): 3}  # By dimension and corners.
FIRST_REACH = 32.0  # How far other ranks' nodes are looked at, for a depth. It grows if need be.
STEPS = 2**16  # Heights are rounded to so many in their range, so that plateaus are level.


@dataclass
class Canvas:
    """Lengths count in typical cells. All methods that need other ranks' nodes are collective.

    Arrays are over the network's nodes, finite, and in single precision. The data f and their
    smoothed form u have a row for each channel.
    """

    network: NodeGraph
    smoother: Smoother  # With the data's holes.
    kappa: float
    cell_size: float
    stretch: Floats  # From the network's coordinates to lengths, along x, y and z.
    volumes: Floats | None = None  # Of the nodes, unless each has 1.
    to_dofs: Callable[[Array], Array] = np.asarray
    to_nodes: Callable[[Array], Array] = np.asarray
    alpha: float = 0.0  # That of the last solve, in the mesh's units.
    iterations: int = 0  # Of CG, so far.

    @property
    def dimension(self) -> int:
        return self.network.shape.dimension

    @cached_property
    def counted(self) -> Bools:
        """Each node with data, on one rank."""
        return self.network.present & self.network.is_owned

    def total(self, values: Array) -> float:
        weighted = values if self.volumes is None else values * self.volumes
        return float(self.smoother.comm.allreduce(weighted.sum(where=self.counted, dtype=float)))

    def count_of(self, labels: Ints) -> int:
        """With 0."""
        return global_max(self.network.comm, labels) + 1

    def sums(self, labels: Ints, at_nodes: Iterable[Array] = ()) -> Floats:
        """For each label: its size, and the integrals of those values."""
        own, count, volumes = (
            np.multiply(labels, self.counted, dtype=np.intp),
            self.count_of(labels),
            self.volumes,
        )
        weighted = (each if volumes is None else each * volumes for each in at_nodes)
        sums = np.column_stack(
            [np.bincount(own, each, count) for each in chain([volumes], weighted)]
        )
        sums[0] = 0
        return allreduce(self.network.comm, sums.astype(float))

    def means(self, labels: Ints, values: Floats) -> Floats:
        sizes, totals = self.sums(labels, [values]).T
        means: Floats = totals / sizes.clip(1e-30)
        return means

    def at_walls(self) -> Bools:
        """The nodes of the cells that lie at one."""
        marked = np.zeros(len(self.counted), bool)
        for corners, _ in self.network.cells_at(marked.copy()):
            marked[corners] = True
        self.network.reduce_copies(marked, np.maximum)
        return marked

    def depths(self, inside: Bools) -> Floats:
        """From each node `inside` to the nearest that is not."""
        from scipy.spatial import KDTree  # Only here, since it is slow to import.

        network, links = self.network, self.edges_between(inside)
        rim, nodes = network.points(np.unique(links[~inside[links]])), np.flatnonzero(inside)
        own, reach = network.points(nodes), FIRST_REACH
        while True:
            near = with_nearby(network.comm, rim, rim, reach / float(self.stretch.min()), own)
            if (depths := network.rough_distances(near, reach, self.stretch)) is None:
                depths, tree = np.zeros(len(inside), np.float32), KDTree(near * self.stretch)
                depths[nodes] = tree.query(network.points(nodes) * self.stretch)[0]
            depths = np.minimum(depths, reach) * inside
            if not self.total(depths >= reach) or not rank_offsets(network.comm, len(rim))[-1]:
                return depths
            reach *= 4

    def places(self, nodes: Ints) -> Floats:
        return (self.network.points(nodes) - self.network.origin) * self.stretch

    def coordinates(self) -> Floats:
        """(d, nodes), from 0."""
        return self.places(np.arange(len(self.counted), dtype=np.int32)).T

    def ways(self, links: Ints) -> Floats:
        return self.network.edge_vectors(links) * self.stretch

    def lengths(self, links: Ints) -> Floats:
        lengths: Floats = np.sqrt(np.einsum("nk,nk->n", ways := self.ways(links), ways))
        return lengths

    def areas(self, links: Ints) -> Floats:
        """How much of a border each of these links stands for."""
        share = self.dimension / LINKS_FOR_A_NODE[self.network.shape[:2]]
        volumes = 1.0 if self.volumes is None else self.volumes[links].mean(axis=1)
        areas: Floats = share * volumes / self.lengths(links)
        return areas

    def edges_between(self, values: Array) -> Ints:
        """Those with data at both ends."""
        links = self.network.edges_between(values)
        return links[self.network.present[links.T].all(axis=0)]

    def smooth(self, values: Floats, width: float, solves: int = 1) -> Floats:
        """Each row, by a kernel of this deviation. More solves bring it nearer to a Gaussian."""
        self.reset(width**2 / (2 * solves))
        for _ in range(solves):
            values = self.solve(values)
        return values

    def reset(self, alpha: float) -> None:
        self.alpha = alpha * self.cell_size**2
        self.smoother.reset(self.alpha, self.cell_size, self.cell_size)

    def cells_across(self, labels: Ints) -> Bools:
        """K: the owned cells with data whose corners differ in these labels."""
        at, corners = self.to_dofs(labels), self.smoother.midpoints.corners
        first, K = at.take(corners[:, 0]), np.zeros(len(corners), bool)
        for column in corners.T[1:]:
            K |= at.take(column) != first
        return K & self.smoother.known

    def cut_along(self, labels: Ints) -> None:
        self.smoother.operator.set_diffusivity(np.where(self.cells_across(labels), self.kappa, 1.0))

    def solve(self, values: Floats) -> Floats:
        """With these rows as f, and the present α and v."""
        solved = np.empty(values.shape, np.float32)
        for row in np.ndindex(values.shape[:-1]):
            u, iterations = self.smoother.smooth_again(self.to_dofs(values[row]).astype(float))
            solved[row], self.iterations = self.to_nodes(u), self.iterations + iterations
        # A node whose cells all lack data keeps its value.
        np.copyto(solved, values, where=~self.to_nodes(self.smoother.touches_data))
        return solved

    def gradient(self, u: Floats) -> Iterator[Floats]:
        """Its parts along x, y and z, for one channel."""
        for part in self.smoother.gradient_at_nodes(self.to_dofs(u).astype(float)):
            yield self.to_nodes(part * np.float32(self.cell_size))

    def steepness(self, u: Floats) -> Floats:
        """|∇u|, of all channels together."""
        squares = np.zeros(u.shape[1], np.float32)
        for row in u:
            for part in self.gradient(row):
                squares += np.square(part)
        return np.sqrt(squares, out=squares)

    def slopes(self, u: Floats, links: Ints) -> Floats:
        """(links, 2): of one channel along each link, at its two ends."""
        parts = zip(self.gradient(u), self.ways(links).T, strict=True)
        return np.sum([part[links] * way[:, None] for part, way in parts], axis=0)

    def basins(self, height: Floats, are_cut: Callable[[Ints], Bools] | None = None) -> Ints:
        """Each holds the nodes that descend to one minimum."""
        comm, order = self.smoother.comm, self.network.order
        low, high = extremes(comm, height[self.counted])
        steps = np.rint((high - height) * (STEPS / (high - low or 1.0))).astype(float)
        # A slight tilt drains a plateau, whose nodes would each be a basin.
        steps -= order / (2.0 * (global_max(self.network.comm, order) + 1))
        return basins_under_peaks(self.network, steps, are_cut)

    def spread(self, marked: Bools, steps: int) -> Bools:
        """The marked nodes, and those that so many links lead to from them."""
        marked = marked.copy()
        for _ in range(steps):
            marked[self.edges_between(marked)] = True
            self.network.reduce_copies(marked, np.maximum)
        return marked

    def pieces(self, classes: Ints | Bools, least: float = 0) -> tuple[Ints, Ints]:
        """The connected pieces of each class: a label for each node, and each label's class.

        One smaller than a square or a cube of the side `least` takes the class round it.
        """
        known = np.multiply(classes, self.network.present, dtype=np.int32)
        labels, of_pieces = node_components(
            self.network, known, self.network.local_components(known)
        )
        of_pieces, size = np.append(np.int32(0), of_pieces), least**self.dimension
        if not least or (self.sums(labels)[1:, 0] >= size).all():
            return labels, of_pieces
        graph = self.graph(labels)
        group = graph.without(lambda each: each.sizes < size, lambda each: -each.border_sizes)
        by_size, of_groups = graph.sizes.round(3).argsort(kind="stable"), np.zeros_like(of_pieces)
        of_groups[group[by_size]] = of_pieces[by_size]  # The largest comes last.
        return self.pieces(of_groups[group][labels])

    def graph(
        self,
        labels: Ints,
        at_nodes: Iterable[Array] = (),
        on_links: Callable[[Ints], Sequence[Floats]] = lambda links: (),
    ) -> RegionGraph:
        """With the integrals of those values over the regions, and over the borders."""

        def weighted(links: Ints) -> list[Floats]:
            areas = self.areas(links)
            return [areas, *(areas * column for column in on_links(links))]

        return RegionGraph.of(self.network, labels, self.sums(labels, at_nodes), weighted)
