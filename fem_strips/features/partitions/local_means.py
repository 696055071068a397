"""Weighted means of a field round each node, by a Gaussian filter on a coarse grid of bins.

A solve that reached so far would cost more than all others. Every rank holds the whole grid.
"""

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.statistics import extremes

# The Gaussian's standard deviation spans this many bins, which is enough to hide their edges.
BINS_PER_DEVIATION = 1.3
# The overall mean counts with this fraction of the mean weight, so it holds far from any weight.
OVERALL_WEIGHT = 0.05


class LocalMeans:
    """The bins of a field's nodes, for means by a Gaussian with a given standard deviation."""

    def __init__(self, field: NodalField, deviation: float) -> None:
        """Sort the nodes into bins. Collective."""
        comm = field.graph.comm
        coordinates = field.coordinates()
        low, high = np.transpose([extremes(comm, along_axis) for along_axis in coordinates])
        # A graded mesh must not get more bins than it has nodes.
        volume_per_node = np.prod(high - low) / comm.allreduce(int(field.is_counted.sum()))
        bin_size = max(deviation / BINS_PER_DEVIATION, volume_per_node ** (1 / field.dimension))

        # The grid is centred on the data, so that a flip of the data also flips the bins.
        middle_bin = np.ceil((high - low) / (2 * bin_size))
        from_centre = coordinates - (low + high)[:, None] / 2
        self._field = field
        self._deviation = deviation / bin_size
        self._shape = tuple(2 * middle_bin.astype(int) + 1)
        self._positions = from_centre / bin_size + middle_bin[:, None]
        self._bins = np.ravel_multi_index(tuple(np.rint(self._positions).astype(int)), self._shape)

    def of(self, values: Floats, weights: Array) -> Floats:
        """Return the mean of the values round each node, with these weights. Collective."""
        from scipy import ndimage  # Only here, since it is slow to import.

        sums = self._blurred(weights * values)
        total_weights = self._blurred(weights)
        sums += OVERALL_WEIGHT * sums.mean()
        total_weights += OVERALL_WEIGHT * total_weights.mean() or 1
        means: Floats = ndimage.map_coordinates(
            sums / total_weights, self._positions, np.float32, order=1, mode="nearest"
        )
        return means

    def _blurred(self, values: Array) -> Floats:
        """Integrate a field over each bin, and apply the Gaussian filter. Collective."""
        from scipy import ndimage

        field = self._field
        volumes = field.is_counted if field.volumes is None else field.is_counted * field.volumes
        own_sums = np.bincount(self._bins, values * volumes, int(np.prod(self._shape)))
        sums = allreduce(field.graph.comm, own_sums.astype(float)).reshape(self._shape)
        blurred: Floats = ndimage.gaussian_filter(sums, self._deviation, mode="constant")
        return blurred
