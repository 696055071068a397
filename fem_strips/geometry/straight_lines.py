"""Whole segments: from long strips, and from shorter ones that lie in a row."""

import numpy as np

from fem_strips.geometry.links import FREE, mutual, walk
from fem_strips.geometry.strips import normals, positions, tangents
from fem_strips.geometry.walls import distances_to_walls
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import inline, kernel

TO_CORNER = 2.0  # An end moves this many cells at most, to meet a wall or another end.
TWINS = 1.85  # In cells. Two segments side by side are the flanks of one fine line within this.
LEAST_SINE = 0.3  # Lines that are more nearly parallel have no clear corner.


def without_twins(edgels: Array, cell_size: float) -> Array:
    """The two flanks of a line that is too fine to have an inside become one, in its middle."""
    bins, tangent = sort_into_bins(positions(edgels)), tangents(edgels["angle"])
    half_length, strength, scale = (
        edgels[name].astype(float) for name in ("half_length", "strength", "scale")
    )
    is_twin, shift = _twins(
        bins, tangent, half_length, strength.round(2), TWINS * cell_size * scale
    )
    moved = edgels.copy()
    moved["x"], moved["y"] = (bins.points + shift[:, None] * normals(edgels["angle"])).T
    return moved[~is_twin]


def whole_segments(edgels: Array, cell_size: float, walls: Floats) -> Floats:
    """(n, 2, 2) segments that end on their common corners, and on the (n, 2, 2) `walls`."""
    outward = tangents(edgels["angle"])[:, None] * np.array([[-1], [1]])
    ends = positions(edgels)[:, None] + outward * edgels["half_length"][:, None, None]
    reach = np.minimum(TO_CORNER * cell_size * edgels["scale"], 0.6 * edgels["half_length"])
    ends, outward, reach = (
        ends.reshape(-1, 2),
        outward.reshape(-1, 2),
        reach.astype(float).repeat(2),
    )
    to_wall = distances_to_walls(walls, ends - reach[:, None] * outward, outward, 2 * reach) - reach
    moves = np.where(to_wall < np.inf, to_wall, _to_corners(sort_into_bins(ends), outward, reach))
    segments: Floats = (ends + moves[:, None] * outward).reshape(-1, 2, 2)
    return segments


def as_polylines(segments: Floats, spacing: Floats) -> list[Floats]:
    """With a point in about each cell, as other curves have. Regions rely on that."""
    counts = np.ceil(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) / spacing).astype(int)
    return [np.linspace(a, b, count + 1) for (a, b), count in zip(segments, counts, strict=True)]


def in_rows(
    segments: Floats, strengths: Floats, tolerance: float, gap: float
) -> tuple[Floats, Floats]:
    """Segments that continue each other become one, as the parts of a rule between crossings do."""
    ends = segments.reshape(-1, 2)
    entries, starts, _ = walk(mutual(_continuations(sort_into_bins(ends), tolerance, gap)))
    points = ends[np.column_stack([entries, entries ^ 1]).ravel()]
    first = _straight_rows(points, starts, tolerance)
    if len(first) == len(segments):
        return segments, strengths
    length = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)[entries // 2]
    sums = (np.add.reduceat(each, first) for each in (length * strengths[entries // 2], length))
    last = np.append(first[1:], len(entries)) - 1
    return np.stack([points[2 * first], points[2 * last + 1]], axis=1), np.divide(*sums)


@kernel
def _twins(
    bins: Bins, tangent: Floats, half: Floats, strength: Floats, apart: Floats
) -> tuple[Bools, Floats]:
    """Which segments lie beside a stronger one, and how far those are from the middle of both."""
    points, found = bins.points, np.empty(len(half), np.int32)
    is_twin, shift = np.zeros(len(half), np.bool_), np.zeros(len(half))
    for i in range(len(half)):
        back = complex(tangent[i, 0], -tangent[i, 1])
        for j in found[: near(bins, points[i, 0], points[i, 1], half[i] + apart[i], found)]:
            middle = complex(points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]) * back
            run = complex(tangent[j, 0], tangent[j, 1]) * half[j] * back
            shared = min(middle.real + half[j], half[i]) - max(middle.real - half[j], -half[i])
            is_beside = abs(middle.imag) < apart[i] and abs(run.imag) < 0.4 * apart[i]
            if is_beside and shared > 1.2 * half[j] and (strength[j], j) < (strength[i], i):
                is_twin[j] = True
                shift[i] += middle.imag * shared / (4 * half[i])
    return is_twin, shift


@kernel
def _continuations(ends: Bins, tolerance: float, gap: float) -> Ints:
    """For each end the nearest one that faces it on the same line, or FREE."""
    points = ends.points
    best, found = np.full(len(points), FREE), np.empty(len(points), np.int32)
    for i in range(len(points)):
        nearest, (x, y) = gap, points[i]
        for j in found[: near(ends, x, y, gap, found)]:
            distance = np.hypot(points[j, 0] - x, points[j, 1] - y)
            aside = max(_aside(points, i, i ^ 1, j ^ 1), _aside(points, j, i ^ 1, j ^ 1))
            if j // 2 != i // 2 and distance < nearest and aside <= tolerance:
                nearest, best[i] = distance, j
    return best


@kernel
def _straight_rows(points: Floats, starts: Ints, tolerance: float) -> Ints:
    """The first segments of the straight parts of rows. Segment k has the points 2k and 2k + 1."""
    is_first, first = np.zeros(len(points) // 2, np.bool_), 0
    is_first[starts[:-1]] = True
    for k in range(len(is_first)):
        for i in range(2 * first + 1, 0 if is_first[k] else 2 * k + 1):
            is_first[k] |= _aside(points, i, 2 * first, 2 * k + 1) > tolerance
        first = k if is_first[k] else first
    return np.flatnonzero(is_first)


@inline
def _aside(points: Floats, i: int, start: int, end: int) -> float:
    """How far point i lies from the chord between two others. Infinite if it is not beside it."""
    origin = complex(points[start, 0], points[start, 1])
    chord = complex(points[end, 0], points[end, 1]) - origin
    place = (complex(points[i, 0], points[i, 1]) - origin) * chord.conjugate()
    return abs(place.imag) / abs(chord) if 0 < place.real < abs(chord) ** 2 else np.inf


@kernel
def _to_corners(ends: Bins, outward: Floats, reach: Floats) -> Floats:
    """How far each end must go on to the corner with the end that fits it best; or 0."""
    points = ends.points
    moves, found = np.zeros(len(points)), np.empty(len(points), np.int32)
    for i in range(len(points)):
        lowest = np.inf
        for j in found[: near(ends, points[i, 0], points[i, 1], 2 * reach[i], found)]:
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            sine = outward[i, 0] * outward[j, 1] - outward[i, 1] * outward[j, 0]
            own = (dx * outward[j, 1] - dy * outward[j, 0]) / sine
            other = (dx * outward[i, 1] - dy * outward[i, 0]) / sine
            is_near = abs(sine) >= LEAST_SINE and abs(own) <= reach[i] and abs(other) <= reach[j]
            if is_near and abs(own) + abs(other) < lowest:
                lowest, moves[i] = abs(own) + abs(other), own
    return moves
