"""Tables with numbered rows, of which no rank holds all.

Each rank owns an equal range of the numbers. It may also keep ghosts, which are copies of other
ranks' rows, as DOLFINx's `IndexMap` does. On one rank the index of a row is just its number, and
nothing is sent.

This module must not import mpi4py: see `communicator`.
"""

from collections.abc import Iterable

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import (
    allgather,
    allreduce,
    counts_received,
    exchange,
    on_any_rank,
    rank_offsets,
)
from fem_strips.runtime.mpi.communicator import Comm


class SpreadRows:
    """The rows that this rank has of a table, in the order of their numbers.

    The table's columns are plain arrays with an entry for each of these rows, in which a ghost has
    the same value as its owner. Making this is collective, and so are all methods but `index`.

    Args:
        comm: The communicator.
        count: The number of rows in the whole table.
        wanted: The numbers, in any shape and order, for which this rank needs a row.

    Attributes:
        numbers: The number of each row.
        own: The rows that this rank owns. All others are ghosts.
    """

    def __init__(self, comm: Comm, count: int, wanted: Ints | None = None) -> None:
        self.comm = comm
        self.count = count
        offsets = _even_offsets(comm, count)
        start, stop = offsets[comm.rank : comm.rank + 2]
        ghosts = np.empty(0, np.int64)
        if wanted is not None and comm.size > 1:
            ghosts = np.unique(wanted[(wanted < start) | (wanted >= stop)]).astype(np.int64)

        first_own = int(ghosts.searchsorted(start))
        self.own = slice(first_own, first_own + stop - start)
        self.numbers: Ints = np.concatenate(
            [ghosts[:first_own], np.arange(start, stop), ghosts[first_own:]]
        )
        self._ghost_counts = np.diff(ghosts.searchsorted(offsets))  # For each owner.
        self._copied_counts = counts_received(comm, self._ghost_counts)
        # The own rows that are ghosts on other ranks, rank after rank.
        self._copied = exchange(comm, ghosts, self._ghost_counts, self._copied_counts) - start

    def __len__(self) -> int:
        return len(self.numbers)

    def index(self, numbers: Ints) -> Ints:
        """Return the row for each of some `numbers`, which must have been wanted or be owned."""
        return numbers if self.comm.size == 1 else self.numbers.searchsorted(numbers)

    def at(self, values: Array, numbers: Ints) -> Array:
        """Look up a column's `values` for any `numbers`, whichever ranks have their rows."""
        wanted = SpreadRows(self.comm, self.count, numbers)
        return wanted.with_ghosts(values[self.own])[wanted.index(numbers)]

    def with_ghosts(self, own_values: Array) -> Array:
        """Complete a column, of which each rank gives the values in the rows that it owns."""
        if self.comm.size == 1:
            return own_values
        copied = own_values[self._copied]
        ghosts = exchange(self.comm, copied, self._copied_counts, self._ghost_counts)
        return np.concatenate([ghosts[: self.own.start], own_values, ghosts[self.own.start :]])

    def reduce_to_owners(self, values: Array, operation: np.ufunc) -> Array:
        """Reduce the differing `values` of each row's copies to one, and return the own rows."""
        if self.comm.size == 1:
            return values
        ghosts = np.delete(values, self.own, axis=0)
        received = exchange(self.comm, ghosts, self._ghost_counts, self._copied_counts)
        own_values = values[self.own].copy()
        operation.at(own_values, self._copied, received)
        return own_values

    def reduce(self, values: Array, operation: np.ufunc) -> Array:
        """Reduce the differing `values` of each row's copies to one, and return all rows."""
        return self.with_ghosts(self.reduce_to_owners(values, operation))

    def reduce_at(self, rows: Ints, values: Array, operation: np.ufunc, initial: float) -> Array:
        """Make a column by reducing all ranks' `values`, each of which goes to one of the `rows`.

        A row without any gets `initial`, which must be neutral in the `operation`.
        """
        column = np.full(len(self), initial, values.dtype)
        operation.at(column, rows.ravel(), values.ravel())
        return self.reduce(column, operation)

    def total(self, values: Array) -> float:
        """Add up a column of the whole table."""
        own_total = values[self.own].sum(dtype=float)
        return float(allreduce(self.comm, np.array([own_total]))[0])

    def allgather(self, values: Array) -> Array:
        """Give every rank a column of the whole table."""
        return allgather(self.comm, values[self.own])

    def components(self, pairs: Ints) -> Ints:
        """Find the connected component of each row, if all ranks' (n, 2) `pairs` of rows are edges.

        The components are numbered from 0, in the order of their first rows.
        """
        local_component = components(len(self), pairs)
        if self.comm.size == 1:
            return local_component
        first = self._first_connected(local_component)
        is_first = first == self.numbers
        own_ordinals = is_first[self.own].cumsum(dtype=np.int32) - np.int32(1)
        own_ordinals += rank_offsets(self.comm, int(is_first[self.own].sum()))[self.comm.rank]
        return self.at(self.with_ghosts(own_ordinals), first)

    def _first_connected(self, local_component: Ints) -> Ints:
        """Return for each row the least number in its component, by label propagation."""
        first = self.numbers
        while True:
            least_in_component = np.full(len(self), self.count)
            np.minimum.at(least_in_component, local_component, first)
            lowered = self.reduce(least_in_component[local_component], np.minimum)
            if not on_any_rank(self.comm, lowered != first):
                return first
            first = self.at(lowered, lowered)  # This shortens chains that wind through the ranks.


def own_sums(comm: Comm, count: int, numbers: Ints, columns: Iterable[Array | None]) -> Floats:
    """Add up all ranks' items by their `numbers`, in a table of `count` rows. Collective.

    Each of the `columns` has a value for each item, or is None to count the items.

    Returns:
        The sums in the rows that this rank owns, with one column for each that was given.
    """
    rows = SpreadRows(comm, count, numbers)
    row_of_item = rows.index(numbers)
    sums = np.column_stack([np.bincount(row_of_item, column, len(rows)) for column in columns])
    return rows.reduce_to_owners(sums.astype(float, copy=False), np.add)


def send_to_owners(comm: Comm, count: int, numbers: Ints, *arrays: Array) -> list[Array]:
    """Send each item to the rank that owns its number in a table of `count` rows. Collective.

    Each of the `arrays` has a row for each item, and is returned with the items that arrive here.
    """
    owner = _even_offsets(comm, count).searchsorted(numbers, side="right") - 1
    by_owner = owner.argsort(kind="stable")
    send_counts = np.bincount(owner, minlength=comm.size)
    receive_counts = counts_received(comm, send_counts)
    return [exchange(comm, each[by_owner], send_counts, receive_counts) for each in arrays]


def _even_offsets(comm: Comm, count: int) -> Ints:
    """Return the first number that each rank owns, and then the `count`."""
    return np.arange(comm.size + 1) * count // comm.size
