"""Straight segments from traced curves, by splitting and merging.

The algorithm of Douglas and Peucker cuts a curve into straight parts. Each part gets its total
least-squares line, and neighbouring segments are then extended to their common corner.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.curves.curve import Curve
from fem_strips.geometry.strips import TINY
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, kernel

# Corners are rounded, so a fit leaves out a fifth of the points at each end, but no more than this.
MAX_TRIMMED_POINTS = 3
SHARP_TURN_COSINE = 0.35  # A corner is sharp if it turns by more than this, about 70°.


class _FittedLine(NamedTuple):
    """The line through (x, y) in the direction (cos, sin)."""

    x: float
    y: float
    cos: float
    sin: float
    deviation: float  # The greatest distance of a point from the line.


def fit_segments(
    curves: list[Curve], tolerance: float, min_length: float, max_gap: float
) -> tuple[Floats, Floats]:
    """Fit segments to the straight parts of the curves, regardless of junctions.

    Args:
        curves: Open or closed curves.
        tolerance: How far a point may lie from the segment that stands for it.
        min_length: Shorter segments are dropped.
        max_gap: How far the ends of two neighbouring segments may move to share a corner.

    Returns:
        The (n, 2, 2) segments, and the mean strength of each.
    """
    all_segments: list[Floats] = [np.empty((0, 2, 2))]
    all_strengths: list[Floats] = [np.empty(0)]
    for curve in curves:
        points = curve.points
        strengths = curve.strengths
        is_closed = curve.is_closed
        if is_closed:
            order = _order_from_corner(points)
            points = points[order]
            strengths = strengths[order]
        breaks = _split_and_merge(points, tolerance)
        _shift_breaks(points, breaks, tolerance / 2)
        segments, parts = _segments_between(points, breaks, min_length, max_gap, is_closed)
        all_segments.append(segments)
        all_strengths.append(_means_of_parts(strengths, breaks, parts))
    return np.concatenate(all_segments), np.concatenate(all_strengths)


@kernel
def douglas_peucker(points: Floats, is_fixed: Bools, tolerance: Floats) -> Bools:
    """Mark the points of a polyline that the algorithm of Douglas and Peucker keeps.

    Shapely's and scikit-image's versions give these points, but not their indices.

    Args:
        points: (n, 2) positions.
        is_fixed: The points that must be kept. They must include the first and the last.
        tolerance: For each point, how far the polyline may stray from a chord that starts there.
    """
    is_kept = is_fixed.copy()
    first = 0
    while first < len(points) - 1:
        last = first + 1
        while not is_kept[last]:
            last += 1
        furthest, distance = _furthest_from_chord(points, first, last)
        if distance > tolerance[first]:
            is_kept[furthest] = True
        else:
            first = last
    return is_kept


def _order_from_corner(points: Floats) -> Ints:
    """Return the indices that walk round a closed curve from the point furthest from its centre.

    That point is a corner, so the start cuts no side in two.
    """
    offsets = points[:-1] - points.mean(axis=0)
    corner = np.argmax((offsets**2).sum(axis=1))
    order: Ints = (corner + np.arange(len(points))) % len(offsets)
    return order


@kernel
def _split_and_merge(points: Floats, tolerance: float) -> Ints:
    """Split a curve at its corners, and merge the neighbouring parts that one line fits.

    Returns:
        The breaks, as indices of points. Part k reaches from `breaks[k]` to `breaks[k + 1]`.
    """
    is_end = np.zeros(len(points), np.bool_)
    is_end[0] = True
    is_end[-1] = True
    is_corner = douglas_peucker(points, is_end, np.full(len(points), tolerance))
    breaks = np.flatnonzero(is_corner)
    count = 1  # The breaks that stay move to the front of the same array.
    for last in breaks[1:]:
        if count > 1:
            first = breaks[count - 2]
            _, from_chord = _furthest_from_chord(points, first, last)
            doubles_back = from_chord > 2 * tolerance
            if not doubles_back and _fit_line(points, first, last).deviation <= tolerance:
                count -= 1
        breaks[count] = last
        count += 1
    return breaks[:count]


@kernel
def _shift_breaks(points: Floats, breaks: Ints, tolerance: float) -> None:
    """Move each break, so that the longer part takes those points of the shorter that it fits."""
    for k in range(1, len(breaks) - 1):
        is_longer_before = breaks[k] - breaks[k - 1] >= breaks[k + 1] - breaks[k]
        step = 1 if is_longer_before else -1
        far_end = breaks[k - step]
        line = _fit_line(points, min(far_end, breaks[k]), max(far_end, breaks[k]))
        while breaks[k] + step != breaks[k + step]:
            at = breaks[k]
            dx = points[at + step, 0] - line.x
            dy = points[at + step, 1] - line.y
            reached = np.hypot(points[at, 0] - line.x, points[at, 1] - line.y)
            leads_further = np.hypot(dx, dy) > reached
            from_line = abs(dy * line.cos - dx * line.sin)
            if from_line > tolerance or not leads_further:
                break
            breaks[k] += step


@kernel
def _segments_between(
    points: Floats, breaks: Ints, min_length: float, max_gap: float, is_closed: bool
) -> tuple[Floats, Ints]:
    """Fit a segment to each part of a curve, drop the short ones, and join the rest at corners.

    Returns:
        The (n, 2, 2) segments, and the part that each stands for.
    """
    segments = np.empty((len(breaks), 2, 2))
    parts = np.empty(len(breaks), np.int64)
    count = 0
    for k in range(len(breaks) - 1):
        line = _fit_line(points, breaks[k], breaks[k + 1])
        for side in range(2):
            end = breaks[k + side]
            along = (points[end, 0] - line.x) * line.cos + (points[end, 1] - line.y) * line.sin
            segments[count, side, 0] = line.x + along * line.cos
            segments[count, side, 1] = line.y + along * line.sin
        if _distance(segments[count, 0], segments[count, 1]) >= max(min_length, TINY):
            parts[count] = k
            count += 1

    corner_count = count if is_closed else count - 1
    for k in range(corner_count):
        _join_at_corner(segments[k], segments[(k + 1) % count], min_length, max_gap)
    return segments[:count], parts[:count]


@inline
def _join_at_corner(a: Floats, b: Floats, min_length: float, max_gap: float) -> None:
    """Move the end of segment `a` and the start of `b` to their lines' crossing, if it is near."""
    ax = a[1, 0] - a[0, 0]
    ay = a[1, 1] - a[0, 1]
    bx = b[1, 0] - b[0, 0]
    by = b[1, 1] - b[0, 1]
    fraction_of_a = ((b[0, 0] - a[0, 0]) * by - (b[0, 1] - a[0, 1]) * bx) / (ax * by - ay * bx)
    corner = np.empty(2)
    corner[0] = a[0, 0] + fraction_of_a * ax
    corner[1] = a[0, 1] + fraction_of_a * ay

    is_near = _distance(corner, a[1]) <= max_gap and _distance(corner, b[0]) <= max_gap
    is_sharp = ax * bx + ay * by < SHARP_TURN_COSINE * np.hypot(ax, ay) * np.hypot(bx, by)
    # A gentle turn across a wide gap is a bend, and no corner.
    is_corner = is_sharp or _distance(a[1], b[0]) <= max_gap / 2
    stay_long = min(_distance(a[0], corner), _distance(corner, b[1])) >= min_length
    if is_near and is_corner and stay_long:
        for axis in range(2):
            a[1, axis] = corner[axis]
            b[0, axis] = corner[axis]


