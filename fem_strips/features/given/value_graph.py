"""The distinct values of some data, and which of them touch. Labels are recognised from this."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.communicator import Comm

# A search is sure to find a step that is higher than this fraction of the range.
FAINT_STEP = 1 / 4


class ValueGraph(NamedTuple):
    """A graph with a node for each distinct value, and an edge wherever two values are neighbours.

    It is the same on every rank.

    Attributes:
        values: The (n, channels) values in rising order. Row k is that of the phase k + 1.
        pairs: The (m, 2) rows of `values` that touch, with the lesser first.
        border_sizes: For each pair, the number of places at which its values are neighbours.
    """

    values: Floats
    pairs: Ints
    border_sizes: Floats

    @classmethod
    def of(cls, comm: Comm, values: Floats, touching: Ints) -> "ValueGraph":
        """Count the borders, from the (n, 2) phases beside each of this rank's. Collective."""
        # Each pair is written as one integer, which is quicker to sort than a row.
        lesser, greater = np.sort(touching.astype(np.int64) - 1, axis=1).T
        own_keys, own_counts = np.unique(lesser * len(values) + greater, return_counts=True)
        keys_and_counts = allgather(comm, np.column_stack([own_keys, own_counts]))
        keys, pair_of_row = distinct_rows(keys_and_counts[:, :1])
        pairs = np.column_stack(np.divmod(keys[:, 0], len(values)))
        return cls(values, pairs, np.bincount(pair_of_row, keys_and_counts[:, 1]))

    @property
    def steps(self) -> Floats:
        """The difference within each pair, in the channel where that is greatest."""
        first, second = self.values[self.pairs.T]
        steps: Floats = np.abs(first - second).max(axis=1)
        return steps

    @property
    def perimeters(self) -> Floats:
        """The total size of the borders of each value."""
        return np.bincount(self.pairs.ravel(), self.border_sizes.repeat(2), len(self.values))

    @property
    def has_whole_values(self) -> bool:
        """Whether all values are whole numbers."""
        return bool((self.values == np.rint(self.values)).all())

    @property
    def has_faint_steps(self) -> bool:
        """Whether some values that touch differ so little that a search might miss their border."""
        return bool(self.steps.min(initial=np.inf) <= FAINT_STEP * np.ptp(self.values))

    def without_hot_pixels(self, areas: Floats) -> "ValueGraph":
        """Leave out the values of a picture that lie far beyond the others, on single pixels only.

        `areas` has the number of pixels with each value.
        """
        usual_values = self.values[self.perimeters < 4 * areas]  # A single pixel has four sides.
        if len(usual_values) < 2:
            return self
        midrange = (usual_values.min() + usual_values.max()) / 2
        is_hot = (np.abs(self.values - midrange) > 2 * np.ptp(usual_values)).any(axis=1)
        is_pair_kept = ~is_hot[self.pairs].any(axis=1)
        new_row = np.cumsum(~is_hot) - 1
        return ValueGraph(
            values=self.values[~is_hot],
            pairs=new_row[self.pairs[is_pair_kept]],
            border_sizes=self.border_sizes[is_pair_kept],
        )
