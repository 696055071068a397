"""The planar graph of a search's curves and of the outer boundary, ready to be triangulated.

Lengths are given in units. The unit at a point is the size of the cells or pixels there.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.curves.boundary import distances_to_boundary
from fem_strips.geometry.edge_lists import divide_edges, lengths
from fem_strips.geometry.strips import TINY
from fem_strips.geometry.touching import TOUCH_TOLERANCE, group_close_points
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

# A border stays if its mean strength is 1 or more. No open curve counts as stronger than this.
FULL_STRENGTH = 4.0
# A closed curve is so strong that it always makes a region.
CLOSED_STRENGTH = 1e3

# A loose end goes straight on to the outer boundary, if that lies within so many units.
MAX_EXTENSION = 4.0
# Longer edges, in units, are divided. An edge must be shorter than the distance to other curves, to
# be the side of a Delaunay triangle.
MAX_EDGE_LENGTH = 1.5
MAX_PARTS_OF_EDGE = 100
# A weak point is left out unless it lies further than so many units from all curves.
MIN_WEAK_POINT_DISTANCE = 1.2
# Points that are closer than so many units become one.
DUPLICATE_DISTANCE = 0.05

# A curve has a corner where the chords over so many edges before and after a point form this angle.
CORNER_CHORD_EDGES = 3
MIN_CORNER_ANGLE = np.radians(45)
# A short closed curve turns quickly everywhere. Its corners turn so many times as much as a circle.
MIN_CORNER_OVER_CIRCLE = 1.5

# A point of a curve. It has all that the graph needs to know of the whole curve, so a graph can be
# made of those points alone that lie in some window.
CURVE_POINT = np.dtype(
    [
        ("position", "f8", (2,)),
        ("strength", "f8"),
        ("unit", "f8"),
        ("number", "i8"),  # An edge joins two points if their numbers follow each other.
        ("is_corner", "?"),
    ]
)


class WeakPoints(NamedTuple):
    """Single points of edges in an image that were too weak to become curves."""

    points: Floats  # (n, 2)
    strength: Floats
    unit: float = 1.0


class PlanarGraph(NamedTuple):
    """Points in the plane, with the edges of the curves and of the outer boundary between them.

    Attributes:
        points: The (n, 2) positions. A weak point has no edge.
        strength: The strength of each point. It is NaN on the boundary, unless a curve meets that.
        unit: The size of the cells at each point.
        edges: The pairs of points that follow one another on a curve.
        edge_strength: The strength of each of the `edges`.
        corners: The (m, 2) positions at which a curve turns sharply or ends.
        boundary: The pairs of points along the outer boundary. The two faces of a slit are the same
            pair, which therefore comes twice.
    """

    points: Floats
    strength: Floats
    unit: Floats
    edges: Ints
    edge_strength: Floats
    corners: Floats
    boundary: Ints

    def with_points(self, points: Floats, strength: Floats, unit: Floats) -> "PlanarGraph":
        """Append points that have no edges yet."""
        return self._replace(
            points=np.concatenate([self.points, points]),
            strength=np.append(self.strength, strength),
            unit=np.append(self.unit, unit),
        )

    def with_edges(self, edges: Ints) -> "PlanarGraph":
        """Append edges of curves, each of which is as strong as its first point."""
        return self._replace(
            edges=np.concatenate([self.edges, edges]),
            edge_strength=np.append(self.edge_strength, self.strength[edges[:, 0]]),
        )

    def contracted(self, group: Ints) -> "PlanarGraph":
        """Replace all points with the same `group` by the first, with the strength of the greatest.

        The boundary's points come first in a graph, so the boundary does not move.
        """
        _, first, new_index = np.unique(group, return_index=True, return_inverse=True)
        strength = self.strength[first]
        np.fmax.at(strength, new_index, self.strength)
        boundary = new_index[self.boundary]
        return self._replace(
            points=self.points[first],
            strength=strength,
            unit=self.unit[first],
            edges=new_index[self.edges],
            boundary=boundary[boundary[:, 0] != boundary[:, 1]],
        )


class _CurveRanges(NamedTuple):
    """Where each curve lies among the points of all curves."""

    first: Ints
    last: Ints
    is_closed: Bools  # A closed curve repeats its first point as its last.

    @classmethod
    def of(cls, curve_points: Array) -> "_CurveRanges":
        """Find the runs of `CURVE_POINT` records that edges join."""
        number = curve_points["number"]
        first = np.flatnonzero(np.diff(number, prepend=number[:1]) != 1)
        last = np.flatnonzero(np.diff(number, append=number[-1:]) != 1)
        points = curve_points["position"]
        return cls(first, last, is_closed=(points[first] == points[last]).all(axis=1))

    def at_points(self) -> "_CurveRanges":
        """Repeat each curve's entries for all of its points."""
        sizes = self.last - self.first + 1
        return _CurveRanges(
            self.first.repeat(sizes), self.last.repeat(sizes), self.is_closed.repeat(sizes)
        )