@kernel
def _means_of_parts(values: Floats, breaks: Ints, parts: Ints) -> Floats:
    """Average the `values` at a curve's points over each of these `parts`."""
    means = np.empty(len(parts))
    for i, part in enumerate(parts):
        means[i] = values[breaks[part] : breaks[part + 1] + 1].mean()
    return means


@inline
def _furthest_from_chord(points: Floats, first: int, last: int) -> tuple[int, float]:
    """Return the point between two others that is furthest from their chord, and its distance."""
    chord_x = points[last, 0] - points[first, 0]
    chord_y = points[last, 1] - points[first, 1]
    squared_length = max(chord_x * chord_x + chord_y * chord_y, TINY)
    furthest = first
    greatest_distance = 0.0
    for i in range(first + 1, last):
        dx = points[i, 0] - points[first, 0]
        dy = points[i, 1] - points[first, 1]
        fraction = (dx * chord_x + dy * chord_y) / squared_length
        fraction = min(max(fraction, 0.0), 1.0)
        distance = np.hypot(dx - fraction * chord_x, dy - fraction * chord_y)
        if distance > greatest_distance:
            furthest = i
            greatest_distance = distance
    return furthest, greatest_distance


@inline
def _fit_line(points: Floats, first: int, last: int) -> _FittedLine:
    """Fit a line by total least squares to the points from `first` to `last`, both included."""
    trimmed = min((last - first) // 5, MAX_TRIMMED_POINTS)
    start = first + trimmed
    stop = last + 1 - trimmed
    x = y = 0.0
    for i in range(start, stop):
        x += points[i, 0] / (stop - start)
        y += points[i, 1] / (stop - start)

    xx = xy = yy = 0.0
    for i in range(start, stop):
        dx = points[i, 0] - x
        dy = points[i, 1] - y
        xx += dx * dx
        xy += dx * dy
        yy += dy * dy
    angle = np.arctan2(2 * xy, xx - yy) / 2
    cos = np.cos(angle)
    sin = np.sin(angle)

    deviation = 0.0
    for i in range(first, last + 1):
        from_line = abs((points[i, 1] - y) * cos - (points[i, 0] - x) * sin)
        deviation = max(deviation, from_line)
    return _FittedLine(x, y, cos, sin, deviation)


@inline
def _distance(a: Floats, b: Floats) -> float:
    distance: float = np.hypot(a[0] - b[0], a[1] - b[1])
    return distance
