"""Two measures for line segments, which are (n, 2) arrays of complex ends. Both count length.

The first, by cover, matches points along the segments that are close and of one direction. The
second matches whole segments that are close, are of one direction, and share half of their union.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree

import fem_strips

# Points and segments are close within so many pixels.
MAX_DISTANCE = 2.0
# The greatest sine between the directions of two points that are matched.
MAX_POINT_SINE = np.sin(np.radians(10))
# The same for two whole segments.
MAX_SEGMENT_SINE = np.sin(np.radians(5))


def tallies(found, true):
    """Return the (2, 4) counts that `recall_precision_f` takes, by cover and by whole segments."""
    found = found[_lengths(found) >= 1]
    true = true[_lengths(true) >= 1]
    return np.array([_tally_by_cover(found, true), _tally_of_whole_segments(found, true)])


def tallies_on_york(detect, path):
    """Return the `tallies` of the segments that `detect` finds in a picture of York Urban."""
    true = np.loadtxt(path.with_suffix(".txt"), usecols=range(4), ndmin=2).reshape(-1, 2, 2)
    found = detect(fem_strips.read_image(path))
    return tallies(found @ [1, 1j], true @ [1, 1j])


def _lengths(segments):
    return np.abs(segments[:, 1] - segments[:, 0])


def _tally_by_cover(found, true):
    found_points, found_directions = _points_along(found)
    true_points, true_directions = _points_along(true)
    close = found_points.sparse_distance_matrix(true_points, MAX_DISTANCE, output_type="ndarray")
    sines = (found_directions[close["i"]] / true_directions[close["j"]]).imag
    pairs = close[np.abs(sines) <= MAX_POINT_SINE]
    shape = found_points.n, true_points.n
    graph = csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), shape)
    matched_count = np.count_nonzero(maximum_bipartite_matching(graph) >= 0)
    return matched_count, true_points.n, matched_count, found_points.n


def _points_along(segments):
    """Return a tree of points about a pixel apart, and their directions as complex units."""
    chords = segments[:, 1] - segments[:, 0]
    counts = np.abs(chords).round().astype(int)
    segment = np.arange(len(segments)).repeat(counts)
    first_point = counts.cumsum() - counts
    fractions = (np.arange(len(segment)) - first_point[segment] + 0.5) / counts[segment]
    points = segments[segment, 0] + fractions * chords[segment]
    directions = chords / np.abs(chords)
    return KDTree(np.column_stack([points.real, points.imag])), directions[segment]


def _tally_of_whole_segments(found, true):
    shared = _shared_lengths(found, true)
    i, j = linear_sum_assignment(shared, maximize=True)
    is_pair = shared[i, j] > 0
    matched_true = _lengths(true[j[is_pair]]).sum()
    matched_found = _lengths(found[i[is_pair]]).sum()
    return matched_true, _lengths(true).sum(), matched_found, _lengths(found).sum()


def _shared_lengths(found, true):
    """Return the (found, true) lengths that two segments share, or 0 if they may not be matched."""
    # Each pair is turned and shifted, until the true segment runs along the real axis from 0.
    true_length = _lengths(true)
    rotation = true_length / (true[:, 1] - true[:, 0])
    start = (found[:, :1] - true[:, 0]) * rotation
    end = (found[:, 1:] - true[:, 0]) * rotation
    direction = (end - start) / _lengths(found)[:, None]

    low = np.minimum(start.real, end.real)
    high = np.maximum(start.real, end.real)
    shared_low = low.clip(0, true_length)
    shared_high = high.clip(0, true_length)
    shared = shared_high - shared_low
    union = np.maximum(high, true_length) - np.minimum(low, 0)

    shared_middle = (shared_low + shared_high) / 2
    distance = np.abs(((shared_middle - start) / direction).imag)  # From the found segment's line.
    is_parallel = np.abs(direction.imag) <= MAX_SEGMENT_SINE
    may_match = (2 * shared >= union) & is_parallel & (distance <= MAX_DISTANCE)
    return np.where(may_match, shared, 0)
