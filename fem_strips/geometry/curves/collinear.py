"""Merging of fitted segments that lie in a row.

Crossings cut a thin line, such as a rule of a table, into several curves. The segments of those
curves are linked end to end here, and each straight part of such a row becomes one segment.
"""

import numpy as np

from fem_strips.geometry.curves.links import FREE, mutual_choices, walk_links
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import inline, kernel


def merge_collinear(
    segments: Floats, strengths: Floats, tolerance: float, max_gap: float
) -> tuple[Floats, Floats]:
    """Merge the segments that continue each other.

    Args:
        segments: The (n, 2, 2) ends.
        strengths: A value for each segment.
        tolerance: How far an end may lie from the merged segment.
        max_gap: The distance within which two ends may be linked.

    Returns:
        The merged segments, and their strengths, which are means weighted by length.
    """
    ends = segments.reshape(-1, 2)
    choice = _collinear_ends(sort_into_bins(ends), tolerance, max_gap)
    rows = walk_links(mutual_choices(choice))
    ordered_ends = ends[np.column_stack([rows.entries, rows.entries ^ 1]).ravel()]
    first = _starts_of_straight_parts(ordered_ends, rows.starts, tolerance)
    if len(first) == len(segments):
        return segments, strengths
    last = np.append(first[1:], len(segments)) - 1
    merged = np.stack([ordered_ends[2 * first], ordered_ends[2 * last + 1]], axis=1)

    order = rows.entries // 2
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)[order]
    weighted_sums = np.add.reduceat(lengths * strengths[order], first)
    return merged, weighted_sums / np.add.reduceat(lengths, first)


@kernel
def _collinear_ends(ends: Bins, tolerance: float, max_gap: float) -> Ints:
    """Choose for each end of a segment the nearest end that faces it on the same line, or FREE."""
    points = ends.points
    choice = np.full(len(points), FREE)
    nearby = np.empty(len(points), np.int32)
    for i in range(len(points)):
        x, y = points[i]
        least_distance = max_gap
        for j in nearby[: near(ends, x, y, max_gap, nearby)]:
            distance = np.hypot(points[j, 0] - x, points[j, 1] - y)
            # The merged segment would join the far ends of the two.
            own_deviation = _distance_beside_chord(points, i, i ^ 1, j ^ 1)
            other_deviation = _distance_beside_chord(points, j, i ^ 1, j ^ 1)
            is_in_line = max(own_deviation, other_deviation) <= tolerance
            if j // 2 != i // 2 and distance < least_distance and is_in_line:
                least_distance = distance
                choice[i] = j
    return choice


@kernel
def _starts_of_straight_parts(ends: Floats, row_starts: Ints, tolerance: float) -> Ints:
    """Cut rows of segments wherever they bend, and return the first segment of each part.

    Segment k leads from `ends[2 * k]` to `ends[2 * k + 1]`.
    """
    is_first = np.zeros(len(ends) // 2, np.bool_)
    is_first[row_starts[:-1]] = True
    first = 0
    for k in range(len(is_first)):
        if not is_first[k]:
            for i in range(2 * first + 1, 2 * k + 1):
                is_first[k] |= _distance_beside_chord(ends, i, 2 * first, 2 * k + 1) > tolerance
        if is_first[k]:
            first = k
    return np.flatnonzero(is_first)


@inline
def _distance_beside_chord(points: Floats, i: int, start: int, end: int) -> float:
    """Return how far point i lies from the chord between two others, or ∞ if it is beyond them."""
    origin = complex(points[start, 0], points[start, 1])
    chord = complex(points[end, 0], points[end, 1]) - origin
    offset = complex(points[i, 0], points[i, 1]) - origin
    product = offset * chord.conjugate()  # The dot product, plus i times the cross product.
    is_beside = 0 < product.real < abs(chord) ** 2
    return abs(product.imag) / abs(chord) if is_beside else np.inf
