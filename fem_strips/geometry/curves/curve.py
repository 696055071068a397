"""A curve that runs on through junctions, and the polylines between those junctions."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints


class Curve(NamedTuple):
    """An ordered list of points, with a strength and a width at each."""

    points: Floats  # (n, 2). A closed curve ends on its first point.
    strengths: Floats
    widths: Floats  # Only thin lines have a width. That of an edge is 0.
    junctions: Ints  # The indices of the inner points at which other curves meet this one.

    @property
    def is_closed(self) -> bool:
        """Whether the curve returns to its first point."""
        return len(self.points) > 2 and bool((self.points[0] == self.points[-1]).all())

    def branch_slices(self) -> list[slice]:
        """Return the parts between the ends and the junctions. Each includes both of its ends."""
        cuts = [0, *self.junctions, len(self.points) - 1]
        return [slice(first, last + 1) for first, last in pairwise(cuts)]


def split_at_junctions(curves: list[Curve]) -> tuple[list[Floats], Floats]:
    """Return the polylines between junctions, and the mean strength of each."""
    polylines = []
    strengths = []
    for curve in curves:
        for branch in curve.branch_slices():
            polylines.append(curve.points[branch].copy())
            strengths.append(curve.strengths[branch].sum() / (branch.stop - branch.start))
    return polylines, np.array(strengths, float)


def median_widths(curves: list[Curve]) -> Floats:
    """Return the median width of each polyline that `split_at_junctions` gives."""
    widths = [
        np.median(curve.widths[branch]) for curve in curves for branch in curve.branch_slices()
    ]
    return np.array(widths, float)
