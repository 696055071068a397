"""The points from which regions are made: those of curves, of weak edges and of the walls."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from fem_strips.geometry.curves.boundary import distances_to_boundary
from fem_strips.geometry.edge_lists import divide_edges, lengths
from fem_strips.geometry.touching import TOUCH_TOLERANCE, feet_on, group_close_points, split_edges
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

FULL = 4.0  # No open curve counts as stronger than this.
CLOSED = 1e3  # The strength of a closed curve, which always makes a region.
TO_WALL = 4.0  # A loose end goes straight on to a wall that lies within so many units.
BESIDE_A_WALL = 2.5  # In a field it also joins one that is so near, in any direction.
KINK, KINK_REACH = np.radians(45), 3  # The turn between the chords over so many links.
SAME = 0.05  # Points that are closer than this, in units, are one.


class Sketch(NamedTuple):
    points: Floats
    strength: Floats  # Of each point. It is NaN on a wall that no curve meets there.
    unit: Floats  # The size of the cells at each point.
    links: Ints  # The pairs of points that follow one another on a curve.
    link_strength: Floats
    corners: Floats  # The places at which a curve turns sharply or ends.
    walls: Ints  # Pairs of points. The two faces of a slit are the same pair.

    def merged(self, groups: Ints) -> "Sketch":
        """The first point of each group stands for all, so the walls do not move."""
        _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
        strength, walls = self.strength[first], groups[self.walls]
        np.fmax.at(strength, groups, self.strength)
        return self._replace(
            points=self.points[first],
            strength=strength,
            unit=self.unit[first],
            links=groups[self.links],
            walls=walls[walls[:, 0] != walls[:, 1]],
        )

    def with_points(self, points: Floats, strength: Floats, unit: Floats) -> "Sketch":
        return self._replace(
            points=np.concatenate([self.points, points]),
            strength=np.append(self.strength, strength),
            unit=np.append(self.unit, unit),
        )


def sketch_of(
    curves: list[Floats],
    strengths: Floats,
    units: list[Floats],
    weak: Floats,
    walls: Floats,
    widest_gap: float,
) -> Sketch:
    """`units` has a length for each point of each curve, `weak` rows of x, y, strength, unit."""
    sizes = np.array([len(curve) for curve in curves], int)
    points, unit = np.concatenate([np.empty((0, 2)), *curves]), np.concatenate([[], *units])
    first, last = sizes.cumsum() - sizes, sizes.cumsum() - 1
    is_closed = (points[first] == points[last]).all(axis=1)
    strength = np.where(is_closed, CLOSED, strengths).repeat(sizes)
    starts = np.delete(np.arange(len(points)), last)
    links = np.column_stack([starts, starts + 1])

    kinks = points[
        _are_kinks(points, first.repeat(sizes), last.repeat(sizes), is_closed.repeat(sizes))
    ]

    ends = np.concatenate([first[~is_closed], last[~is_closed]])
    back = np.minimum(sizes[~is_closed] - 1, 2)
    outward = points[ends] - points[ends + np.concatenate([back, -back])]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True) + 1e-300
    is_loose = KDTree(points).query(points[ends], k=2)[0][:, 1] > 0
    ahead = distances_to_boundary(
        walls, points[ends], outward, min(TO_WALL, widest_gap) * unit[ends] * is_loose
    )
    meets = np.isfinite(ahead)
    source = np.concatenate([np.arange(len(points)), ends[meets]])
    links = np.concatenate(
        [links, np.column_stack([ends[meets], np.arange(len(points), len(source))])]
    )
    points = np.concatenate(
        [points, (points[ends] + outward * ahead[:, None].clip(0, 1e300))[meets]]
    )
    strength, unit = strength[source], unit[source]

    # A link must be shorter than the distance to other curves, to be the side of a triangle.
    parts = np.ceil(lengths(points, links) / (1.5 * unit[links[:, 0]])).clip(1, 100).astype(int)
    points, finer, parent = divide_edges(points, links, parts)
    source = np.concatenate([np.arange(len(unit)), links[:, 0].repeat(parts - 1)])
    link_strength, strength, unit = strength[links[parent, 0]], strength[source], unit[source]

    if len(points) and len(weak):
        weak = weak[KDTree(points).query(weak[:, :2])[0] > 1.2 * weak[:, 3]]
    corners = walls.reshape(-1, 2)
    wall_unit = np.linalg.norm(walls[:, 1] - walls[:, 0], axis=1).repeat(2)
    return _without_twins(
        Sketch(
            np.concatenate([corners, points, weak[:, :2]]),
            np.concatenate([np.full(len(corners), np.nan), strength, weak[:, 2]]),
            np.concatenate([wall_unit, unit, weak[:, 3]]),
            finer + len(corners),
            link_strength,
            kinks,
            np.arange(len(corners)).reshape(-1, 2),
        )
    )


def local_units(curve: Floats) -> Floats:
    """The size of the cells along a curve of `refined`, which has a point in about each."""
    steps = np.linalg.norm(np.diff(curve, axis=0), axis=1)
    usual: Floats = median_filter(np.append(steps, steps[-1]), 7, mode="mirror")
    return np.maximum(usual, 0.1 * steps.mean())


def _are_kinks(points: Floats, first: Ints, last: Ints, is_closed: Bools) -> Bools:
    """The arguments describe each point's curve."""
    here, count = np.arange(len(points)), last - first
    before, after = (
        np.where(is_closed, first + (here + k - first) % count, (here + k).clip(first, last))
        for k in (-KINK_REACH, KINK_REACH)
    )
    z = points @ [1, 1j]
    turn = np.abs(np.angle((z[after] - z) * np.conj(z - z[before])))
    as_a_circle = is_closed * 2 * np.pi * KINK_REACH / count
    are_kinks: Bools = (
        (turn > np.maximum(KINK, 1.5 * as_a_circle)) | (before == here) | (after == here)
    )
    return are_kinks


