"""The moving of each connected group of points to one rank, for work that cannot be split.

Each rank gives the connected components that it sees among its own points and those of a `Halo`.
Label propagation joins them across the ranks. Everything here is collective.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Ints
from fem_strips.runtime.mpi.collectives import counts_received, exchange, rank_offsets
from fem_strips.runtime.mpi.halo import Halo


@dataclass(frozen=True)
class Groups:
    """A plan that sends each group of points to the first rank that has one of them.

    Attributes:
        comm: The communicator.
        sent: The indices of the own points that take part, in the order of their destinations.
        send_counts: How many of them go to each rank.
        receive_counts: How many points come from each rank.
        numbers: The group of each point that this rank collects. A group has the global number of
            its first point, so these numbers have gaps.
    """

    comm: MPI.Comm
    sent: Ints
    send_counts: Ints
    receive_counts: Ints
    numbers: Ints

    @classmethod
    def of(cls, comm: MPI.Comm, halo: Halo, parts: Ints) -> "Groups":
        """Plan to send all points.

        Args:
            comm: The communicator.
            halo: Brings in all points of other ranks that are directly connected to this rank's.
            parts: The local component of each own point, and then of each point of the halo.
        """
        offsets = rank_offsets(comm, len(parts) - halo.size)
        group_of_point = _first_connected_points(comm, halo, parts, offsets)
        destination = offsets.searchsorted(group_of_point, side="right") - 1
        sent = destination.argsort(kind="stable")
        send_counts = np.bincount(destination, minlength=comm.size)
        receive_counts = counts_received(comm, send_counts)
        numbers = exchange(comm, group_of_point[sent], send_counts, receive_counts)
        return cls(comm, sent, send_counts, receive_counts, numbers)

    def only(self, is_kept: Bools) -> "Groups":
        """Return the plan for those of the collected points that `is_kept` marks."""
        is_sent = self.hand_back(is_kept)
        destination = np.arange(self.comm.size).repeat(self.send_counts)
        send_counts = np.bincount(destination[is_sent], minlength=self.comm.size)
        receive_counts = counts_received(self.comm, send_counts)
        numbers = self.numbers[is_kept]
        return Groups(self.comm, self.sent[is_sent], send_counts, receive_counts, numbers)

    def collect(self, values: Array) -> Array:
        """Take a row for each own point, and return one for each point of this rank's groups."""
        return self.send(values.take(self.sent, axis=0))

    def send(self, values: Array) -> Array:
        """Do as `collect` does, given a row for each of the points in `sent`."""
        return exchange(self.comm, values, self.send_counts, self.receive_counts)

    def hand_back(self, values: Array) -> Array:
        """Undo `send`: take a row for each collected point, and return one for each in `sent`."""
        return exchange(self.comm, values, self.receive_counts, self.send_counts)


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