def points_of_curves(curves: list[Floats], strengths: Floats, units: Floats | float) -> Array:
    """Put curves end to end, as `CURVE_POINT` records.

    Args:
        curves: The (points, 2) positions along each curve.
        strengths: The strength of each curve. A closed one gets `CLOSED_STRENGTH` instead.
        units: The unit at each point.
    """
    sizes = np.array([len(curve) for curve in curves], int)
    curve_points = np.empty(sizes.sum(), CURVE_POINT)
    curve_points["position"] = np.concatenate([np.empty((0, 2)), *curves])
    curve_points["unit"] = units
    curve_points["number"] = np.arange(sizes.sum()) + np.arange(len(curves)).repeat(sizes)

    ranges = _CurveRanges.of(curve_points)
    curve_points["strength"] = np.where(ranges.is_closed, CLOSED_STRENGTH, strengths).repeat(sizes)
    curve_points["is_corner"] = _are_corners(curve_points["position"], ranges)
    return curve_points


def planar_graph_of(
    curve_points: Array, boundary: Floats, widest_gap: float, weak: WeakPoints | None = None
) -> PlanarGraph:
    """Join curves, weak points and the outer boundary in one graph.

    Args:
        curve_points: The `points_of_curves`, or some of them in their order.
        boundary: The (n, 2, 2) segments of the outer boundary, in any order.
        widest_gap: The widest gap that may be closed, in units.
        weak: The weak points, if the data are an image.
    """
    ranges = _CurveRanges.of(curve_points)
    graph = _graph_of_curves(curve_points, ranges)
    graph = _extended_to_boundary(graph, ranges, boundary, min(MAX_EXTENSION, widest_gap))
    graph = _with_short_edges(graph)
    if weak is not None:
        graph = _with_weak_points(graph, weak)
    graph = _with_boundary(graph, boundary)
    if len(boundary) == 0:
        return graph
    return _without_duplicates(graph)


def _graph_of_curves(curve_points: Array, ranges: _CurveRanges) -> PlanarGraph:
    """Make a graph without a boundary, in which no two curves are joined."""
    points = curve_points["position"]
    strength = curve_points["strength"]
    edge_starts = np.delete(np.arange(len(points)), ranges.last)
    return PlanarGraph(
        points=points,
        strength=strength,
        unit=curve_points["unit"],
        edges=np.column_stack([edge_starts, edge_starts + 1]),
        edge_strength=strength[edge_starts],
        corners=points[curve_points["is_corner"]],
        boundary=np.empty((0, 2), int),
    )


def _are_corners(points: Floats, ranges: _CurveRanges) -> Bools:
    """Mark the points at which a curve turns sharply or ends."""
    first, last, is_closed = ranges.at_points()
    index = np.arange(len(points))
    edge_count = last - first

    def shifted(steps: int) -> Ints:
        wrapped = first + (index + steps - first) % edge_count
        return np.where(is_closed, wrapped, (index + steps).clip(first, last))

    before = shifted(-CORNER_CHORD_EDGES)
    after = shifted(CORNER_CHORD_EDGES)
    z = points @ [1, 1j]
    turn = np.abs(np.angle((z[after] - z) * np.conj(z - z[before])))
    turn_of_circle = is_closed * 2 * np.pi * CORNER_CHORD_EDGES / edge_count
    is_sharp: Bools = turn > np.maximum(MIN_CORNER_ANGLE, MIN_CORNER_OVER_CIRCLE * turn_of_circle)
    is_end: Bools = (before == index) | (after == index)
    return is_sharp | is_end


