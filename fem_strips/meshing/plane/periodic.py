"""Give opposite walls the same points."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.meshing.plane.outline import RIM, Outline
from fem_strips.meshing.tag_values import WALLS, outer_tags
from fem_strips.runtime.arrays import Bools, Floats, Ints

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
    tags = outer_tags(points[rim], *box)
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


def with_ends_paired(outline: Outline, unit: float) -> Outline:
    """Curves that end nearly opposite each other meet halfway, or at the end that is pinned."""
    points, is_free = outline.points.copy(), ~outline.is_pinned
    number, is_end = np.arange(len(points)), ~is_free | (np.bincount(outline.edges.ravel()) > 2)
    for axis, *walls in _walls_of(outline):
        ends = []
        for wall in walls:
            nodes = np.unique(outline.edges[wall.edges])
            nodes = nodes[points[nodes, axis].argsort()]
            is_end[nodes[[0, -1]]] = True
            ends.append(nodes[is_end[nodes]])
            number[nodes] = ends[-1][is_end[nodes].cumsum() - 1]  # The others would be in the way.
        first, second = ends
        a, b = points[first, axis], points[second, axis]
        for own, here, other, there in (first, a, second, b), (second, b, first, a):
            partner = _nearest(there, here)
            way = there[partner] - here
            is_mutual = _nearest(here, there)[partner] == np.arange(len(own))
            reach = np.where(is_mutual, FURTHEST, ~is_free[other[partner]]) * unit
            moves = is_free[own] & (np.abs(way) < reach)
            goals = np.where(is_free[other[partner]], (here + there[partner]) / 2, there[partner])
            _drag(points, own[moves], axis, goals[moves], ~outline.is_on_boundary)
    if np.array_equal(points, outline.points) and (number == np.arange(len(points))).all():
        return outline
    return outline.redrawn(points, number[outline.edges], outline.kinds)


def _nearest(among: Floats, places: Floats) -> Ints:
    found: Ints = KDTree(among[:, None]).query(places[:, None])[1]
    return found


def _drag(points: Floats, ends: Ints, axis: int, goals: Floats, may_follow: Bools) -> None:
    """The points near each end follow it part of the way, so that its curve gets no sharp bend."""
    if len(ends):
        distance, end = KDTree(points[ends]).query(points[may_follow])
        way = (goals - points[ends, axis])[end]
        points[may_follow, axis] += np.sign(way) * (np.abs(way) - distance / 3).clip(0)
        points[ends, axis] = goals


def mirrored(outline: Outline) -> Outline:
    """Each wall also gets the points of the opposite one."""
    slack = SAME * float(np.ptp(outline.points, axis=0).max())
    points, edges, places = outline.points.copy(), [], []
    for axis, *walls in _walls_of(outline):
        for wall, other in walls, walls[::-1]:
            along, nodes = (
                np.unique(points[outline.edges[other.edges], axis]),
                outline.edges[wall.edges].ravel(),
            )
            opposite = along[_nearest(along, points[nodes, axis])]
            is_same = np.abs(opposite - points[nodes, axis]) <= slack
            points[nodes[is_same], axis] = opposite[is_same]  # To the last digit.
            rows = wall.edges_at(along, slack)
            edges.append(wall.edges[rows[rows >= 0]])
            places.append(points[outline.edges[edges[-1], 0]])
            places[-1][:, axis] = along[rows >= 0]
    return outline._replace(points=points).through(np.concatenate(edges), np.concatenate(places))


def partners(points: Floats, rim: Ints, box: Floats) -> Ints:
    """The pairs of these edges that lie opposite each other."""
    pairs = [np.empty((0, 2), int)]
    for _, low, high in opposite_walls(points, rim, box):
        _, here, there = np.intersect1d(
            low.spans @ [1, 1j], high.spans @ [1, 1j], return_indices=True
        )
        pairs.append(np.column_stack([low.edges[here], high.edges[there]]))
    return np.concatenate(pairs)


def mismatch(
    points: Floats, rim: Ints, labels: Ints, box: Floats, phases: Callable[[Ints], Ints] | None
) -> list[str]:
    """A warning, if opposite walls differ. `labels` are those of the cells at the `rim`."""
    slack, whole, differing, ends, lone = SAME * np.ptp(box, axis=0).max(), 0.0, 0.0, 0, 0
    lone_cracks = 0
    for axis, *walls in opposite_walls(points, rim, box):
        here, there = (_repeated(points[np.unique(rim[wall.edges]), axis]) for wall in walls)
        lone_cracks += len(np.setxor1d(here, there))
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
    elif lone_cracks:
        cause = f"at {lone_cracks} of their nodes a crack opens one side, but not the opposite one"
    elif lone and phases is None:
        cause = f"{lone} of the {ends} curves that end on a side do not go on at the opposite one"
    else:
        return []
    return [f"the data are not periodic: {cause}; the nodes match wherever both sides have cells"]


def _repeated(values: Floats) -> Floats:
    distinct, copies = np.unique(values, return_counts=True)
    return np.asarray(distinct[copies > 1])
