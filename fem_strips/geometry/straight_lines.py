"""Segments from edge pieces that are whole straight edges."""

import numpy as np

from fem_strips.geometry.strips import positions, tangents
from fem_strips.geometry.walls import distances_to_walls
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.bins import Bins, near, sort_into_bins
from fem_strips.runtime.kernels import kernel

TO_CORNER = 2.0  # An end moves this many cells at most, to meet a wall or another end.
LEAST_SINE = 0.3  # Lines that are more nearly parallel have no clear corner.


def whole_segments(pieces: Array, cell_size: float, walls: Floats) -> Floats:
    """(n, 2, 2) segments that end on their common corners, and on the (n, 2, 2) `walls`."""
    outward = tangents(pieces["angle"])[:, None] * np.array([[-1], [1]])
    ends = positions(pieces)[:, None] + outward * pieces["half_length"][:, None, None]
    reach = np.minimum(TO_CORNER * cell_size * pieces["scale"], 0.6 * pieces["half_length"])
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
