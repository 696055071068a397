"""The junctions of traced thin lines: adding those that tracing misses, and placing them well.

Tracing finds a junction only where one curve ends on another. Lines also cross, and wide ones blur
into each other before they meet.
"""

from collections import defaultdict
from statistics import median
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.geometry.curves.curve import Curve, branches_of
from fem_strips.geometry.strips import TINY
from fem_strips.runtime.arrays import Floats, Ints

# Curves that both have an end or a junction within so many links need no second junction.
MIN_JUNCTION_SPACING = 3
TURN_LINKS = 4  # The turn at a point is that between the chords over so many links on either side.
SHARP_TURN = np.radians(55)

# These three are in line widths.
BEND_RADII = np.array([1.5, 2.5, 3.5])  # How far from a junction its branches may still be bent.
AIMING_LENGTH = 2  # The length beyond the bend over which a branch's direction is taken.
MAX_AIMING_ERROR = 0.15  # Branches that miss their common point by more stay as they are.
# The least singular value, relative to the greatest, along which a junction may move.
MIN_SINGULAR_VALUE = 0.1


class _Aim(NamedTuple):
    """The point at which the branches of a junction aim from beyond their bends."""

    shift: Floats  # From the junction to that point.
    error: float  # The greatest distance by which a branch misses it.
    bend_ends: list[int]  # For each branch, the index of its first point beyond the bend.


def join_at_crossings(curves: list[Curve]) -> list[Curve]:
    """Give curves a common junction wherever they cross, or turn away just short of crossing.

    On each of the two curves, the nearest point moves to the crossing.
    """
    if not curves:
        return curves
    points = np.concatenate([curve.points for curve in curves])
    sizes = np.array([len(curve.points) for curve in curves])
    starts = sizes.cumsum() - sizes
    is_node = np.zeros(len(points), bool)  # A node is an end or a junction.
    for curve, start in zip(curves, starts, strict=True):
        is_node[start + np.array([0, *curve.junctions, len(curve.points) - 1])] = True

    crossing_pairs, crossings = _crossings(points, sizes)
    widths = np.concatenate([curve.widths for curve in curves])
    near_misses = _near_misses(points, widths, sizes)
    pairs = np.concatenate([crossing_pairs, near_misses])
    places = np.concatenate([crossings, points[near_misses].mean(axis=1)])
    for pair, place in zip(pairs, places, strict=True):
        surroundings = [
            is_node[max(k - MIN_JUNCTION_SPACING, 0) : k + MIN_JUNCTION_SPACING + 1] for k in pair
        ]
        meet_already = all(nodes.any() for nodes in surroundings)
        if not meet_already and not is_node[pair].any():
            points[pair] = place
            is_node[pair] = True

    joined = []
    for curve, start, stop in zip(curves, starts, starts + sizes, strict=True):
        junctions = 1 + np.flatnonzero(is_node[start + 1 : stop - 1])
        joined.append(curve._replace(points=points[start:stop], junctions=junctions))
    return joined


def _crossings(points: Floats, sizes: Ints) -> tuple[Ints, Floats]:
    """Find where two links intersect that do not follow each other.

    Args:
        points: The points of all curves, end to end.
        sizes: The number of points on each curve.

    Returns:
        The (n, 2) indices of the nearest point on either link, and the (n, 2) intersections.
    """
    link_starts = np.delete(np.arange(len(points)), sizes.cumsum() - 1)
    links = shapely.linestrings(np.stack([points[link_starts], points[link_starts + 1]], axis=1))
    first, second = shapely.STRtree(links).query(links, "intersects")
    are_apart = link_starts[second] - link_starts[first] > 1
    first = first[are_apart]
    second = second[are_apart]
    intersections = shapely.intersection(links[first], links[second])
    crossings = shapely.get_coordinates(shapely.centroid(intersections))

    starts = np.column_stack([link_starts[first], link_starts[second]])
    to_start = np.linalg.norm(points[starts] - crossings[:, None], axis=2)
    to_end = np.linalg.norm(points[starts + 1] - crossings[:, None], axis=2)
    return np.where(to_end < to_start, starts + 1, starts), crossings


