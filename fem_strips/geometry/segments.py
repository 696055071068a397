"""The straight stretches of curves."""

import numpy as np

from fem_strips.geometry.polylines import Curve
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, kernel


def fitted_segments(
    curves: list[Curve], tolerance: float, min_length: float, gap: float
) -> tuple[Floats, Floats]:
    """(n, 2, 2) segments and their strengths. Those that meet within `gap` share their corner."""
    segments: list[Floats] = [np.empty((0, 2, 2))]
    strengths: list[Floats] = [np.empty(0)]
    for curve in curves:
        points, strength, is_closed = curve.points, curve.strengths, curve.is_closed
        if is_closed:  # Start at a corner, and not in the middle of a side.
            first = np.argmax(((points[:-1] - points.mean(axis=0)) ** 2).sum(axis=1))
            walk = (first + np.arange(len(points))) % (len(points) - 1)
            points, strength = points[walk], strength[walk]
        breaks = _breaks(points, tolerance)
        _settle(points, breaks, tolerance / 2)
        ends, kept = _fitted(points, breaks, min_length, gap, is_closed)
        segments.append(ends)
        strengths.append(_means(strength, breaks, kept))
    return np.concatenate(segments), np.concatenate(strengths)


@kernel
def _means(values: Floats, breaks: Ints, stretches: Ints) -> Floats:
    means = np.empty(len(stretches))
    for i, k in enumerate(stretches):
        means[i] = values[breaks[k] : breaks[k + 1] + 1].mean()
    return means


@inline
def _furthest(points: Floats, first: int, last: int) -> tuple[int, float]:
    """The point between two others that is furthest from their chord, and its distance."""
    run, rise = points[last, 0] - points[first, 0], points[last, 1] - points[first, 1]
    square = max(run * run + rise * rise, 1e-300)
    furthest, most = first, 0.0
    for i in range(first + 1, last):
        dx, dy = points[i, 0] - points[first, 0], points[i, 1] - points[first, 1]
        share = min(max((dx * run + dy * rise) / square, 0.0), 1.0)
        distance = np.hypot(dx - share * run, dy - share * rise)
        if distance > most:
            furthest, most = i, distance
    return furthest, most


@inline
def _line(points: Floats, first: int, last: int) -> tuple[float, float, float, float, float]:
    """The total-least-squares line: a point, its direction, and the largest distance from it."""
    trim = min((last - first) // 5, 3)  # Corners are rounded.
    x = y = xx = xy = yy = worst = 0.0
    count = last - first + 1 - 2 * trim
    for i in range(first + trim, last + 1 - trim):
        x, y = x + points[i, 0] / count, y + points[i, 1] / count
    for i in range(first + trim, last + 1 - trim):
        dx, dy = points[i, 0] - x, points[i, 1] - y
        xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
    angle = np.arctan2(2 * xy, xx - yy) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    for i in range(first, last + 1):
        worst = max(worst, abs((points[i, 1] - y) * cos - (points[i, 0] - x) * sin))
    return x, y, cos, sin, worst


@kernel
def _breaks(points: Floats, tolerance: float) -> Ints:
    """Split as Douglas and Peucker do, then join neighbours that one line fits.

    Shapely's and scikit-image's versions give the corners, but not their indices, and join nothing.
    """
    is_end = np.zeros(len(points), np.bool_)
    is_end[0] = is_end[-1] = True
    breaks, count = np.flatnonzero(corners_of(points, is_end, np.full(len(points), tolerance))), 1
    for last in breaks[1:]:
        if count > 1:
            first = breaks[count - 2]
            doubles_back = _furthest(points, first, last)[1] > 2 * tolerance
            count -= not doubles_back and _line(points, first, last)[4] <= tolerance
        breaks[count] = last
        count += 1
    return breaks[:count]


@kernel
def _settle(points: Floats, breaks: Ints, tolerance: float) -> None:
    """At each break, the longer stretch takes over those points of the shorter that it fits."""
    for k in range(1, len(breaks) - 1):
        step = 1 if breaks[k] - breaks[k - 1] >= breaks[k + 1] - breaks[k] else -1
        far_end = breaks[k - step]
        x, y, cos, sin, _ = _line(points, min(far_end, breaks[k]), max(far_end, breaks[k]))
        while breaks[k] + step != breaks[k + step]:
            dx, dy = points[breaks[k] + step, 0] - x, points[breaks[k] + step, 1] - y
            further = np.hypot(dx, dy) > np.hypot(
                points[breaks[k], 0] - x, points[breaks[k], 1] - y
            )
            if abs(dy * cos - dx * sin) > tolerance or not further:
                break
            breaks[k] += step


@kernel
def _fitted(
    points: Floats, breaks: Ints, min_length: float, gap: float, is_closed: bool
) -> tuple[Floats, Ints]:
    """The segments of at least `min_length` between the `breaks`, and which stretches they are."""
    ends, kept = np.empty((len(breaks), 2, 2)), np.empty(len(breaks), np.int64)
    count = 0
    for k in range(len(breaks) - 1):
        x, y, cos, sin, _ = _line(points, breaks[k], breaks[k + 1])
        for side in range(2):
            along = (points[breaks[k + side], 0] - x) * cos + (
                points[breaks[k + side], 1] - y
            ) * sin
            ends[count, side, 0], ends[count, side, 1] = x + along * cos, y + along * sin
        kept[count] = k
        count += _distance(ends[count, 0], ends[count, 1]) >= max(min_length, 1e-300)
    corner = np.empty(2)
    for k in range(count if is_closed else count - 1):
        a, b = ends[k], ends[(k + 1) % count]
        ax, ay, bx, by = a[1, 0] - a[0, 0], a[1, 1] - a[0, 1], b[1, 0] - b[0, 0], b[1, 1] - b[0, 1]
        share = ((b[0, 0] - a[0, 0]) * by - (b[0, 1] - a[0, 1]) * bx) / (ax * by - ay * bx)
        corner[0], corner[1] = a[0, 0] + share * ax, a[0, 1] + share * ay
        is_near = _distance(corner, a[1]) <= gap and _distance(corner, b[0]) <= gap
        is_sharp = ax * bx + ay * by < 0.35 * np.hypot(ax, ay) * np.hypot(bx, by)
        is_near &= is_sharp or _distance(a[1], b[0]) <= gap / 2  # Else a bend lies between them.
        if is_near and min(_distance(a[0], corner), _distance(corner, b[1])) >= min_length:
            a[1, 0], a[1, 1], b[0, 0], b[0, 1] = corner[0], corner[1], corner[0], corner[1]
    return ends[:count], kept[:count]


@inline
def _distance(a: Floats, b: Floats) -> float:
    distance: float = np.hypot(a[0] - b[0], a[1] - b[1])
    return distance


@kernel
def corners_of(points: Floats, is_fixed: Bools, tolerance: Floats) -> Bools:
    """The points that Douglas and Peucker keep. The first and the last must be fixed."""
    kept, first = is_fixed.copy(), 0
    while first < len(points) - 1:
        last = first + 1
        while not kept[last]:
            last += 1
        furthest, distance = _furthest(points, first, last)
        if distance > tolerance[first]:
            kept[furthest] = True
        else:
            first = last
    return kept
