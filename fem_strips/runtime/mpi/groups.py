"""The moving of each connected group of points to one rank, for work that cannot be split.

Each rank gives the connected components that it sees among its own points and those of a `Halo`.
Label propagation joins them across the ranks. Everything here is collective.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.mpi.collectives import counts_received, exchange, rank_offsets
from fem_strips.runtime.mpi.halo import Halo


class Groups:
    """A plan that sends each group of points to the first rank that has one of them.

    Args:
        comm: The communicator.
        halo: Brings in all points of other ranks that are directly connected to this rank's.
        parts: The local component of each own point, and then of each point of the halo.

    Attributes:
        numbers: The group of each point that this rank collects. A group has the global number of
            its first point, so these numbers have gaps.
    """

    def __init__(self, comm: MPI.Comm, halo: Halo, parts: Ints) -> None:
        self._comm = comm
        offsets = rank_offsets(comm, len(parts) - halo.size)
        group_of_point = _first_connected_points(comm, halo, parts, offsets)
        destination = offsets.searchsorted(group_of_point, side="right") - 1
        self._by_destination = destination.argsort(kind="stable")
        self._send_counts = np.bincount(destination, minlength=comm.size)
        self._receive_counts = counts_received(comm, self._send_counts)
        self.numbers: Ints = self.collect(group_of_point)

    def collect(self, values: Array) -> Array:
        """Send a row for each own point, and return one for each point of this rank's groups."""
        outgoing = values[self._by_destination]
        return exchange(self._comm, outgoing, self._send_counts, self._receive_counts)

    def hand_back(self, values: Array) -> Array:
        """Send back a row for each collected point, and return one for each own point."""
        returned = exchange(self._comm, values, self._receive_counts, self._send_counts)
        in_own_order = np.empty_like(returned)
        in_own_order[self._by_destination] = returned
        return in_own_order


def _first_connected_points(comm: MPI.Comm, halo: Halo, parts: Ints, offsets: Ints) -> Ints:
    """Return for each own point the least global number of any point in its group.

    The points are numbered rank after rank, and those of each rank begin at its entry in `offsets`.
    """
    labels = np.arange(offsets[comm.rank], offsets[comm.rank + 1])
    own_parts = parts[: len(labels)]
    # In each round, the least label of a group crosses one more border between ranks.
    has_changed = True
    while has_changed:
        least_in_part = np.full(len(parts), offsets[-1])
        np.minimum.at(least_in_part, parts, halo.extend(labels))
        new_labels = least_in_part[own_parts]
        has_changed = comm.allreduce((new_labels != labels).any(), MPI.LOR)
        labels = new_labels
    return labels