def _near_misses(points: Floats, widths: Floats, sizes: Ints) -> Ints:
    """Find where two curves come close and both turn sharply, as if an X were traced as > <.

    Args:
        points: The points of all curves, end to end.
        widths: The width of the line at each point.
        sizes: The number of points on each curve.

    Returns:
        The (n, 2) indices of such pairs of points, the closest first.
    """
    stops = sizes.cumsum()
    first_of_curve = (stops - sizes).repeat(sizes)
    last_of_curve = (stops - 1).repeat(sizes)
    z = points @ [1, 1j]
    index = np.arange(len(points))
    before = z[np.maximum(index - TURN_LINKS, first_of_curve)]
    after = z[np.minimum(index + TURN_LINKS, last_of_curve)]
    turns = np.abs(np.angle((after - z) * np.conj(z - before)))
    sharp = np.flatnonzero(turns > SHARP_TURN)

    reach = widths + np.abs(after - before) / TURN_LINKS
    tree = KDTree(points[sharp])
    pairs = sharp[tree.query_pairs(reach[sharp].max(initial=0), output_type="ndarray")]
    i, j = pairs.T
    distance = np.abs(z[i] - z[j])
    are_close = distance < np.minimum(reach[i], reach[j])

    # An open curve may also come back to itself, if it does so well beyond the turn.
    are_on_two_curves = last_of_curve[i] != last_of_curve[j]
    is_open = z[first_of_curve[i]] != z[last_of_curve[i]]
    comes_back = is_open & (np.abs(i - j) > 4 * TURN_LINKS)
    kept = np.flatnonzero(are_close & (are_on_two_curves | comes_back))
    closest_first: Ints = pairs[kept[distance[kept].argsort(kind="stable")]]
    return closest_first


def sharpen_junctions(curves: list[Curve]) -> list[Curve]:
    """Move each junction to where its branches point, and lead them straight to it.

    Wide lines merge, and so bend, before they meet. Their directions are taken beyond that bend.
    """
    curves = [curve._replace(points=curve.points.copy()) for curve in curves]
    branches_at = defaultdict(list)  # Views of the curves' points, which start at the node.
    widths_at = defaultdict(list)
    for branch in branches_of(curves):
        width = branch.median_width
        for from_node in (branch.points, branch.points[::-1]):
            node = tuple(from_node[0])
            branches_at[node].append(from_node)
            widths_at[node].append(width)

    for node, branches in branches_at.items():
        if len(branches) > 2:
            _straighten(branches, median(widths_at[node]))
    return curves


def _straighten(branches: list[Floats], width: float) -> None:
    """Move the common first point of the `branches` to where they aim, in place.

    A narrower fork has a longer bend, so several radii are tried, and the best aim is taken.
    """
    junction = branches[0][0].copy()
    distances = [np.linalg.norm(points - junction, axis=1) for points in branches]
    # A bend must not pass the middle of a branch, since the other half belongs to the next node.
    max_radius = min(distance[len(distance) // 2] for distance in distances)
    best = None
    least_error = MAX_AIMING_ERROR * width
    for radius in BEND_RADII * width:
        if radius > max_radius:
            break
        aim = _aim_from_beyond(branches, distances, radius, radius + AIMING_LENGTH * width)
        if aim.error < least_error and np.linalg.norm(aim.shift) < radius:
            best = aim
            least_error = aim.error
    if best is None:
        return
    for points, bend_end in zip(branches, best.bend_ends, strict=True):
        points[: bend_end + 1] = np.linspace(junction + best.shift, points[bend_end], bend_end + 1)


def _aim_from_beyond(
    branches: list[Floats], distances: list[Floats], inner_radius: float, outer_radius: float
) -> _Aim:
    """Intersect, by least squares, the chords of the branches between two radii round a junction.

    The `distances` are those of each branch's points from the junction.
    """
    bend_ends = []
    chords = np.empty((len(branches), 2, 2))
    for k, (points, distance) in enumerate(zip(branches, distances, strict=True)):
        inner = int((distance >= inner_radius).argmax())
        outer = int((distance >= min(outer_radius, float(distance.max()))).argmax())
        bend_ends.append(inner)
        chords[k] = points[inner], points[outer]

    dx, dy = (chords[:, 1] - chords[:, 0]).T
    normals = np.column_stack([-dy, dx])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + TINY
    junction = branches[0][0]
    offsets = ((chords[:, 0] - junction) * normals).sum(axis=1)
    shift = np.linalg.lstsq(normals, offsets, rcond=MIN_SINGULAR_VALUE)[0]
    error = np.abs(normals @ shift - offsets).max()
    return _Aim(shift, error, bend_ends)
