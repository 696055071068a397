"""The network of a rank's block of pixels or voxels, counted in their own units."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from fem_strips.geometry.cell_shapes import SHAPES
from fem_strips.regions.graphs.node_graph import PART, NodeGraph, parts_of
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import flat_indices, shape_of
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.arrays.union_find import numbered, unite
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.communicator import Comm


class GridGraph(NodeGraph):
    """This rank has the nodes in the `box` of a grid of this `size`, row after row.

    With `has_walls`, the outermost nodes of the grid are no voxels, but lie on their outer faces.
    """

    def __init__(
        self,
        comm: Comm,
        size: tuple[int, ...],
        box: tuple[slice, ...],
        present: Bools,
        has_walls: bool = False,
    ) -> None:
        self.comm, self.size, self.box, self.present = comm, size, box, present.ravel()
        self.shape, self.origin = SHAPES[len(size), 2 ** len(size)], np.zeros(len(size))
        self.lengths = shape_of(box)
        self._strides = [math.prod(self.lengths[axis + 1 :]) for axis in range(len(size))]
        self._axes = [np.arange(side.start, side.stop, dtype=float) for side in box]
        if has_walls:
            self._axes = [
                (x - 1).clip(-0.5, n - 2.5) for x, n in zip(self._axes, size, strict=True)
            ]
        is_shared = np.zeros(self.lengths, bool)
        for axis, (is_first, is_last) in enumerate(self._at_ends):
            layers = np.moveaxis(is_shared, axis, 0)
            layers[:1] |= not is_first
            layers[-1:] |= not is_last
        self.is_shared = is_shared.ravel()

    @cached_property
    def ids(self) -> Ints:  # type: ignore[override]
        return flat_indices(self.box, self.size).ravel()

    @property
    def order(self) -> Ints:  # type: ignore[override]
        return self.ids

    @property
    def _at_ends(self) -> list[tuple[bool, bool]]:
        """Whether the box has the grid's first and its last layer, along each axis."""
        sides = zip(self.box, self.size, strict=True)
        return [(side.start == 0 < side.stop, side.stop == n) for side, n in sides]

    def indices(self, nodes: Ints) -> list[Ints]:
        """Within the box, along each axis."""
        return [nodes // step % n for step, n in zip(self._strides, self.lengths, strict=True)]

    def points(self, nodes: Ints) -> Floats:
        places = [x[index] for x, index in zip(self._axes, self.indices(nodes), strict=True)]
        return np.stack(places[::-1], axis=-1)

    def links(self) -> Iterator[Ints]:
        for part in chunks(len(self.present), PART):
            nodes = part.start + np.flatnonzero(self.present[part])
            for index, step, n in zip(
                self.indices(nodes), self._strides, self.lengths, strict=True
            ):
                first = nodes[index < n - 1]
                first = first[self.present[first + step]]
                yield np.column_stack([first, first + step])

    def links_between(self, values: Array) -> Ints:
        block, found = values.reshape(self.lengths), []
        for axis, step in enumerate(self._strides):
            differs, layers = np.zeros(self.lengths, bool), np.moveaxis(block, axis, 0)
            np.not_equal(layers[:-1], layers[1:], out=np.moveaxis(differs, axis, 0)[:-1])
            found.append(
                np.flatnonzero(differs).astype(np.int32)[:, None] + np.array([0, step], np.int32)
            )
        return np.concatenate(found)

    def parts(self, values: Ints) -> Ints:
        return _parts(values.reshape((1, *self.lengths)[-3:]))

    def cells_at(self, marked: Bools) -> Iterator[tuple[Ints, Ints]]:
        d, walls = len(self.size), np.zeros(self.lengths, np.uint8)
        is_wanted = marked.reshape(self.lengths).copy()  # A cell goes by its first node.
        for axis, (is_first, is_last) in enumerate(self._at_ends):
            layers, bit = np.moveaxis(walls, axis, 0), 1 << 2 * (d - 1 - axis)
            layers[:1] |= bit * is_first
            layers[-2:] |= 2 * bit * is_last
            wanted = np.moveaxis(is_wanted, axis, 0)
            wanted[:-1] |= wanted[1:]
        is_wanted |= walls > 0
        for axis in range(d):
            np.moveaxis(is_wanted, axis, 0)[-1:] = False
        steps = (np.array(list(product((0, 1), repeat=d))) @ self._strides).astype(np.int32)
        for first in parts_of(np.flatnonzero(is_wanted).astype(np.int32)):
            yield first[:, None] + steps, walls.ravel()[first]

    def are_mirrored(self, corners: Ints) -> Bools:
        return np.zeros(len(corners), bool)

    def with_walls(self, links: Ints) -> tuple[NodeGraph, Ints, Ints, Ints]:
        """The walls lie half a voxel beyond the outer nodes, and the borders go straight on."""
        added, source = np.array(self._at_ends, int), np.arange(len(links), dtype=np.int32)
        box = tuple(
            slice(side.start + 1 - before, side.stop + 1 + after)
            for side, (before, after) in zip(self.box, added.tolist(), strict=True)
        )
        stands_for = np.arange(len(self.present), dtype=np.int32).reshape(self.lengths)
        stands_for = np.pad(stands_for, added, "edge").ravel()
        size = tuple(n + 2 for n in self.size)
        wider = GridGraph(self.comm, size, box, self.present[stands_for], has_walls=True)
        inner = (slice(k, k + n) for k, n in zip(added[:, 0], self.lengths, strict=True))
        links = flat_indices(tuple(inner), wider.lengths).astype(np.int32).ravel()[links]
        for step, n, (before, after) in zip(wider._strides, wider.lengths, added, strict=True):
            first, second = (links // step % n).T
            for layer, outward in [(1, -step)] * before + [(n - 2, step)] * after:
                outer = np.flatnonzero((first == layer) & (second == layer))
                links = np.concatenate([links, links[outer] + outward])
                source = np.append(source, source[outer])
        return wider, stands_for, links, source

    def rough_distances(
        self, points: Floats, reach: float, stretch: Floats | float = 1.0
    ) -> Floats | None:
        from scipy.ndimage import distance_transform_edt

        steps = np.broadcast_to(stretch, len(self.size))[::-1]
        start, stop = np.array([(side.start, side.stop) for side in self.box]).T
        margin = (reach / steps).astype(int)
        low, high = np.maximum(start - margin, 0), np.minimum(stop + margin, self.size)
        at = np.rint(points[:, ::-1]).astype(int).clip(0, np.array(self.size) - 1)
        at = at[((at >= low) & (at < high)).all(axis=1)]
        if len(at) == 0 or len(self.present) == 0:
            return np.full(len(self.present), reach, np.float32)
        free, inner = np.ones(high - low, bool), tuple(map(slice, start - low, stop - low))
        free[*(at - low).T] = False
        nearest = distance_transform_edt(free, steps, return_distances=False, return_indices=True)
        square = np.zeros(self.lengths, np.float32)
        for index, own, step in zip(nearest, np.ogrid[inner], steps.tolist(), strict=True):
            square += np.square(step * np.subtract(index[inner], own, dtype=np.float32))
        return np.sqrt(square, out=square).ravel()


@kernel
def _parts(values: Ints) -> Ints:
    slices, rows, columns = values.shape
    parent, node = np.arange(values.size, dtype=np.int32), 0
    for z in range(slices):
        for y in range(rows):
            for x in range(columns):
                value = values[z, y, x]
                goes_on = x > 0 and values[z, y, x - 1] == value
                if goes_on:
                    parent[node] = parent[node - 1]
                # Two runs that lie side by side need to be joined only once.
                if y and values[z, y - 1, x] == value:  # noqa: SIM102
                    if not (goes_on and values[z, y - 1, x - 1] == value):
                        unite(parent, node, node - columns)
                if z and values[z - 1, y, x] == value:  # noqa: SIM102
                    if not (goes_on and values[z - 1, y, x - 1] == value):
                        unite(parent, node, node - rows * columns)
                node += 1
    return numbered(parent)
