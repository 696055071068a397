"""The graph of a rank's block of pixels or voxels, whose centres are the nodes.

Lengths are in voxels. Shapes, boxes and indices list the axes as NumPy does, with x last, whereas
points have x first. No edge or cell is stored, since all follow from the strides of the block.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import SHAPES
from fem_strips.regions.graphs.node_graph import GRAPH_CHUNK, ExtendedGraph, NodeGraph, in_chunks
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, flat_indices, shape_of
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.communicator import Comm


class Orientation(NamedTuple):
    """A transposition and a flip of the box in which a grid has data."""

    box: Box
    axes: tuple[int, ...]  # The grid's axes in their new order.
    is_reversed: tuple[bool, ...]  # For each of the grid's own axes.


class GridGraph(NodeGraph):
    """The nodes in one box of a grid, numbered row after row.

    Args:
        comm: The communicator.
        size: The number of nodes along each axis of the whole grid.
        box: This rank's nodes. The boxes of neighbouring ranks have one layer in common.
        present: For each node in the box, whether it has data.
        orientation: If given, the `order` of the nodes is that of the grid turned so.
        is_extended: Whether the outermost nodes of the grid lie on the outer faces of the voxels,
            so that only the nodes within them are the voxels' centres.
    """

    def __init__(
        self,
        comm: Comm,
        size: tuple[int, ...],
        box: Box,
        present: Bools,
        *,
        orientation: Orientation | None = None,
        is_extended: bool = False,
    ) -> None:
        dimension = len(size)
        self.comm = comm
        self.size = size
        self.orientation = orientation
        self.box = box
        self.box_shape = shape_of(box)
        self.present = present.ravel()
        self.shape = SHAPES[dimension, 2**dimension]  # That of a cell: a square or a cube.
        self.origin = np.zeros(dimension)
        self._strides = [math.prod(self.box_shape[axis + 1 :]) for axis in range(dimension)]

        self._coordinates = []  # Of the box's layers, along each axis.
        for side, count in zip(box, size, strict=True):
            coordinates = np.arange(side.start, side.stop, dtype=float)
            if is_extended:
                voxel_count = count - 2
                coordinates = (coordinates - 1).clip(-0.5, voxel_count - 0.5)
            self._coordinates.append(coordinates)

        # An outer layer of the box is shared with another rank, unless the grid ends there.
        is_shared = np.zeros(self.box_shape, bool)
        for axis, (has_first, has_last) in enumerate(self._has_end_layers):
            layers = np.moveaxis(is_shared, axis, 0)
            layers[:1] |= not has_first
            layers[-1:] |= not has_last
        self.is_shared = is_shared.ravel()

    @cached_property
    def ids(self) -> Ints:  # type: ignore[override]
        """The number of each node in the whole grid, counted row after row."""
        return flat_indices(self.box, self.size).ravel()

    @cached_property
    def order(self) -> Ints:  # type: ignore[override]
        """The `ids`, which sort by z, then y, then x, or those of the grid in its `orientation`."""
        if self.orientation is None:
            return self.ids
        indices = np.ogrid[self.box]
        order: Ints = np.zeros((), np.int64)
        for axis in self.orientation.axes:
            side = self.orientation.box[axis]
            count = side.stop - side.start
            index = (indices[axis] - side.start).clip(0, count - 1)  # Those outside have no data.
            if self.orientation.is_reversed[axis]:
                index = count - 1 - index
            order = order * count + index
        return order.ravel()

    def changed(self, present: Bools, orientation: Orientation | None) -> "GridGraph":
        """Return the same box of voxels' centres, with other nodes present or in another order."""
        return GridGraph(self.comm, self.size, self.box, present, orientation=orientation)

    def oriented_points(self, nodes: Ints, stretch: Floats) -> Floats:
        indices = self.indices(nodes)
        columns = [layers[indices[axis]] for axis, layers in self._oriented_layers(stretch)]
        return np.stack(columns, axis=-1)

    def oriented_coordinates(self, stretch: Floats) -> Floats:
        dimension = len(self.size)
        coordinates = np.empty((dimension, *self.box_shape))
        for coordinate, (axis, layers) in enumerate(self._oriented_layers(stretch)):
            np.moveaxis(coordinates[coordinate], axis, -1)[:] = layers
        return coordinates.reshape(dimension, -1)

    def _oriented_layers(self, stretch: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield for the oriented x, y and z the grid's axis, and the coordinates of its layers."""
        orientation = self.orientation
        axes = range(len(self.size)) if orientation is None else orientation.axes
        for axis in reversed(axes):  # A grid's last axis is x.
            layers = self._coordinates[axis]
            if orientation is not None:
                side = orientation.box[axis]
                is_reversed = orientation.is_reversed[axis]
                layers = side.stop - 1 - layers if is_reversed else layers - side.start
            yield axis, layers * stretch[::-1][axis]

    @property
    def _has_end_layers(self) -> list[tuple[bool, bool]]:
        """For each axis, whether the box has the grid's first layer, and whether its last."""
        return [
            (side.start == 0 and side.stop > 0, side.stop == count)
            for side, count in zip(self.box, self.size, strict=True)
        ]

    def indices(self, nodes: Ints) -> list[Ints]:
        """Return the indices of the nodes within the box, as one array for each axis."""
        axes = zip(self._strides, self.box_shape, strict=True)
        return [nodes // stride % count for stride, count in axes]

    def points(self, nodes: Ints) -> Floats:
        """Return the coordinates of an array of nodes, with x, y and z along a new last axis."""
        axes = zip(self._coordinates, self.indices(nodes), strict=True)
        columns = [coordinates[index] for coordinates, index in axes]
        return np.stack(columns[::-1], axis=-1)

    def edges(self) -> Iterator[Ints]:
        """Yield, in chunks, all edges whose two nodes are present."""
        for chunk in chunks(len(self.present), GRAPH_CHUNK):
            nodes = chunk.start + np.flatnonzero(self.present[chunk])
            axes = zip(self.indices(nodes), self._strides, self.box_shape, strict=True)
            for index, stride, count in axes:
                starts = nodes[index < count - 1]
                starts = starts[self.present[starts + stride]]
                yield np.column_stack([starts, starts + stride])

    def edges_between(self, values: Array) -> Ints:
        """Return the edges whose two nodes have different `values`, present or not."""
        block = values.reshape(self.box_shape)
        edges = []
        for axis, stride in enumerate(self._strides):
            layers = np.moveaxis(block, axis, 0)
            differs_from_next = np.zeros(self.box_shape, bool)
            np.not_equal(layers[:-1], layers[1:], out=np.moveaxis(differs_from_next, axis, 0)[:-1])
            starts = np.flatnonzero(differs_from_next).astype(np.int32)
            edges.append(starts[:, None] + np.array([0, stride], np.int32))
        return np.concatenate(edges)

    def local_components(self, values: Ints) -> Ints:
        """Return each node's connected component of equal `values`, within this rank."""
        volume_shape = (1, *self.box_shape)[-3:]  # An image is a volume of one slice.
        return _equal_components(values.reshape(volume_shape))

    def cells_at(self, marked: Bools) -> Iterator[tuple[Ints, Ints]]:
        """Yield, in chunks, the cells that have a `marked` node or lie at the outer boundary."""
        # In these arrays a cell has the place of its first corner.
        dimension = len(self.size)
        facet_masks = self._boundary_facet_masks()
        is_wanted = marked.reshape(self.box_shape).copy()
        for axis in range(dimension):
            layers = np.moveaxis(is_wanted, axis, 0)
            layers[:-1] |= layers[1:]
        is_wanted |= facet_masks > 0
        for axis in range(dimension):
            np.moveaxis(is_wanted, axis, 0)[-1:] = False  # No cell begins in the last layer.

        unit_corners = np.array(list(product((0, 1), repeat=dimension)))
        corner_offsets = (unit_corners @ self._strides).astype(np.int32)
        for first_corners in in_chunks(np.flatnonzero(is_wanted).astype(np.int32)):
            yield first_corners[:, None] + corner_offsets, facet_masks.ravel()[first_corners]

    def _boundary_facet_masks(self) -> Ints:
        """Return, at each cell's first corner, a bit for each facet on the outer boundary."""
        dimension = len(self.size)
        masks = np.zeros(self.box_shape, np.uint8)
        for axis, (has_first, has_last) in enumerate(self._has_end_layers):
            low_facet = 2 * (dimension - 1 - axis)  # The facets come in pairs, those of x first.
            layers = np.moveaxis(masks, axis, 0)
            if has_first:
                layers[:1] |= 1 << low_facet
            if has_last:
                layers[-2:] |= 1 << (low_facet + 1)
        return masks

    def are_mirrored(self, corners: Ints) -> Bools:
        """Tell which cells have a negative Jacobian determinant. On a grid, none has."""
        return np.zeros(len(corners), bool)

    def extended_to_boundary(self, edges: Ints) -> ExtendedGraph:
        """Add a layer of nodes on the outer boundary, which is half a voxel beyond the centres.

        Each new node stands for the nearest voxel. Those of the `edges` that lie in an outermost
        layer are repeated in the new one, so a border that crosses them goes straight on.
        """
        padding = np.array(self._has_end_layers, int)  # The new layers at both ends of each axis.
        source_nodes = np.arange(len(self.present), dtype=np.int32).reshape(self.box_shape)
        source_nodes = np.pad(source_nodes, padding, "edge").ravel()
        size = tuple(count + 2 for count in self.size)
        box = tuple(
            slice(side.start + 1 - before, side.stop + 1 + after)
            for side, (before, after) in zip(self.box, padding.tolist(), strict=True)
        )
        extended = GridGraph(self.comm, size, box, self.present[source_nodes], is_extended=True)

        # Give the edges the numbers that their nodes have in the extended graph.
        inner_box = tuple(
            slice(before, before + count)
            for before, count in zip(padding[:, 0], self.box_shape, strict=True)
        )
        edges = flat_indices(inner_box, extended.box_shape).astype(np.int32).ravel()[edges]

        source_edges = np.arange(len(edges), dtype=np.int32)
        for axis, (has_first, has_last) in enumerate(self._has_end_layers):
            stride = extended._strides[axis]
            count = extended.box_shape[axis]
            start_layer, end_layer = (edges // stride % count).T
            for is_padded, layer, outward in (has_first, 1, -stride), (has_last, count - 2, stride):
                if is_padded:
                    repeated = np.flatnonzero((start_layer == layer) & (end_layer == layer))
                    edges = np.concatenate([edges, edges[repeated] + outward])
                    source_edges = np.append(source_edges, source_edges[repeated])
        return ExtendedGraph(extended, source_nodes, edges, source_edges)

    def rough_distances(
        self, points: Floats, reach: float, stretch: Floats | float = 1.0
    ) -> Floats | None:
        """Move the `points` to their nearest nodes, and return the distance transform of those."""
        # Points can matter only in a window, which is the box with a margin of `reach`.
        spacing = np.broadcast_to(stretch, len(self.size))[::-1]
        margin = (reach / spacing).astype(int)
        box_start, box_stop = np.array([(side.start, side.stop) for side in self.box]).T
        window_start = np.maximum(box_start - margin, 0)
        window_stop = np.minimum(box_stop + margin, self.size)

        seeds = np.rint(points[:, ::-1]).astype(int).clip(0, np.array(self.size) - 1)
        seeds = seeds[((seeds >= window_start) & (seeds < window_stop)).all(axis=1)]
        if len(seeds) == 0 or len(self.present) == 0:
            return np.full(len(self.present), reach, np.float32)
        is_free = np.ones(window_stop - window_start, bool)
        is_free[tuple((seeds - window_start).T)] = False
        box_in_window = tuple(map(slice, box_start - window_start, box_stop - window_start))
        return _distance_transform(is_free, spacing, box_in_window).ravel()


def _distance_transform(is_free: Bools, spacing: Floats, box: Box) -> Floats:
    """Return the distance from each voxel in the `box` to the nearest voxel that is not free.

    SciPy finds only the nearest voxels. Its own distances would cover the whole array, in double
    precision.
    """
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(is_free, spacing, return_distances=False, return_indices=True)
    squares = np.zeros(shape_of(box), np.float32)
    for nearest_index, index, step in zip(nearest, np.ogrid[box], spacing.tolist(), strict=True):
        squares += np.square(step * np.subtract(nearest_index[box], index, dtype=np.float32))
    return np.sqrt(squares, out=squares)


@kernel
def _equal_components(values: Ints) -> Ints:
    """Number the connected components of equal values in a volume, by union-find over its runs."""
    slices, rows, columns = values.shape
    parent = np.arange(values.size, dtype=np.int32)
    node = 0
    for z in range(slices):
        for y in range(rows):
            for x in range(columns):
                value = values[z, y, x]
                continues_run = x > 0 and values[z, y, x - 1] == value
                if continues_run:
                    parent[node] = parent[node - 1]
                # Two runs that lie side by side need to be joined only once.
                if y > 0 and values[z, y - 1, x] == value:
                    is_joined = continues_run and values[z, y - 1, x - 1] == value
                    if not is_joined:
                        unite(parent, node, node - columns)
                if z > 0 and values[z - 1, y, x] == value:
                    is_joined = continues_run and values[z - 1, y, x - 1] == value
                    if not is_joined:
                        unite(parent, node, node - rows * columns)
                node += 1
    return number_components(parent)
