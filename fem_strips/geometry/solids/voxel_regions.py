"""The edges, regions and surfaces of a volume, from its pieces of surfaces."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.geometry.solids.labels import WIDEST_HOLE, node_labels
from fem_strips.geometry.solids.networks import VoxelNetwork
from fem_strips.geometry.solids.pieces import in_voxels
from fem_strips.geometry.solids.sides import Sides
from fem_strips.geometry.solids.surfaces import Surfaces, surfaces_of
from fem_strips.runtime.arrays import Array, Floats, Ints


class VoxelRegions:
    """Each part is computed when it is first asked for. `sides` are a voxel's along x, y and z."""

    def __init__(self, pieces: Array, values: Floats, sides: Floats) -> None:
        self._values, self._shape, self._voxel = values, values.shape, sides
        self._sides = Sides(
            VoxelNetwork(np.isfinite(values)), in_voxels(pieces, sides), WIDEST_HOLE
        )

    @cached_property
    def labels(self) -> Ints:
        return node_labels(self._sides, self._values.reshape(-1, 1)).reshape(self._shape)

    @cached_property
    def surfaces(self) -> Surfaces:
        found = surfaces_of(self._sides, self.labels.ravel())
        return found._replace(points=found.points * self._voxel)

    def properties(self) -> Array:
        """A region reaches to the outer faces of its voxels at walls and at missing data."""
        count, volume = self.labels.max() + 1, self._voxel.prod()
        sums, walls, (row, column) = (
            np.zeros((5, count)),
            np.zeros(count),
            np.indices(self._shape[1:]),
        )
        for z, (labels, layer) in enumerate(zip(self.labels, self._values, strict=True)):
            columns: tuple[ArrayLike, ...] = 1, np.nan_to_num(layer), column, row, z
            for total, weights in zip(sums, columns, strict=True):
                total += np.bincount(
                    labels.ravel(), np.broadcast_to(weights, row.shape).ravel(), count
                )
        for axis, side in enumerate(self._voxel[::-1]):
            for labels in (
                np.moveaxis(self.labels, axis, 0),
                np.moveaxis(self.labels, axis, 0)[::-1],
            ):
                bare = np.append(labels[-1], labels[:-1][labels[1:] == 0])
                walls += volume / side * np.bincount(bare, minlength=count)
        means = (sums[1:, 1:] / sums[0, 1:]).T
        return self.surfaces.properties(
            (sums[0] + self._gains(count))[1:] * volume,
            walls[1:],
            means[:, :1],
            means[:, 1:] * self._voxel,
        )

    def _gains(self, count: int) -> Floats:
        """The voxels that each region gains, since its surfaces do not lie halfway between two."""
        sides, labels, gains = self._sides, self.labels.ravel(), np.zeros(count)
        for links in sides.network.links():
            links = links[
                (labels[links[:, 0]] != labels[links[:, 1]]) & (sides.nearest[links[:, 0]] >= 0)
            ]
            start, end = sides.network.points(links.T)
            beyond = (sides.crossings(links) - (start + end) / 2).sum(axis=1)
            # The links along all three axes tell of a slanted surface, and share its shift.
            beyond *= ((end - start) * sides.normal[sides.nearest[links[:, 0]]]).sum(axis=1) ** 2
            gains += np.bincount(labels[links].ravel(), np.outer(beyond, [1, -1]).ravel(), count)
        return gains
