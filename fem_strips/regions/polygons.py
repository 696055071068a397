"""Regions as polygons: the straight edges of their borders."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import are_crossed, paths
from fem_strips.geometry.lines import LineLengths, Lines, with_segments
from fem_strips.grid.placement import Placement
from fem_strips.regions.table import Measures
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.costs import phase

# The tags of facets. From `WALLS` on they are the least and greatest x, y and z, then the rest.
INTERFACE, OPEN_CURVE, WALLS = 1, 2, 3
RIM_ERROR, RIM_ERROR_IN_A_FIELD = 0.3, 0.01  # In pixels, and in cells.


class RegionMap(NamedTuple):
    """Edges meet only at their ends. Those of an open curve have one region on both sides."""

    points: Floats
    edges: Ints  # (n, 2) rows of `points`.
    left_right: Ints  # (n, 2): the labels on either side, if y points up. 0 is outside.
    unit: float  # The size of a pixel, or of a typical cell.
    rim_error: float  # How far the outer border may be moved, in units.

    @property
    def region_count(self) -> int:
        return int(self.left_right.max(initial=0))

    def placed(self, placement: Placement) -> "RegionMap":
        stretch = float(np.prod(placement.step))
        return self._replace(
            points=placement.points(self.points),
            left_right=self.left_right if stretch > 0 else self.left_right[:, ::-1],
            unit=self.unit * abs(stretch) ** 0.5,
        )

    def measures(self) -> Measures:
        origin = self.points[0] if len(self.points) else np.zeros(2)
        a, b = (self.points[ends] - origin for ends in self.edges.T)
        twice = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

        def total(values: Floats, sign: int) -> Floats:
            left, right = (
                np.bincount(side, values, self.region_count + 1)[1:] for side in self.left_right.T
            )
            return left + sign * right

        area, is_border = total(twice / 2, -1), self.left_right[:, 0] != self.left_right[:, 1]
        perimeter = total(np.linalg.norm(b - a, axis=1) * is_border, 1)
        moments = np.column_stack([total(twice * sums / 6, -1) for sums in (a + b).T])
        return Measures(area, perimeter, origin + moments / area[:, None])

    def labels_at(self, points: Floats) -> Ints:
        return crossings(
            self.points[self.edges], self.left_right[:, 1] - self.left_right[:, 0], points
        )

    def are_crossed(self, cells: Floats, facets: Floats) -> Bools:
        """For midpoints of cells and of their facets: whether an open curve passes between."""
        left, right = self.left_right.T
        return are_crossed(
            np.stack([cells, facets], axis=1), self.points[self.edges[left == right]]
        )

    def raster(self, rows: int, columns: int) -> Ints:
        """The labels at the centres of an image's pixels."""
        changes = np.zeros((rows, columns + 1), np.int32)
        _mark_rows(self.points, self.edges, self.left_right[:, 1] - self.left_right[:, 0], changes)
        return np.cumsum(changes[:, :-1], axis=1, dtype=np.int32)


def crossings(lines: Floats, steps: Ints, points: Floats) -> Ints:
    """For each point, the sum of the `steps` of those (n, 2, 2) lines that pass on its left.

    A line that runs downward counts with the other sign.
    """
    order = np.argsort(points[:, 1], kind="stable")
    sums = np.empty(len(points), np.int32)
    sums[order] = _crossings(lines, steps.astype(np.int32), points[order, 0], points[order, 1])
    return sums


@kernel
def _crossings(lines: Floats, steps: Ints, x: Floats, y: Floats) -> Ints:
    sums = np.zeros(len(x), np.int32)
    for i in np.flatnonzero(steps):
        (x0, y0), (x1, y1) = lines[i, 0], lines[i, 1]
        step, slope = steps[i] if y1 > y0 else -steps[i], (x1 - x0) / (y1 - y0)
        for j in range(np.searchsorted(y, min(y0, y1)), np.searchsorted(y, max(y0, y1))):
            sums[j] += step * (x[j] >= x0 + (y[j] - y0) * slope)
    return sums


@kernel
def _mark_rows(points: Floats, edges: Ints, steps: Ints, changes: Ints) -> None:
    for i in np.flatnonzero(steps):
        (x0, y0), (x1, y1) = points[edges[i, 0]], points[edges[i, 1]]
        first, stop = int(np.ceil(min(y0, y1))), int(np.ceil(max(y0, y1)))
        for row in range(max(first, 0), min(stop, len(changes))):
            column = int(np.ceil(x0 + (row - y0) * (x1 - x0) / (y1 - y0)))
            column = min(max(column, 0), changes.shape[1] - 1)
            changes[row, column] += steps[i] if y1 > y0 else -steps[i]


def rim_tags(lines: Floats, low: Floats, high: Floats) -> Ints:
    """For the corners of facets on the rim of a domain whose box runs from `low` to `high`."""
    tags, slack = np.full(len(lines), WALLS + 2 * len(low), np.int32), 1e-9 * (high - low).max()
    for k, (axis, at) in enumerate(
        (axis, end[axis]) for axis in range(len(low)) for end in (low, high)
    ):
        tags[(np.abs(lines[:, :, axis] - at) <= slack).all(axis=1)] = WALLS + k
    return tags


@phase("contours")
def lines_along(regions: RegionMap, lengths: LineLengths, kept: Bools | bool = True) -> Lines:
    """The `kept` borders, from junction to junction, with the greater label on their left."""
    is_junction = np.bincount(regions.edges.ravel()) != 2
    edges = regions.edges[kept & (regions.left_right.min(axis=1) > 0)]
    entries, starts = paths(edges, is_junction[: edges.max(initial=-1) + 1])
    runs, ends = np.split(entries, starts[1:])[:-1], edges.ravel()
    nodes = (ends[np.append(run, run[-1] ^ 1)][:: -1 if run[0] % 2 else 1] for run in runs)
    return with_segments([regions.points[each] for each in nodes], np.ones(len(runs)), lengths)