def _without_twins(sketch: Sketch) -> Sketch:
    """Near points become one, but not across a notch, however narrow that is."""
    corners, points, reach = sketch.walls.size, sketch.points, SAME * sketch.unit
    if corners == 0:
        return sketch
    of_walls = group_close_points(points[:corners], TOUCH_TOLERANCE * sketch.unit[:corners])
    distance, nearest = KDTree(points[corners:]).query(points[corners:], k=4)
    row, k = np.nonzero(distance < reach[corners:, None])
    pairs = np.column_stack([row, nearest[row, k]])
    groups = components(len(distance), pairs[distance[row, k] < reach[corners + pairs[:, 1]]])
    sketch = sketch.merged(np.append(of_walls, corners + groups))

    corners, points, reach = of_walls.max() + 1, sketch.points, SAME * sketch.unit
    distance, nearest = KDTree(points[:corners]).query(points, distance_upper_bound=reach.max())
    is_near = distance < np.minimum(reach, reach.take(nearest, mode="clip"))
    return sketch.merged(np.where(is_near, nearest, np.arange(len(points))))


def with_firm_walls(sketch: Sketch) -> Sketch:
    """With further points on the walls, so that each wall is a side of Delaunay's triangles.

    That takes an empty circle through its ends, for which a narrow notch leaves no room outside.
    """
    if len(sketch.walls) == 0:
        return sketch
    sketch = _with_crossings(sketch)
    for adds_feet in True, True, True, False:
        sketch = sketch.merged(group_close_points(sketch.points, TOUCH_TOLERANCE * sketch.unit))
        edge, point, place, touches = feet_on(sketch.points, sketch.walls)
        moves = touches & ~np.isin(point, sketch.walls)
        sketch.points[point[moves]] = place[moves]
        walls, _ = split_edges(sketch.points, sketch.walls, edge[touches], point[touches])
        if touches.all() or not adds_feet:
            break
        unit = lengths(sketch.points, sketch.walls)[edge[~touches]]
        sketch = sketch._replace(walls=walls).with_points(place[~touches], np.nan * unit, unit)
    return _with_ends_at_walls(sketch._replace(walls=walls))


def _with_ends_at_walls(sketch: Sketch) -> Sketch:
    """An end beside a wall joins it. Going straight on, it would miss the tip of a notch."""
    links, on_walls = (
        sketch.links[sketch.links[:, 0] != sketch.links[:, 1]],
        np.unique(sketch.walls),
    )
    ends = np.setdiff1d(np.flatnonzero(np.bincount(links.ravel()) == 1), on_walls)
    distance, nearest = KDTree(sketch.points[on_walls]).query(sketch.points[ends])
    added = np.column_stack([ends, on_walls[nearest]])[distance < BESIDE_A_WALL * sketch.unit[ends]]
    strengths = np.append(sketch.link_strength, sketch.strength[added[:, 0]])
    return sketch._replace(links=np.concatenate([sketch.links, added]), link_strength=strengths)


def _with_crossings(sketch: Sketch) -> Sketch:
    """A curve that runs over a notch gets a point on each face."""
    links, walls = (
        shapely.linestrings(sketch.points[each]) for each in (sketch.links, sketch.walls)
    )
    wall, link = shapely.STRtree(links).query(walls, "crosses")
    places = shapely.get_coordinates(shapely.intersection(walls[wall], links[link]))
    added, strength = len(sketch.points) + np.arange(len(link)), sketch.link_strength
    sketch = sketch.with_points(places, strength[link], sketch.unit[sketch.links[link, 0]])
    finer, parent = split_edges(sketch.points, sketch.links, link, added)
    return sketch._replace(links=finer, link_strength=strength[parent])
