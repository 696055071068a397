"""Scores of edges and regions against the truth, for tuning and for the phantoms.

Edge pixels are matched one to one, as in BSDS500's benchmark. But any largest matching will do,
whatever its distances, which makes this much quicker.
"""

import numba
import numpy as np
from skimage.metrics import contingency_table

UNMATCHED = -1


def tally(edges, drawings, radius):
    """Match a map of edges with each of some true maps, within a radius in pixels.

    Returns:
        The numbers of the true pixels that were found and of all true pixels, summed over the
        `drawings`. Then those of the marked pixels that some drawing confirms, and of all marked.
    """
    margin = int(radius)
    marked = np.pad(edges, margin)
    dy, dx = np.mgrid[-margin : margin + 1, -margin : margin + 1].reshape(2, -1)
    squares = dx**2 + dy**2
    nearest_first = np.argsort(squares, kind="stable")[: np.count_nonzero(squares <= radius**2)]
    steps = (dy * marked.shape[1] + dx)[nearest_first]

    is_matched = []
    for drawing in drawings:
        true_pixels = np.flatnonzero(np.pad(drawing, margin))
        is_matched.append(_largest_matching(marked.ravel(), true_pixels, steps) != UNMATCHED)
    confirmed_count = np.any(is_matched, axis=0).sum()
    return np.array([np.sum(is_matched), np.sum(drawings), confirmed_count, marked.sum()])


@numba.njit(cache=True)
def _largest_matching(marked, true_pixels, steps):
    """Match pixels greedily, and then by the augmenting paths of Kuhn's algorithm.

    Args:
        marked: The flattened map of edges.
        true_pixels: The indices of the true pixels in that map.
        steps: The differences between the indices of two pixels that may be matched.

    Returns:
        For each pixel of the map, its partner's position in `true_pixels`, or `UNMATCHED`.
    """
    partner = np.full(len(marked), UNMATCHED, np.int32)
    is_free = np.ones(len(true_pixels), np.bool_)
    for step in steps:
        for k in range(len(true_pixels)):
            pixel = true_pixels[k] + step
            if is_free[k] and marked[pixel] and partner[pixel] == UNMATCHED:
                partner[pixel] = k
                is_free[k] = False

    # The stack of a depth-first search: the true pixels on its path, and the steps tried from each.
    path = np.empty(len(true_pixels) + 1, np.int64)
    tried = np.empty(len(true_pixels) + 1, np.int64)
    has_grown = True
    while has_grown:
        has_grown = False
        unvisited = marked.copy()
        for root in np.flatnonzero(is_free):
            path[0] = root
            if _augment(true_pixels, steps, partner, unvisited, path, tried):
                is_free[root] = False
                has_grown = True
    return partner


@numba.njit(cache=True)
def _augment(true_pixels, steps, partner, unvisited, path, tried):
    """Search from `path[0]` for a marked pixel without a partner, and tell whether there is one.

    If so, each true pixel on the path takes the marked pixel through which the search has left it.
    """
    depth = 0
    tried[0] = 0
    while depth >= 0:
        if tried[depth] == len(steps):
            depth -= 1
            continue
        pixel = true_pixels[path[depth]] + steps[tried[depth]]
        tried[depth] += 1
        if not unvisited[pixel]:
            continue
        unvisited[pixel] = False
        if partner[pixel] == UNMATCHED:
            for k in range(depth + 1):
                partner[true_pixels[path[k]] + steps[tried[k] - 1]] = path[k]
            return True
        depth += 1
        path[depth] = partner[pixel]
        tried[depth] = 0
    return False


def recall_precision_f(counts):
    """Return recall, precision and F-measure, from counts whose last axis is that of a `tally`."""
    found, true, confirmed, marked = np.moveaxis(np.asarray(counts, float), -1, 0)
    recall = found / true
    precision = confirmed / np.maximum(marked, 1)
    return recall, precision, harmonic_mean(recall, precision)


def harmonic_mean(recall, precision):
    """Return the F-measure, which is 0 if both of its arguments are."""
    return 2 * recall * precision / np.maximum(recall + precision, 1e-12)


def f_measure(maps, truths, radius):
    """Return the F-measure of some maps of edges, each of which has one true map."""
    pairs = zip(maps, truths, strict=True)
    _, _, f = recall_precision_f(sum(tally(edges, [truth], radius) for edges, truth in pairs))
    return f


def covering(found, truth):
    """Return the mean, by area, of each true region's best intersection over union."""
    intersections = contingency_table(truth.astype(np.int64), found.astype(np.int64)).toarray()
    true_sizes = intersections.sum(axis=1)
    unions = true_sizes[:, None] + intersections.sum(axis=0) - intersections
    best_ious = (intersections / np.maximum(unions, 1)).max(axis=1)
    return float(np.average(best_ious, weights=true_sizes))
