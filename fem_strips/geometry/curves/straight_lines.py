"""Segments from the search for straight lines, each of whose edge elements is a whole line.

Nothing needs to be linked or fitted. The two flanks of a fine line are merged, and ends are moved
to the corners or the outer boundary near them.
"""

import numpy as np

from fem_strips.geometry.curves.boundary import distances_to_boundary
from fem_strips.geometry.strips import normals, positions, tangents
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel

# Two segments side by side are the flanks of one fine line if they meet these three bounds.
MAX_FLANK_DISTANCE = 1.85  # In cells, from the stronger one's line to the weaker one's centre.
MAX_FLANK_TILT = 0.4  # Of that bound: how far the weaker one moves sideways over half its length.
MIN_FLANK_OVERLAP = 0.6  # As a fraction of the weaker one's length.

MAX_END_SHIFT = 2.0  # In cells: how far an end may move, to meet the boundary or another end.
MAX_RELATIVE_END_SHIFT = 0.6  # A second bound on that move, in half-lengths of the segment.
MIN_CORNER_SINE = 0.3  # Lines that are more nearly parallel have no clear corner.


def reach_of_neighbours(edgels: Array, cell_size: float) -> Floats:
    """Bound how far apart the centres of two segments can lie, if one is to change the other.

    A segment ends on a second, which has moved toward a third that is its flank. So the greatest of
    these values, one for each edge element, holds for all.
    """
    slack = (MAX_FLANK_DISTANCE + MAX_END_SHIFT) * cell_size * edgels["scale"]
    reach: Floats = 3 * (edgels["half_length"] + slack)
    return reach


def merge_flanks(edgels: Array, cell_size: float) -> tuple[Array, Bools]:
    """Replace the two flanks of a line that is too fine to have an inside by one, in its middle.

    Returns:
        The edge elements that remain, and which of the given ones they are.
    """
    bins = sort_into_bins(positions(edgels))
    half_length = edgels["half_length"].astype(float)
    strength = edgels["strength"].astype(float).round(2)
    max_distance = MAX_FLANK_DISTANCE * cell_size * edgels["scale"].astype(float)
    is_weaker_flank, shift = _find_flanks(
        bins, tangents(edgels["angle"]), half_length, strength, max_distance
    )
    centres = bins.points + shift[:, None] * normals(edgels["angle"])
    shifted = edgels.copy()
    shifted["x"], shifted["y"] = centres.T
    return shifted[~is_weaker_flank], ~is_weaker_flank


@kernel
def _find_flanks(
    centres: Bins, tangent: Floats, half_length: Floats, strength: Floats, max_distance: Floats
) -> tuple[Bools, Floats]:
    """Find the segments that lie close beside a stronger one.

    Returns:
        Which segments those are, and how far each stronger one must move along its normal. It goes
        halfway to a flank of its own length, and less far to a shorter one.
    """
    points = centres.points
    is_weaker_flank = np.zeros(len(points), np.bool_)
    shift = np.zeros(len(points))
    nearby = np.empty(len(points), np.int32)
    for i in range(len(points)):
        # After this rotation, real parts are along segment i, and imaginary parts across it.
        rotation = complex(tangent[i, 0], -tangent[i, 1])
        count = near(centres, points[i, 0], points[i, 1], half_length[i] + max_distance[i], nearby)
        for j in nearby[:count]:
            centre = complex(points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]) * rotation
            to_end = complex(tangent[j, 0], tangent[j, 1]) * half_length[j] * rotation
            overlap_start = max(centre.real - half_length[j], -half_length[i])
            overlap_stop = min(centre.real + half_length[j], half_length[i])
            overlap = overlap_stop - overlap_start

            is_close = abs(centre.imag) < max_distance[i]
            is_parallel = abs(to_end.imag) < MAX_FLANK_TILT * max_distance[i]
            is_alongside = overlap > MIN_FLANK_OVERLAP * 2 * half_length[j]
            if is_close and is_parallel and is_alongside and (strength[j], j) < (strength[i], i):
                is_weaker_flank[j] = True
                shift[i] += centre.imag * overlap / (4 * half_length[i])
    return is_weaker_flank, shift


def snapped_segments(edgels: Array, cell_size: float, boundary: Floats) -> Floats:
    """Return the edge elements as (n, 2, 2) segments that end on the corners that they form.

    An end near one of the (m, 2, 2) facets of the outer `boundary` moves there instead.
    """
    half_length = edgels["half_length"]
    outward = tangents(edgels["angle"])[:, None] * np.array([[-1], [1]])
    ends = positions(edgels)[:, None] + outward * half_length[:, None, None]
    ends = ends.reshape(-1, 2)
    outward = outward.reshape(-1, 2)
    max_shift = np.minimum(
        MAX_END_SHIFT * cell_size * edgels["scale"], MAX_RELATIVE_END_SHIFT * half_length
    )
    max_shift = max_shift.astype(float).repeat(2)

    # The rays start behind the ends, so that they also find a boundary that an end overshoots.
    origins = ends - max_shift[:, None] * outward
    to_boundary = distances_to_boundary(boundary, origins, outward, 2 * max_shift) - max_shift
    to_corner = _distances_to_corners(sort_into_bins(ends), outward, max_shift)
    shift = np.where(to_boundary < np.inf, to_boundary, to_corner)
    snapped: Floats = ends + shift[:, None] * outward
    return snapped.reshape(-1, 2, 2)


@kernel
def _distances_to_corners(ends: Bins, outward: Floats, max_shift: Floats) -> Floats:
    """Return how far each end must move outward to its best corner with another end, or 0.

    The best corner is that which moves the two ends least.
    """
    points = ends.points
    shifts = np.zeros(len(points))
    nearby = np.empty(len(points), np.int32)
    for i in range(len(points)):
        least_cost = np.inf
        for j in nearby[: near(ends, points[i, 0], points[i, 1], 2 * max_shift[i], nearby)]:
            dx = points[j, 0] - points[i, 0]
            dy = points[j, 1] - points[i, 1]
            sine = outward[i, 0] * outward[j, 1] - outward[i, 1] * outward[j, 0]
            own_shift = (dx * outward[j, 1] - dy * outward[j, 0]) / sine
            other_shift = (dx * outward[i, 1] - dy * outward[i, 0]) / sine
            is_in_reach = abs(own_shift) <= max_shift[i] and abs(other_shift) <= max_shift[j]
            cost = abs(own_shift) + abs(other_shift)
            if abs(sine) >= MIN_CORNER_SINE and is_in_reach and cost < least_cost:
                least_cost = cost
                shifts[i] = own_shift
    return shifts


def sample_segments(segments: Floats, spacing: Floats) -> list[Floats]:
    """Turn each segment into a polyline whose points are at most its `spacing` apart.

    The closing of regions relies on a point in about each cell, as traced curves have.
    """
    chords = segments[:, 1] - segments[:, 0]
    link_counts = np.ceil(np.linalg.norm(chords, axis=1) / spacing).astype(int)
    point_counts = link_counts + 1
    stops = point_counts.cumsum()
    starts = stops - point_counts

    segment = np.arange(len(segments)).repeat(point_counts)
    links_from_start = np.arange(len(segment)) - starts[segment]
    links = chords / np.maximum(link_counts, 1)[:, None]
    points = segments[segment, 0] + links_from_start[:, None] * links[segment]
    points[stops - 1] = segments[:, 1]  # Rounding must not part the ends that meet in a corner.
    return [points[start:stop] for start, stop in zip(starts, stops, strict=True)]
