"""Items, such as nodes or facets, of which several ranks have a copy.

The ranks know such an item by a key, which is a row of integers. No rank needs to know who else
has it. Everything here is collective.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import counts_received, exchange, rank_offsets
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.spread_rows import SpreadRows

# A large odd number. Multiplying by it spreads neighbouring keys evenly over the ranks.
_HASH_FACTOR = 0x5851F42D4C957F2D


class SharedItems:
    """The items with these (n, k) `keys`, each of which comes at most once on a rank.

    All copies of an item meet on a host, which is the rank that a hash of its key picks.
    """

    def __init__(self, comm: Comm, keys: Ints) -> None:
        self._comm = comm
        if comm.size == 1:
            return
        keys = keys.astype(np.int64)
        host = (keys.sum(axis=1) * _HASH_FACTOR >> 32) % comm.size
        self._by_host = host.argsort(kind="stable")
        self._send_counts = np.bincount(host, minlength=comm.size)
        self._receive_counts = counts_received(comm, self._send_counts)

        # As a host, sort the copies that arrive so that those of one item follow each other.
        _, self._item_of_copy = distinct_rows(self._send_to_hosts(keys))
        self._by_item = self._item_of_copy.argsort(kind="stable")
        sorted_items = self._item_of_copy[self._by_item]
        self._item_starts = np.flatnonzero(np.diff(sorted_items, prepend=-1))

    def reduce(self, values: Array, operation: np.ufunc) -> Array:
        """Return for each item the `values` of all its copies, reduced to one by `operation`."""
        if self._comm.size == 1:
            return values
        hosted = self._send_to_hosts(values)[self._by_item]
        of_items = operation.reduceat(hosted, self._item_starts, dtype=hosted.dtype)
        answers = of_items[self._item_of_copy]
        returned = exchange(self._comm, answers, self._receive_counts, self._send_counts)
        reduced = np.empty_like(values)
        reduced[self._by_host] = returned
        return reduced

    def _send_to_hosts(self, values: Array) -> Array:
        outgoing = values[self._by_host]
        return exchange(self._comm, outgoing, self._send_counts, self._receive_counts)


class GlobalNumbering(NamedTuple):
    """Numbers from 0 for the items of all ranks. Each rank's own items follow each other."""

    numbers: Ints  # For each of this rank's items.
    offsets: Ints  # Where each rank's own numbers begin, and then the total.


def global_numbering(comm: Comm, count: int, shared: Ints, keys: Ints) -> GlobalNumbering:
    """Number the items of all ranks. An item belongs to the first rank that has a copy.

    Args:
        comm: The communicator.
        count: The number of this rank's items.
        shared: The indices of those that other ranks may have too.
        keys: A row for each of the `shared` items.
    """
    shared_items = SharedItems(comm, keys)
    owner = shared_items.reduce(np.full(len(keys), comm.rank), np.minimum)
    is_owned = np.ones(count, bool)
    is_owned[shared] = owner == comm.rank

    offsets = rank_offsets(comm, int(is_owned.sum()))
    numbers = offsets[comm.rank] + is_owned.cumsum() - 1
    numbers[~is_owned] = 0  # The sum over an item's copies is then its owner's number.
    numbers[shared] = shared_items.reduce(numbers[shared], np.add)
    return GlobalNumbering(numbers, offsets)


def global_components(comm: Comm, count: int, component_of_item: Ints, keys: Ints) -> Ints:
    """Join the connected components of different ranks that have an item in common.

    Args:
        comm: The communicator.
        count: The number of components that this rank has found by itself.
        component_of_item: Which of them each shared item lies in.
        keys: A row for each shared item.

    Returns:
        For each of this rank's components, the number of the global one that it is part of.
    """
    offsets = rank_offsets(comm, count)
    own = component_of_item + offsets[comm.rank]
    least = SharedItems(comm, keys).reduce(own, np.minimum)
    touching, _ = distinct_rows(np.column_stack([own, least]))
    rows = SpreadRows(comm, int(offsets[-1]), touching)
    numbers = rows.components(rows.index(touching))
    return rows.at(numbers, offsets[comm.rank] + np.arange(count))
