"""Two measures for line segments, which are (n, 2) arrays of complex ends. Both count length.

cover: Points along the segments are paired off, if they are close and of one direction.
whole: Segments are paired off, if they are close, of one direction, and half their union is shared.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree

import fem_strips

CLOSE, POINT_TURN, SEGMENT_TURN = 2.0, np.sin(np.radians(10)), np.sin(np.radians(5))


def tallies(found, true):
    """(2, 4): for cover and for whole, what `recall_precision_f` takes."""
    found, true = (ends[np.abs(ends[:, 1] - ends[:, 0]) >= 1] for ends in (found, true))
    return np.array([_cover(found, true), _whole(found, true)])


def tallies_on_york(detect, path):
    """Return the `tallies` of the segments that `detect` finds in a picture of York Urban."""
    true = np.loadtxt(path.with_suffix(".txt"), usecols=range(4), ndmin=2).reshape(-1, 2, 2)
    return tallies(detect(fem_strips.read_image(path)) @ [1, 1j], true @ [1, 1j])


def _cover(found, true):
    (tree, heading), (true_tree, true_heading) = _sampled(found), _sampled(true)
    pairs = tree.sparse_distance_matrix(true_tree, CLOSE, output_type="ndarray")
    pairs = pairs[np.abs((heading[pairs["i"]] / true_heading[pairs["j"]]).imag) <= POINT_TURN]
    graph = csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), (tree.n, true_tree.n))
    paired = np.count_nonzero(maximum_bipartite_matching(graph) >= 0)
    return paired, true_tree.n, paired, tree.n


def _sampled(segments):
    """A tree of points a pixel apart, and their directions."""
    run = segments[:, 1] - segments[:, 0]
    counts = np.abs(run).round().astype(int)
    shares = np.concatenate([[], *((np.arange(count) + 0.5) / count for count in counts)])
    z = segments[:, 0].repeat(counts) + shares * run.repeat(counts)
    return KDTree(np.column_stack([z.real, z.imag])), (run / np.abs(run)).repeat(counts)


def _whole(found, true):
    length, true_length = (np.abs(ends[:, 1] - ends[:, 0]) for ends in (found, true))
    # Each found segment as each true one sees it, which runs along the real axis from 0.
    start, end = (found.T[:, :, None] - true[:, 0]) * true_length / (true[:, 1] - true[:, 0])
    bounds = np.sort([start.real, end.real], axis=0)
    first, last = bounds.clip(0, true_length)
    union = np.maximum(bounds[1], true_length) - np.minimum(bounds[0], 0)
    heading = (end - start) / length[:, None]
    aside = (((first + last) / 2 - start) / heading).imag
    fits = (2 * (last - first) >= union) & (np.abs(heading.imag) <= SEGMENT_TURN)
    shared = (last - first) * (fits & (np.abs(aside) <= CLOSE))
    i, j = linear_sum_assignment(shared, maximize=True)
    is_pair = shared[i, j] > 0
    return true_length[j[is_pair]].sum(), true_length.sum(), length[i[is_pair]].sum(), length.sum()
