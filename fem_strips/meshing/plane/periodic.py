"""Give opposite walls the same points."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.regions.region_map import WALLS, rim_tags
from fem_strips.meshing.plane.outline import RIM, Outline
from fem_strips.runtime.arrays import Floats, Ints

# In units. A curve that grazes a wall ends at quite different places in the first and last pixels.
FURTHEST = 6.0
SAME = 1e-9  # Of the box.


class Wall(NamedTuple):
    edges: Ints  # Their numbers, in rising order along the wall.
    spans: Floats  # From where to where along it each one runs.

    def edges_at(self, places: Floats, slack: float) -> Ints:
        """For each place, the row that has it further than `slack` from its ends, or else -1."""
        row = (self.spans[:, 0].searchsorted(places) - 1).clip(0)
        low, high = self.spans[row].T
        return np.where((places > low + slack) & (places < high - slack), row, -1)


def opposite_walls(points: Floats, rim: Ints, box: Floats) -> Iterator[tuple[int, Wall, Wall]]:
    """The pairs that there are among these edges, each with the axis along which it runs."""
    tags = rim_tags(points[rim], *box)
    for axis in 1, 0:
        walls = []
        for tag in WALLS + 2 * (1 - axis) + np.arange(2):
            spans = np.sort(points[rim[tags == tag], axis], axis=1)
            order = spans[:, 0].argsort()
            walls.append(Wall(np.flatnonzero(tags == tag)[order], spans[order]))
        if all(len(wall.edges) for wall in walls):
            yield axis, walls[0], walls[1]


def _walls_of(outline: Outline) -> Iterator[tuple[int, Wall, Wall]]:
    rim, points = np.flatnonzero(outline.kinds == RIM), outline.points
    box = np.array([points.min(axis=0), points.max(axis=0)])
    for axis, *walls in opposite_walls(points, outline.edges[rim], box):
        low, high = (wall._replace(edges=rim[wall.edges]) for wall in walls)
        yield axis, low, high


def require_opposite_walls(outline: Outline) -> None:
    if not any(_walls_of(outline)):
        raise ValueError(
            "periodic needs straight walls on opposite sides, and this domain has none"
        )


def with_ends_paired(outline: Outline, reach: float) -> Outline:
    """Points on opposite walls that are each other's nearest meet halfway, unless one is pinned."""
    points, is_free = outline.points.copy(), ~outline.is_pinned
    slack = SAME * np.ptp(points, axis=0).max()
    for axis, *walls in _walls_of(outline):
        first, second = (np.unique(outline.edges[wall.edges]) for wall in walls)
        a, b = points[first, axis, None], points[second, axis, None]
        distance, partner = KDTree(b).query(a)
        is_mutual = KDTree(a).query(b)[1][partner] == np.arange(len(a))
        pairs = np.column_stack([first, second[partner]])
        pairs = pairs[is_mutual & (distance < reach) & (distance > slack)]
        pairs = pairs[is_free[pairs].any(axis=1)]
        places = np.average(
            points[pairs, axis], 1, weights=~is_free[pairs] | is_free[pairs[:, ::-1]]
        )
        points[pairs, axis] = places[:, None]
    return outline if np.array_equal(points, outline.points) else outline._replace(points=points)


def mirrored(outline: Outline) -> Outline:
    """Each wall also gets the points of the opposite one."""
    slack, edges, places = SAME * float(np.ptp(outline.points, axis=0).max()), [], []
    for axis, *walls in _walls_of(outline):
        for wall, other in walls, walls[::-1]:
            along = np.unique(other.spans)
            rows = wall.edges_at(along, slack)
            edges.append(wall.edges[rows[rows >= 0]])
            places.append(outline.points[outline.edges[edges[-1], 0]])
            places[-1][:, axis] = along[rows >= 0]
    return outline.through(np.concatenate(edges), np.concatenate(places))


def mismatch(
    points: Floats, rim: Ints, labels: Ints, box: Floats, phases: Callable[[Ints], Ints] | None
) -> list[str]:
    """A warning, if opposite walls differ. `labels` are those of the cells at the `rim`."""
    slack, whole, differing, ends, lone = SAME * np.ptp(box, axis=0).max(), 0.0, 0.0, 0, 0
    for _, *walls in opposite_walls(points, rim, box):
        cuts = np.unique(np.concatenate([wall.spans for wall in walls]))
        widths = np.diff(cuts)
        middles, widths = (cuts[1:] - widths / 2)[widths > slack], widths[widths > slack]
        rows = (wall.edges_at(middles, 0) for wall in walls)
        sides = np.array([labels[w.edges[r]] * (r >= 0) for w, r in zip(walls, rows, strict=True)])
        kinds = np.sign(sides) if phases is None else phases(sides)
        whole, differing = whole + widths.sum(), differing + widths[kinds[0] != kinds[1]].sum()
        changes = np.diff(sides) != 0
        ends, lone = ends + changes.sum(), lone + (changes[0] != changes[1]).sum()
    if differing:
        cause = f"opposite sides differ along {differing / whole:.1%} of their length"
    elif lone and phases is None:
        cause = f"{lone} of the {ends} curves that end on a side do not go on at the opposite one"
    else:
        return []
    return [f"the data are not periodic: {cause}; the nodes match wherever both sides have cells"]
