"""A coarse grid of bins over the nodes, for statistics of blocks and for means round each node.

A solve that reached as far as those means would cost more than all others. Every rank holds the
whole grid.
"""

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.statistics import extremes

# The standard deviation of a local mean spans this many bins, which is enough to hide their edges.
BINS_PER_DEVIATION = 1.3
# The overall mean counts with this fraction of the mean weight, so it holds far from any weight.
OVERALL_WEIGHT = 0.05


class NodeBins:
    """Squares or cubes of about a given side, which cover the nodes with data.

    Attributes:
        side: That of a bin, in cells.
        shape: The number of bins along each axis of `NodalField.positions`.
    """

    def __init__(self, field: NodalField, side: float) -> None:
        """Sort the nodes into bins. Collective."""
        comm = field.graph.comm
        coordinates = field.coordinates()
        low, high = np.transpose([extremes(comm, each[field.is_counted]) for each in coordinates])
        # A graded mesh must not get more bins than it has nodes.
        volume_per_node = np.prod(high - low) / comm.allreduce(int(field.is_counted.sum()))
        self.side = max(side, float(volume_per_node ** (1 / field.dimension)))
        self.shape = tuple(((high - low) // self.side + 1).astype(int).tolist())

        self._field = field
        self._first_centre = (low + high - self.side * (np.array(self.shape) - 1)) / 2
        self._bin_of_node = np.ravel_multi_index(
            tuple(np.rint(self._in_bins(coordinates)).astype(np.int32)), self.shape, mode="clip"
        )

    def centres(self) -> Floats:
        """Return the (bins, d) positions of the bins' centres."""
        indices = np.indices(self.shape).reshape(len(self.shape), -1)
        return np.asarray(self._first_centre + self.side * indices.T)

    def sums(self, values: Array) -> Floats:
        """Add up a field over each bin's nodes with data, and return a grid of that. Collective."""
        field = self._field
        own_sums = np.bincount(self._bin_of_node, values * field.is_counted, np.prod(self.shape))
        return allreduce(field.graph.comm, own_sums.astype(float)).reshape(self.shape)

    def interpolate(self, grid: Floats, coordinates: Floats) -> Floats:
        """Interpolate a grid of values at the bins' centres to some (d, n) coordinates."""
        from scipy import ndimage  # Only here, since it is slow to import.

        values: Floats = ndimage.map_coordinates(
            grid, self._in_bins(coordinates), np.float32, order=1, mode="nearest"
        )
        return values

    def _in_bins(self, coordinates: Floats) -> Floats:
        return np.asarray((coordinates - self._first_centre[:, None]) / self.side)


class LocalMeans:
    """Weighted means round any place, by a Gaussian with a given standard deviation."""

    def __init__(self, field: NodalField, deviation: float) -> None:
        """Sort the nodes into bins. Collective."""
        self._field = field
        self._deviation = deviation
        self._bins = NodeBins(field, deviation / BINS_PER_DEVIATION)

    def of(self, values: Floats, weights: Array, coordinates: Floats) -> Floats:
        """Return the weighted mean of a field round some (d, n) coordinates. Collective."""
        sums = self._blurred_integrals(weights * values)
        total_weights = self._blurred_integrals(weights)
        sums += OVERALL_WEIGHT * sums.mean()
        total_weights += OVERALL_WEIGHT * total_weights.mean() or 1
        return self._bins.interpolate(sums / total_weights, coordinates)

    def _blurred_integrals(self, values: Array) -> Floats:
        """Integrate a field over each bin, and apply the Gaussian filter. Collective."""
        from scipy import ndimage

        integrals = self._bins.sums(self._field.times_volumes(values))
        deviation = self._deviation / self._bins.side
        blurred: Floats = ndimage.gaussian_filter(integrals, deviation, mode="constant")
        return blurred
