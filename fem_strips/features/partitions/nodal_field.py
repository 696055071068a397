"""The nodes of a grid or a mesh, which may be distributed, and basic operations on values there.

Smoothing is done by the paper's equation, u − α ∇·(v ∇u) = f. Neighbours and connected components
come from the graph of the nodes. The pipeline's adapters supply that graph and the smoother.
`morphology` builds on these operations.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.fem.cells import Cells
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.regions.graphs.components import component_labels, node_components
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import global_max
from fem_strips.runtime.mpi.spread_rows import SpreadRows, own_sums

# How many edges a regular mesh has for each node, by the dimension and the corners of its cells.
EDGES_PER_NODE = {(2, 3): 3, (2, 4): 2, (3, 4): 7, (3, 8): 3}


@dataclass
class SolveRecord:
    """What a result reports of the solves. All copies of a `NodalField` write to the same one.

    Attributes:
        alpha: The α of the last solve, in the mesh's units.
        cg_iterations: The iterations of all solves so far.
    """

    alpha: float = 0.0
    cg_iterations: int = 0


class SpreadSums(NamedTuple):
    """Sums over the regions whose labels this rank owns.

    Attributes:
        rows: Those labels, without any ghosts.
        sums: A row for each, with the region's size and then its integrals. Label 0 has zeros.
    """

    rows: SpreadRows
    sums: Floats

    @property
    def sizes(self) -> Floats:
        """The volume of each region."""
        return self.sums[:, 0]

    @property
    def means(self) -> Floats:
        """The (regions, integrals) means over each region, or 0 if it is empty."""
        means: Floats = self.sums[:, 1:] / self.sums[:, :1].clip(MIN_DIVISOR)
        return means


@dataclass
class NodalField:
    """The nodes of a grid or a mesh, with the operations on a field of values at those nodes.

    The values are passed to each method, as a finite array whose last axis runs over this rank's
    nodes. The data f and their smoothed form u are in single precision, with a row for each
    channel. Lengths are measured in typical cells. Labels start at 1, and 0 marks the nodes that
    are left out, such as those without data.

    Attributes:
        graph: This rank's nodes and edges.
        smoother: The smoothing problem, which already knows where data are missing.
        kappa: The diffusivity v on a border. Elsewhere v is 1.
        cell_size: The size of a typical cell, in the mesh's units.
        stretch: The factors that turn the graph's coordinates into lengths, along x, y and z.
        volumes: The volume that each node stands for, or None if all have the volume 1.
        to_dofs: Reorders values from the graph's nodes to the smoother's degrees of freedom.
        to_nodes: The inverse of `to_dofs`.
        solves: The record of the solves so far.
    """

    graph: NodeGraph
    smoother: Smoother
    kappa: float
    cell_size: float
    stretch: Floats
    volumes: Floats | None = None
    to_dofs: Callable[[Array], Array] = np.asarray
    to_nodes: Callable[[Array], Array] = np.asarray
    solves: SolveRecord = field(default_factory=SolveRecord)

    @classmethod
    def on_grid(
        cls, graph: GridGraph, grid: PixelGrid, smoother: Smoother, kappa: float
    ) -> "NodalField":
        """Make the field whose nodes are the pixels or voxels of this rank's block."""
        cell_size = float(grid.cell_lengths.prod() ** (1 / len(grid.shape)))
        return cls(
            graph,
            smoother,
            kappa,
            cell_size,
            stretch=grid.cell_lengths / cell_size,
            to_dofs=lambda values: grid.to_dofs(values.reshape(graph.box_shape)),
            to_nodes=lambda values: grid.to_block(values).ravel(),
        )

    @classmethod
    def on_mesh(cls, cells: Cells, smoother: Smoother, kappa: float) -> "NodalField":
        """Make the field whose nodes are the degrees of freedom of u. Collective."""
        cell_size = cells.typical_size
        points, ids = smoother.nodes()
        corners = smoother.midpoints.corners[smoother.has_data]
        graph, _ = MeshGraph.of(cells.comm, points, corners, ids)
        volumes = graph.node_volumes() / cell_size**cells.dimension
        graph.reduce_copies(volumes, np.add)
        stretch = np.full(cells.dimension, 1 / cell_size)
        return cls(graph, smoother, kappa, cell_size, stretch, volumes.astype(np.float32))

    def with_only(self, present: Bools) -> "NodalField":
        """Return a copy of a grid's field, in which all other nodes are missing. Collective.

        The two share their smoother, which from now on serves the copy.
        """
        assert isinstance(self.graph, GridGraph)
        self.smoother.set_missing(self.to_dofs(present))
        return replace(self, graph=self.graph.changed(present, self.graph.orientation))

    # Geometry

    @property
    def dimension(self) -> int:
        """2 in the plane, and 3 in space."""
        return self.graph.shape.dimension

    @property
    def node_count(self) -> int:
        """The number of nodes on this rank."""
        return len(self.graph.present)

    def positions(self, nodes: Ints) -> Floats:
        """Return the (n, d) positions of some nodes, for shapes and trends.

        Their axes may be turned against those of `gradient` and `edge_vectors`. See `orientation`.
        """
        return self.graph.oriented_points(nodes, self.stretch)

    def coordinates(self) -> Floats:
        """Return the positions of all nodes as d fields, in the shape (d, nodes)."""
        return self.graph.oriented_coordinates(self.stretch)

    def edge_vectors(self, edges: Ints) -> Floats:
        """Return the vector from the first node of each edge to its second."""
        return self.graph.edge_vectors(edges) * self.stretch

    def edge_lengths(self, edges: Ints) -> Floats:
        """Return the lengths of (n, 2) edges between nodes, in typical cells."""
        vectors = self.edge_vectors(edges)
        lengths: Floats = np.sqrt(np.einsum("nk,nk->n", vectors, vectors))
        return lengths

    def border_areas(self, edges: Ints) -> Floats:
        """Estimate the area that each edge adds to a border which crosses it.

        In the plane this is a length. On a grid it is that of the side between the two pixels.
        """
        shape = self.graph.shape
        weight = shape.dimension / EDGES_PER_NODE[shape.dimension, shape.corners]
        volumes = 1.0 if self.volumes is None else self.volumes[edges].mean(axis=1)
        areas: Floats = weight * volumes / self.edge_lengths(edges)
        return areas

    def edges_between(self, values: Array) -> Ints:
        """Return the edges whose two nodes both have data, and differ in `values`."""
        edges = self.graph.edges_between(values)
        return edges[self.graph.present[edges.T].all(axis=0)]

    def at_outer_boundary(self) -> Bools:
        """Mark the corners of the cells that have a facet on the outer boundary. Collective."""
        marked = np.zeros(self.node_count, bool)
        for corners, _ in self.graph.cells_at(np.zeros(self.node_count, bool)):
            marked[corners] = True
        self.graph.reduce_copies(marked, np.maximum)
        return marked

    def dilate(self, marked: Bools, steps: int) -> Bools:
        """Mark also the nodes that lie within `steps` edges of a marked one. Collective."""
        marked = marked.copy()
        for _ in range(steps):
            marked[self.edges_between(marked)] = True
            self.graph.reduce_copies(marked, np.maximum)
        return marked

    # Integrals

    @cached_property
    def is_counted(self) -> Bools:
        """For each node, whether it has data and this rank owns it. The first use is collective."""
        return self.graph.present & self.graph.is_owned

    def integral(self, values: Array) -> float:
        """Integrate a field over all nodes with data. A mask gives its volume. Collective."""
        own_part = self.times_volumes(values).sum(where=self.is_counted, dtype=float)
        return float(self.smoother.comm.allreduce(own_part))

    @cached_property
    def volume(self) -> float:
        """The volume of all nodes with data. The first use is collective."""
        return self.integral(self.graph.present)

    def mean(self, values: Array) -> float:
        """Average a field over all nodes with data, or give 0 if there are none. Collective."""
        return self.integral(values) / (self.volume or 1.0)

    def label_count(self, labels: Ints) -> int:
        """Count the labels of all ranks, including 0. Collective."""
        return global_max(self.graph.comm, labels) + 1

    def spread_sums(self, labels: Ints, integrands: Iterable[Array] = ()) -> SpreadSums:
        """Measure each region, and integrate some fields over it. Collective."""
        comm = self.graph.comm
        counted_labels = np.multiply(labels, self.is_counted, dtype=np.intp)
        rows = SpreadRows(comm, self.label_count(labels))
        terms = chain([self.volumes], map(self.times_volumes, integrands))
        sums = own_sums(comm, rows.count, counted_labels, terms)
        sums[rows.numbers == 0] = 0
        return SpreadSums(rows, sums)

    def region_sums(self, labels: Ints, integrands: Iterable[Array] = ()) -> Floats:
        """Give every rank all `spread_sums`, which suits classes and final regions. Collective.

        Returns:
            A row for each label, with the region's size and then its integrals. Row 0 is zero.
        """
        rows, sums = self.spread_sums(labels, integrands)
        return rows.allgather(sums)

    def region_means(self, labels: Ints, values: Floats) -> Floats:
        """Give every rank the mean of a field for each label, and 0 for label 0. Collective."""
        sizes, integrals = self.region_sums(labels, [values]).T
        means: Floats = integrals / sizes.clip(MIN_DIVISOR)
        return means

    def region_graph(
        self,
        labels: Ints,
        integrands: Iterable[Array] = (),
        border_integrands: Callable[[Ints], Sequence[Floats]] = lambda edges: (),
    ) -> RegionGraph:
        """Build the region adjacency graph of the labels. Collective.

        Args:
            labels: The region of each node.
            integrands: The fields to integrate over each region.
            border_integrands: A function that gives the values to integrate over each border, on
                some (n, 2) edges that lead from the lesser label to the greater.
        """

        def border_terms(edges: Ints) -> list[Floats]:
            areas = self.border_areas(edges)
            return [areas, *(areas * values for values in border_integrands(edges))]

        sums = self.spread_sums(labels, integrands).sums
        return RegionGraph.from_labels(self.graph, labels, sums, border_terms)

    def times_volumes(self, values: Array) -> Array:
        """Weight each node's value by the volume that it stands for, which on a grid is 1."""
        return values if self.volumes is None else values * self.volumes

    # Smoothing and derivatives

    def smooth(self, values: Floats, width: float, solves: int = 1) -> Floats:
        """Blur each row of `values` by a kernel with the standard deviation `width`. Collective.

        More `solves` bring the kernel closer to a Gaussian. Each adds 2α to its variance. That α,
        and v = 1, stay set for later calls of `solve`.
        """
        self.reset_smoother(width**2 / (2 * solves))
        for _ in range(solves):
            values = self.solve(values)
        return values

    def reset_smoother(self, alpha: float, rtol: float | None = None) -> None:
        """Set α, which is given in squared cells, and go back to v = 1. Collective."""
        self.solves.alpha = alpha * self.cell_size**2
        self.smoother.reset(self.solves.alpha, self.cell_size, self.cell_size, rtol)

    def cut_along_borders(self, labels: Ints) -> None:
        """Set the diffusivity v to κ in cells with several labels, and to 1 elsewhere. Collective.

        Later solves then hardly smooth across the borders.
        """
        diffusivity = np.where(self.cells_with_several(labels), self.kappa, 1.0)
        self.smoother.operator.set_diffusivity(diffusivity)

    def cell_means(self, values: Array) -> Floats:
        """Average a field over the corners of each of the smoother's cells."""
        at_dofs = self.to_dofs(values).astype(float)
        corners = self.smoother.midpoints.corners
        means: Floats = sum(at_dofs.take(dofs) for dofs in corners.T) / corners.shape[1]
        return means

    def cells_with_several(self, labels: Ints | Bools) -> Bools:
        """Mark the owned cells with data whose corners differ in their labels."""
        dof_labels = self.to_dofs(labels)
        corners = self.smoother.midpoints.corners
        first_labels = dof_labels.take(corners[:, 0])
        is_mixed = np.zeros(len(corners), bool)
        for dofs in corners.T[1:]:
            is_mixed |= dof_labels.take(dofs) != first_labels
        return is_mixed & self.smoother.has_data

    def solve(self, values: Floats) -> Floats:
        """Solve u − α ∇·(v ∇u) = f, with each row of `values` as f. Collective.

        α and v are as `smooth`, `reset_smoother` or `cut_along_borders` last left them.
        """
        solved = np.empty(values.shape, np.float32)
        for row in np.ndindex(values.shape[:-1]):
            u, iterations = self.smoother.smooth_nodal_values(
                self.to_dofs(values[row]).astype(float)
            )
            solved[row] = self.to_nodes(u)
            self.solves.cg_iterations += iterations
        # A node whose cells all lack data keeps its value.
        np.copyto(solved, values, where=~self.to_nodes(self.smoother.touches_data))
        return solved

    def gradient(self, u: Floats) -> Iterator[Floats]:
        """Yield the derivatives of one channel along x, y and z. Collective."""
        for derivative in self.smoother.gradient_at_nodes(self.to_dofs(u).astype(float)):
            yield self.to_nodes(derivative * np.float32(self.cell_size))

    def slope(self, u: Floats) -> Floats:
        """Return the gradient magnitude |∇u| of all channels together. Collective."""
        squares = np.zeros(u.shape[1], np.float32)
        for channel in u:
            for derivative in self.gradient(channel):
                squares += np.square(derivative)
        return np.sqrt(squares, out=squares)

    def derivatives_along(self, u: Floats, edges: Ints) -> Floats:
        """Return ∇u · e at both ends of each edge e, as (n, 2), for one channel. Collective."""
        axes = zip(self.gradient(u), self.edge_vectors(edges).T, strict=True)
        terms = [derivative[edges] * extent[:, None] for derivative, extent in axes]
        return np.sum(terms, axis=0)

    # Connected components

    def component_labels(self, classes: Ints | Bools) -> Ints:
        """Label the connected components of each class. Class 0 is left out. Collective."""
        graph = self.graph
        classes_or_0 = np.multiply(classes, graph.present, dtype=np.int32)  # 0 without data.
        return component_labels(graph, classes_or_0, graph.local_components(classes_or_0))

    def components(self, classes: Ints | Bools) -> tuple[Ints, Ints]:
        """Make final regions of the `component_labels`. Collective.

        Returns:
            The label of each node, and on every rank the class of each label from 0 on.
        """
        graph = self.graph
        classes_or_0 = np.multiply(classes, graph.present, dtype=np.int32)
        labels, class_of_label = node_components(
            graph, classes_or_0, graph.local_components(classes_or_0)
        )
        return labels, np.append(np.int32(0), class_of_label)
