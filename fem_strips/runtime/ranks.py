"""What distributed geometry needs of the other ranks. This form, for one alone, needs no MPI."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.rows import distinct_rows
from fem_strips.runtime.union_find import components


class Copies:
    """Items of which other ranks may have a copy too."""

    def combined(self, values: Array, how: np.ufunc) -> Array:
        """For each item, the `values` of all its copies reduced to one. Collective."""
        return values


class Ranks:
    """All methods are collective. `runtime.sharing` has the form for a communicator."""

    rank, size = 0, 1

    def joined(self, part: Array, root: int | None = None) -> Array:
        """All ranks' rows, end to end. If there is a `root`, the others get none."""
        return part

    def summed(self, values: Array) -> Array:
        return values

    def copies(self, keys: Ints) -> Copies:
        """Of the items that have these rows of `keys`, each of which comes once on a rank."""
        return Copies()

    def nearby(self, rows: Array, places: Floats, reach: float, corners: Floats) -> Array:
        """This rank's `rows`, and others' whose `places` lie near the box round the `corners`."""
        return rows

    def together(self) -> AbstractContextManager[None]:
        """For a block that does not communicate: what it raises is raised on all."""
        return nullcontext()

    def starts(self, count: int) -> Ints:
        """Where each rank's `count` items begin among all, and then the total."""
        starts: Ints = np.append(0, self.joined(np.array([count], np.int64)).cumsum())
        return starts

    def numbered(self, count: int, shared: Ints, keys: Ints) -> tuple[Ints, Ints]:
        """Each of `count` items' place among all, and where each rank's own ones begin.

        Other ranks may know the `shared` ones by these rows of `keys`. The first rank owns those.
        """
        copies, is_own = self.copies(keys), np.ones(count, bool)
        is_own[shared] = copies.combined(np.full(len(keys), self.rank), np.minimum) == self.rank
        starts = self.starts(int(is_own.sum()))
        number = (starts[self.rank] + is_own.cumsum() - 1) * is_own
        number[shared] = copies.combined(number[shared], np.add)
        return number, starts

    def greatest(self, labels: Ints) -> int:
        return int(self.joined(labels.max(initial=0)[None]).max())

    def box(self, points: Floats) -> Floats:
        """The least and the greatest corner round all ranks' points."""
        ends = [[x.min(initial=np.inf), x.max(initial=-np.inf)] for x in points.T]
        ends_of_all = self.joined(np.array([ends]))
        return np.array([ends_of_all[..., 0].min(axis=0), ends_of_all[..., 1].max(axis=0)])

    def united(self, count: int, parts: Ints, keys: Ints) -> Ints:
        """A number for each of this rank's `count` parts, which those that touch have in common.

        Two parts touch if they have an item in common. The items lie in `parts`, and have `keys`.
        """
        starts = self.starts(count)
        own = parts + starts[self.rank]
        pairs = np.column_stack([own, self.copies(keys).combined(own, np.minimum)])
        numbers = components(starts[-1], self.joined(distinct_rows(pairs)[0]))
        return numbers[starts[self.rank] : starts[self.rank + 1]]
