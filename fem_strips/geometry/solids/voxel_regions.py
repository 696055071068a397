"""The edges, regions and surfaces of a volume, from its surfels."""

from functools import cached_property

import numpy as np

from fem_strips.geometry.regions.table import label_sums, means_of
from fem_strips.geometry.solids.networks import VoxelNetwork
from fem_strips.geometry.solids.surface_distance import SurfaceDistance
from fem_strips.geometry.solids.surfaces import Surfaces, surfaces_of
from fem_strips.geometry.solids.surfels import in_voxels
from fem_strips.geometry.solids.watershed import WIDEST_HOLE, node_labels
from fem_strips.runtime.arrays import Array, Floats, Ints


class VoxelRegions:
    """Each part is computed when it is first asked for. `voxel` has lengths along x, y and z."""

    def __init__(self, surfels: Array, values: Floats, voxel: Floats) -> None:
        self._values, self._shape, self._voxel = values, values.shape, voxel
        self._distances = SurfaceDistance(
            VoxelNetwork(np.isfinite(values)), in_voxels(surfels, voxel), WIDEST_HOLE
        )

    @cached_property
    def labels(self) -> Ints:
        return node_labels(self._distances, self._values.reshape(-1, 1)).reshape(self._shape)

    @cached_property
    def surfaces(self) -> Surfaces:
        found = surfaces_of(self._distances, self.labels.ravel())
        return found._replace(points=found.points * self._voxel)

    def properties(self) -> Array:
        """A region reaches to the outer faces of its voxels at walls and at missing data."""
        count, volume = int(self.labels.max()), self._voxel.prod()
        row, column = np.indices(self._shape[1:]).reshape(2, -1)
        layers = (
            (labels.ravel(), np.column_stack([f.ravel(), column, row, 0 * row + z]), None)
            for z, (labels, f) in enumerate(zip(self.labels, self._values, strict=True))
        )
        sums, walls = label_sums(count, layers), np.zeros(count + 1)
        for axis, length in enumerate(self._voxel[::-1]):
            for labels in (np.moveaxis(self.labels, axis, 0)[::step] for step in (1, -1)):
                bare = np.append(labels[-1], labels[:-1][labels[1:] == 0])
                walls += volume / length * np.bincount(bare, minlength=count + 1)
        volumes, means = (sums[:, 0] + self._gains(count + 1)[1:]) * volume, means_of(sums)
        return self.surfaces.properties(
            volumes, walls[1:], means[:, :1], means[:, 1:] * self._voxel
        )

    def _gains(self, count: int) -> Floats:
        """The voxels that each region gains, since its surfaces do not lie halfway between two."""
        distances, labels, gains = self._distances, self.labels.ravel(), np.zeros(count)
        for links in distances.network.links():
            links = links[
                (labels[links[:, 0]] != labels[links[:, 1]]) & (distances.nearest[links[:, 0]] >= 0)
            ]
            start, end = distances.network.points(links.T)
            beyond = (distances.crossings(links) - (start + end) / 2).sum(axis=1)
            # The links along all three axes tell of a slanted surface, and share its shift.
            beyond *= ((end - start) * distances.normal[distances.nearest[links[:, 0]]]).sum(
                axis=1
            ) ** 2
            gains += np.bincount(labels[links].ravel(), np.outer(beyond, [1, -1]).ravel(), count)
        return gains
