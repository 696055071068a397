"""Copies of the other ranks' points that lie near this rank's, found by bounding boxes.

The points may be scattered anywhere: midpoints of cells, centres of strips, and so on. For the
pixels round a block of a grid, see `margins`.

This module must not import mpi4py: see `communicator`.
"""

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.mpi.collectives import counts_received, exchange, local_box
from fem_strips.runtime.mpi.communicator import Comm


class Halo:
    """A plan that brings in data of the other ranks' points near a box.

    Making it is collective, and so are all of its methods. The points of the halo come rank after
    rank, and those of one rank in their order there.

    Args:
        comm: The communicator.
        points: This rank's (n, d) points.
        reach: How far beyond the box, along each axis, a point may lie.
        box: The least and the greatest corner, (2, d). By default, the box round `points`.

    Attributes:
        size: The number of points in the halo.
    """

    def __init__(self, comm: Comm, points: Floats, reach: float, box: Floats | None = None) -> None:
        self._comm = comm
        self.size = 0
        if comm.size == 1:
            return

        own_box = local_box(points)
        wanted_boxes = _allgather_grown_boxes(comm, own_box if box is None else box, reach)
        starts_before_end = (wanted_boxes[:, 0] <= own_box[1]).all(axis=1)
        ends_after_start = (wanted_boxes[:, 1] >= own_box[0]).all(axis=1)
        is_neighbour = starts_before_end & ends_after_start
        is_neighbour[comm.rank] = False

        outgoing: list[Ints] = [np.empty(0, np.intp)]  # There may be no neighbour.
        self._send_counts = np.zeros(comm.size, np.int64)
        for rank in np.flatnonzero(is_neighbour):
            wanted = _indices_in_box(points, wanted_boxes[rank])
            outgoing.append(wanted)
            self._send_counts[rank] = len(wanted)
        self._outgoing = np.concatenate(outgoing)
        self._receive_counts = counts_received(comm, self._send_counts)
        self.size = int(self._receive_counts.sum())

    def fetch(self, values: Array) -> Array:
        """Return a row for each point of the halo, given a row of `values` for each own point."""
        if self._comm.size == 1:
            return values[:0]
        return exchange(self._comm, values[self._outgoing], self._send_counts, self._receive_counts)

    def extend(self, values: Array) -> Array:
        """Return the `values` of the own points, followed by those of the halo's points."""
        if self._comm.size == 1:
            return values
        return np.concatenate([values, self.fetch(values)])

    def send_back(self, values: Array) -> tuple[Ints, Array]:
        """Send a row of `values` for each point of the halo to the rank that owns the point.

        Returns:
            The indices of the own points that got a row, and those rows. A point comes once for
            each rank that has it in its halo.
        """
        if self._comm.size == 1:
            return np.empty(0, np.intp), values
        returned = exchange(self._comm, values, self._receive_counts, self._send_counts)
        return self._outgoing, returned


def with_nearby(comm: Comm, rows: Array, places: Floats, reach: float, around: Floats) -> Array:
    """Append to this rank's `rows` those of other ranks that lie near some points. Collective.

    Args:
        comm: The communicator.
        rows: This rank's rows.
        places: The (n, d) position of each row.
        reach: How far beyond the bounding box of the points a row may lie.
        around: The (m, d) points.
    """
    if comm.size == 1:
        return rows
    return Halo(comm, places, reach, local_box(around)).extend(rows)


def _allgather_grown_boxes(comm: Comm, box: Floats, reach: float) -> Floats:
    """Grow each rank's `box` by its `reach`, and return them all, as (ranks, 2, d)."""
    grown = np.ascontiguousarray(box + np.array([[-reach], [reach]]), np.float64)
    boxes = np.empty((comm.size, *grown.shape))
    # All boxes have one size. `collectives.allgather` would spend a message on finding that out.
    comm.Allgather(grown, boxes)
    return boxes


def _indices_in_box(points: Floats, box: Floats) -> Ints:
    """Return the indices of the `points` that lie in `box` or on its boundary."""
    is_inside = np.ones(len(points), bool)
    for coordinates, least, greatest in zip(points.T, box[0], box[1], strict=True):
        is_inside &= (coordinates >= least) & (coordinates <= greatest)
    return np.flatnonzero(is_inside)
