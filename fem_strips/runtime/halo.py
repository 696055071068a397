"""Copies of the other ranks' points that lie near this rank's."""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.messages import counts_received, exchange

type Box = Floats  # The least and the greatest corner.


def box_around(points: Floats) -> Box:
    return np.array([[axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in points.T]).T


class Halo:
    """Brings in every point within `reach` of a `box`, by default that around this rank's points.

    Collective. The points of this rank may lie anywhere.
    """

    def __init__(
        self, comm: MPI.Comm, points: Floats, reach: float, box: Box | None = None
    ) -> None:
        self._comm, self.size = comm, 0
        if comm.size == 1:
            return
        own, boxes = box_around(points), np.empty((comm.size, 2, points.shape[1]))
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
