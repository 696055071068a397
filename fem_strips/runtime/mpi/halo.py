"""Copies of the other ranks' points that lie near this rank's."""

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.mpi.collectives import counts_received, exchange, local_box
from fem_strips.runtime.mpi.communicator import Comm


class Halo:
    """Brings in every point within `reach` of a `box`, by default that around this rank's points.

    Collective. The points of this rank may lie anywhere.
    """

    def __init__(self, comm: Comm, points: Floats, reach: float, box: Floats | None = None) -> None:
        self._comm, self.size = comm, 0
        if comm.size == 1:
            return
        own, boxes = local_box(points), np.empty((comm.size, 2, points.shape[1]))
        comm.Allgather(
            np.ascontiguousarray((own if box is None else box) + [[-reach], [reach]]), boxes
        )
        are_near = (boxes[:, 0] <= own[1]).all(axis=1) & (boxes[:, 1] >= own[0]).all(axis=1)
        are_near[comm.rank] = False
        wanted, self._sent = [np.empty(0, np.intp)], np.zeros(comm.size, np.int64)
        for rank in np.flatnonzero(are_near):
            sides = zip(points.T, *boxes[rank], strict=True)
            inside = np.logical_and.reduce([(x >= low) & (x <= high) for x, low, high in sides])
            wanted.append(np.flatnonzero(inside))
            self._sent[rank] = len(wanted[-1])
        self._outgoing, self._received = np.concatenate(wanted), counts_received(comm, self._sent)
        self.size = int(self._received.sum())

    def fetch(self, values: Array) -> Array:
        """The halo's rows, given a row of `values` for each own point. Collective."""
        if self._comm.size == 1:
            return values[:0]
        return exchange(self._comm, values[self._outgoing], self._sent, self._received)

    def send_back(self, values: Array) -> tuple[Ints, Array]:
        """Give owners a row of `values` for each point of the halo. Collective.

        Returns the own points that got an answer, once for each rank that gave one, and those rows.
        """
        if self._comm.size == 1:
            return np.empty(0, np.intp), values
        return self._outgoing, exchange(self._comm, values, self._received, self._sent)

    def extend(self, values: Array) -> Array:
        """`values`, followed by the halo's rows. Collective."""
        return values if self._comm.size == 1 else np.concatenate([values, self.fetch(values)])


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
