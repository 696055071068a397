"""A coarse grid of bins over the nodes, for statistics of blocks and for means round each node.

A solve that reached as far as those means would cost more than all others. Each rank owns a box of
the grid, and fetches the bins that it needs beyond that.
"""

import math

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.boxes import Box, shape_of, widened_box, within
from fem_strips.runtime.mpi.collectives import local_box
from fem_strips.runtime.mpi.partition import GridPartition, redistribute_boxes
from fem_strips.runtime.mpi.statistics import extremes, mean

# The standard deviation of a local mean spans this many bins, which is enough to hide their edges.
BINS_PER_DEVIATION = 1.3
# The overall mean counts with this fraction of the mean weight, so it holds far from any weight.
OVERALL_WEIGHT = 0.05
# The Gaussian is cut off at this many standard deviations.
GAUSSIAN_REACH = 4


class NodeBins:
    """Squares or cubes of about a given side, which cover the nodes with data.

    Attributes:
        side: The side of a bin, in cells.
        shape: The number of bins along each axis of `NodalField.positions`.
        own: The box of the bins that this rank owns. It need not be where its nodes are.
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

        # The bins are the cells of a grid that has one more node along each axis.
        partition = GridPartition.of(tuple(count + 1 for count in self.shape), comm.size)
        self._owned_boxes = [partition.cells(rank) for rank in range(comm.size)]
        self.own = self._owned_boxes[comm.rank]

        self._field = field
        self._first_centre = (low + high - self.side * (np.array(self.shape) - 1)) / 2
        indices = np.rint(self._in_bins(coordinates))
        self._box_of_nodes = self._box_round(indices)
        indices -= _first_corner(self._box_of_nodes)
        self._bin_of_node = np.ravel_multi_index(
            tuple(indices.astype(np.int32)), shape_of(self._box_of_nodes), mode="clip"
        )

    def centres(self, box: Box) -> Floats:
        """Return the (bins, d) positions of the centres of the bins in a box."""
        indices = np.mgrid[box].reshape(len(box), -1)
        return np.asarray(self._first_centre + self.side * indices.T)

    def sums(self, values: Array, box: Box) -> Floats:
        """Add up a field over the nodes with data in each bin of a box. Collective.

        The ranks may ask for different boxes. Where one reaches beyond the grid, its sums are 0.
        """
        field = self._field
        comm = field.graph.comm
        shape = shape_of(self._box_of_nodes)
        own_sums = np.bincount(self._bin_of_node, values * field.is_counted, math.prod(shape))
        own_sums = own_sums.astype(float, copy=False).reshape(shape)
        held_boxes = comm.allgather(self._box_of_nodes)
        wanted_boxes = comm.allgather(box)
        return redistribute_boxes(comm, own_sums, held_boxes, wanted_boxes, np.add)

    def interpolate(self, own_values: Floats, coordinates: Floats) -> Floats:
        """Interpolate values at the bins' centres to some (d, n) coordinates. Collective.

        Each rank gives the values in its `own` box.
        """
        from scipy import ndimage  # Only here, since it is slow to import.

        comm = self._field.graph.comm
        indices = self._in_bins(coordinates)
        box = self._box_round(indices)
        grid = redistribute_boxes(comm, own_values, self._owned_boxes, comm.allgather(box))
        indices -= _first_corner(box)
        values: Floats = ndimage.map_coordinates(grid, indices, np.float32, order=1, mode="nearest")
        return values

    def _box_round(self, indices: Floats) -> Box:
        """Return the least box in the grid that reaches round (d, n) indices, or else one bin."""
        least, greatest = local_box(indices.T) if indices.size else np.zeros((2, len(indices)))
        last_bin = np.array(self.shape) - 1
        starts = np.floor(least).clip(0, last_bin).astype(int)
        stops = np.ceil(greatest).clip(0, last_bin).astype(int) + 1
        return tuple(map(slice, starts.tolist(), stops.tolist()))

    def _in_bins(self, coordinates: Floats) -> Floats:
        """Turn (d, n) coordinates into fractional indices of the bins."""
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
        comm = self._field.graph.comm
        sums += OVERALL_WEIGHT * mean(comm, sums)
        total_weights += OVERALL_WEIGHT * mean(comm, total_weights) or 1
        return self._bins.interpolate(sums / total_weights, coordinates)

    def _blurred_integrals(self, values: Array) -> Floats:
        """Integrate a field over each own bin, and apply the Gaussian filter. Collective."""
        from scipy import ndimage

        bins = self._bins
        deviation = self._deviation / bins.side
        radius = int(GAUSSIAN_REACH * deviation + 0.5)
        box = widened_box(bins.own, radius, bins.shape)
        integrals = bins.sums(self._field.times_volumes(values), box)
        blurred = ndimage.gaussian_filter(integrals, deviation, mode="constant", radius=radius)
        own_part: Floats = blurred[tuple(map(within, bins.own, box))]
        return own_part


def _first_corner(box: Box) -> Floats:
    """Return the least indices in a box, in the shape (d, 1)."""
    return np.array([[side.start] for side in box], float)
