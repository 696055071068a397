"""A curve that runs on through junctions, and its branches between those junctions."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints

NO_JUNCTIONS = np.empty(0, int)


class Curve(NamedTuple):
    """An ordered list of points, with the values of an edge element at each."""

    points: Floats  # (n, 2). A closed curve ends on its first point.
    strengths: Floats
    widths: Floats  # Only thin lines have a width. That of an edge is 0.
    rises: Floats  # Of u toward the left of the curve.
    junctions: Ints  # The indices of the inner points at which other curves meet this one.

    @property
    def is_closed(self) -> bool:
        """Whether the curve returns to its first point."""
        return len(self.points) > 2 and self.points[0].tolist() == self.points[-1].tolist()

    @property
    def median_width(self) -> float:
        """The median of the `widths`. For so few values, `np.median` takes ten times as long."""
        widths = np.sort(self.widths)
        return float((widths[(len(widths) - 1) // 2] + widths[len(widths) // 2]) / 2)

    def part(self, taken: slice | Ints, junctions: Ints = NO_JUNCTIONS) -> "Curve":
        """Return the curve through some of these points. A slice gives views of the arrays."""
        return Curve(
            points=self.points[taken],
            strengths=self.strengths[taken],
            widths=self.widths[taken],
            rises=self.rises[taken],
            junctions=junctions,
        )

    def reversed(self) -> "Curve":
        """Return the same curve in the other direction."""
        junctions = len(self.points) - 1 - self.junctions[::-1]
        backward = self.part(slice(None, None, -1), junctions)
        return backward._replace(rises=-backward.rises)

    def branches(self) -> list["Curve"]:
        """Return views of the parts between the ends and the junctions. Each has both its ends."""
        if len(self.junctions) == 0:
            return [self]
        cuts = [0, *self.junctions.tolist(), len(self.points) - 1]
        return [self.part(slice(first, last + 1)) for first, last in pairwise(cuts)]


def branches_of(curves: list[Curve]) -> list[Curve]:
    """List the `branches` of all curves."""
    return [branch for curve in curves for branch in curve.branches()]


def mean_of_each(arrays: list[Floats]) -> Floats:
    """Return the mean of each array. For many short ones, this is far quicker than a loop."""
    sizes = np.array([len(values) for values in arrays], int)
    sums = np.add.reduceat(np.concatenate([[], *arrays]), sizes.cumsum() - sizes)
    means: Floats = sums / sizes
    return means


def split_into_curves(all_runs: Curve, starts: Ints, is_loop: Bools) -> list[Curve]:
    """Make a curve of each of some runs of points, which are given end to end.

    Args:
        all_runs: The points of all runs. Its `junctions` may include the ends of runs.
        starts: The index of each run's first point, and then the number of points.
        is_loop: Which runs go on from their last point to their first.
    """
    # The ends of an open curve are not listed among its junctions.
    end_size = np.where(is_loop, 0, 1)
    first_junctions = all_runs.junctions.searchsorted(starts[:-1] + end_size)
    stop_junctions = all_runs.junctions.searchsorted(starts[1:] - end_size)
    curves = []
    for k, (start, stop) in enumerate(pairwise(starts.tolist())):
        junctions = all_runs.junctions[first_junctions[k] : stop_junctions[k]] - start
        run = all_runs.part(slice(start, stop), junctions)
        curves.append(_close_loop(run) if is_loop[k] else run)
    return curves


def _close_loop(run: Curve) -> Curve:
    """Repeat a loop's first point at its end.

    The loop starts on a junction if it has one, so that splitting it adds no further cut.
    """
    count = len(run.points)
    first = run.junctions[0] if len(run.junctions) else 0
    taken = (first + np.arange(count + 1)) % count
    return run.part(taken, run.junctions[1:] - first)
