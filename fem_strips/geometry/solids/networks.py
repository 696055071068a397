"""The nodes of a volume or of a mesh, with the links between them, a part at a time."""

from collections.abc import Iterator
from itertools import combinations
from typing import Protocol

import numpy as np
from scipy import ndimage

from fem_strips.geometry.regions.graph import pair_keys
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.lattice import corners_of, flat_indices

PART = 1 << 18  # About so many nodes, links or cells are handled at once.
# For a cell with 4 or 8 corners in Basix's order, those of each edge and of each face.
EDGES = {
    4: np.array(list(combinations(range(4), 2))),
    8: np.array([(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit]),
}
FACES = {
    4: np.array(list(combinations(range(4), 3))),
    8: np.array(
        [[a for a in range(8) if a & bit == side] for bit in (1, 2, 4) for side in (0, bit)]
    ),
}


class Network(Protocol):
    """The nodes are numbered by z, then y, then x."""

    present: Bools

    def points(self, nodes: Ints) -> Floats: ...

    def rough_distances(self, points: Floats) -> Floats | None:
        """From each node to the nearest of the points, to within a cell; if that is cheap."""
        ...

    def links(self) -> Iterator[Ints]:
        """(n, 2): each pair of neighbours that are present, once, with the lesser first."""
        ...

    def cells(self) -> Iterator[Ints]:
        """Their corners."""
        ...


class VoxelNetwork:
    """Its voxels are unit cubes."""

    def __init__(self, present: Bools) -> None:
        self._shape, self.present = present.shape, present.ravel()

    def points(self, nodes: Ints) -> Floats:
        return np.stack(np.unravel_index(nodes, self._shape)[::-1], axis=-1).astype(float)

    def rough_distances(self, points: Floats) -> Floats | None:
        free = np.ones(self._shape, bool)
        free[*np.rint(points[:, ::-1]).astype(int).clip(0, np.array(self._shape) - 1).T] = False
        nearest = ndimage.distance_transform_edt(free, return_distances=False, return_indices=True)
        square = np.zeros(self._shape, np.float32)
        for offset, index in zip(nearest, np.ogrid[tuple(map(slice, self._shape))], strict=True):
            offset -= index
            square += np.square(offset, dtype=np.float32)
        return np.sqrt(square, out=square).ravel()

    def links(self) -> Iterator[Ints]:
        for slab in self._slabs():
            within = slab if slab.flat[-1] == len(self.present) - 1 else slab[:-1]
            pairs = (
                (slab[:-1], slab[1:]),
                (within[:, :-1], within[:, 1:]),
                (within[..., :-1], within[..., 1:]),
            )
            for a, b in pairs:
                both = self.present[a] & self.present[b]
                yield np.column_stack([a[both], b[both]])

    def cells(self) -> Iterator[Ints]:
        return map(corners_of, self._slabs())

    def _slabs(self) -> Iterator[Ints]:
        """The numbers of some slices. Each slab ends on the first slice of the next."""
        slices, rows, columns = self._shape
        step = max(PART // (rows * columns), 1)
        for first in range(0, slices - 1, step):
            yield flat_indices(
                np.s_[first : min(first + step + 1, slices), :rows, :columns], self._shape
            )


class MeshNetwork:
    """Of the `cells`, which all have data. `corners` has them with this network's numbers."""

    def __init__(self, points: Floats, cells: Ints) -> None:
        order = np.lexsort(points.T)
        self._points, self.corners = points[order], order.argsort()[cells]
        self.present = np.bincount(self.corners.ravel(), minlength=len(points)) > 0
        ends = (part[:, EDGES[cells.shape[1]]].reshape(-1, 2) for part in self.cells())
        self._keys = np.unique(np.concatenate([np.unique(pair_keys(pairs)) for pairs in ends]))

    def points(self, nodes: Ints) -> Floats:
        return self._points[nodes]

    def rough_distances(self, points: Floats) -> Floats | None:
        return None

    def links(self) -> Iterator[Ints]:
        return (np.column_stack(np.divmod(keys, 1 << 32)) for keys in parts_of(self._keys))

    def cells(self) -> Iterator[Ints]:
        return parts_of(self.corners)


def parts_of(rows: Ints) -> Iterator[Ints]:
    return (rows[part] for part in chunks(len(rows), PART))