def _extended_to_boundary(
    graph: PlanarGraph, ranges: _CurveRanges, boundary: Floats, reach: float
) -> PlanarGraph:
    """Continue each loose end straight on, if it then meets the boundary within `reach` units."""
    points = graph.points
    first = ranges.first[~ranges.is_closed]
    last = ranges.last[~ranges.is_closed]
    ends = np.concatenate([first, last])

    # The direction is that of the chord over the last two edges, if the curve has so many.
    chord_edges = np.minimum(last - first, 2)
    outward = points[ends] - points[np.concatenate([first + chord_edges, last - chord_edges])]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True) + TINY

    # At a junction, several curves have a point in the same place.
    nearest_distances, _ = KDTree(points).query(points[ends], k=2)
    is_loose = nearest_distances[:, 1] > 0
    reaches = reach * graph.unit[ends] * is_loose
    distance = distances_to_boundary(boundary, points[ends], outward, reaches)

    hits = np.isfinite(distance)
    extended = ends[hits]
    on_boundary = points[extended] + outward[hits] * distance[hits, None]
    added = len(points) + np.arange(len(extended))
    graph = graph.with_points(on_boundary, graph.strength[extended], graph.unit[extended])
    return graph.with_edges(np.column_stack([extended, added]))


def _with_short_edges(graph: PlanarGraph) -> PlanarGraph:
    """Divide the edges that are longer than `MAX_EDGE_LENGTH` into equal parts."""
    starts = graph.edges[:, 0]
    parts = np.ceil(lengths(graph.points, graph.edges) / (MAX_EDGE_LENGTH * graph.unit[starts]))
    parts = parts.clip(1, MAX_PARTS_OF_EDGE).astype(int)
    divided = divide_edges(graph.points, graph.edges, parts)
    # A new point takes its values from the start of the edge that it divides.
    source = np.concatenate([np.arange(len(graph.points)), starts.repeat(parts - 1)])
    return graph._replace(
        points=divided.points,
        strength=graph.strength[source],
        unit=graph.unit[source],
        edges=divided.edges,
        edge_strength=graph.edge_strength[divided.parents],
    )


def _with_weak_points(graph: PlanarGraph, weak: WeakPoints) -> PlanarGraph:
    """Append those weak points that do not lie right beside a curve."""
    is_clear = np.ones(len(weak.points), bool)
    if len(graph.points) and len(weak.points):
        distance, _ = KDTree(graph.points).query(weak.points)
        is_clear = distance > MIN_WEAK_POINT_DISTANCE * weak.unit
    points = weak.points[is_clear]
    return graph.with_points(points, weak.strength[is_clear], np.full(len(points), weak.unit))


def _with_boundary(graph: PlanarGraph, segments: Floats) -> PlanarGraph:
    """Put the two ends of each segment of the outer boundary before the graph's points."""
    ends = segments.reshape(-1, 2)
    segment_lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    return graph._replace(
        points=np.concatenate([ends, graph.points]),
        strength=np.concatenate([np.full(len(ends), np.nan), graph.strength]),
        unit=np.concatenate([segment_lengths.repeat(2), graph.unit]),
        edges=graph.edges + len(ends),
        boundary=np.arange(len(ends)).reshape(-1, 2),
    )


def _without_duplicates(graph: PlanarGraph) -> PlanarGraph:
    """Make one point of those that nearly coincide.

    Two points of the boundary must truly coincide, so that even the narrowest notch stays open.
    """
    count = graph.boundary.size
    on_boundary = group_close_points(graph.points[:count], TOUCH_TOLERANCE * graph.unit[:count])
    elsewhere = _group_duplicates(graph.points[count:], DUPLICATE_DISTANCE * graph.unit[count:])
    graph = graph.contracted(np.append(on_boundary, count + elsewhere))
    return _snapped_to_boundary(graph, boundary_point_count=on_boundary.max() + 1)


def _group_duplicates(points: Floats, reach: Floats) -> Ints:
    """Group each point with those of its three nearest that lie within the `reach` of both."""
    distance, nearest = KDTree(points).query(points, k=4)  # One of them is the point itself.
    point, k = np.nonzero(distance < reach[:, None])
    neighbour = nearest[point, k]
    is_mutual = distance[point, k] < reach[neighbour]
    return components(len(points), np.column_stack([point, neighbour])[is_mutual])


def _snapped_to_boundary(graph: PlanarGraph, boundary_point_count: int) -> PlanarGraph:
    """Replace each point that nearly coincides with a point of the boundary by that one."""
    reach = DUPLICATE_DISTANCE * graph.unit
    tree = KDTree(graph.points[:boundary_point_count])
    distance, nearest = tree.query(graph.points, distance_upper_bound=reach.max())
    is_near = distance < np.minimum(reach, reach.take(nearest, mode="clip"))
    return graph.contracted(np.where(is_near, nearest, np.arange(len(graph.points))))
