"""A quick one-to-one matching of edge pixels, for tuning and for the phantoms."""

import numba
import numpy as np
from skimage.metrics import contingency_table


def tally(edges, drawings, radius):
    """True pixels found, true pixels, marked pixels confirmed, marked pixels."""
    rim = int(radius)
    marked = np.pad(edges, rim)
    dy, dx = np.mgrid[-rim : rim + 1, -rim : rim + 1].reshape(2, -1)
    nearest_first = np.argsort(dx**2 + dy**2, kind="stable")[: (dx**2 + dy**2 <= radius**2).sum()]
    steps = (dy * marked.shape[1] + dx)[nearest_first]
    taken = [_owners(marked.ravel(), np.flatnonzero(np.pad(d, rim)), steps) >= 0 for d in drawings]
    return np.array([np.sum(taken), np.sum(drawings), np.any(taken, axis=0).sum(), marked.sum()])


@numba.njit(cache=True)
def _owners(marked, true, steps):
    """For each pixel, the true one that it is matched with: greedily, then by Kuhn's searches."""
    owner, is_free = np.full(len(marked), -1, np.int32), np.ones(len(true), np.bool_)
    for step in steps:
        for k in range(len(true)):
            if is_free[k] and marked[true[k] + step] and owner[true[k] + step] < 0:
                owner[true[k] + step], is_free[k] = k, False
    path, tried = np.empty(len(true) + 1, np.int64), np.empty(len(true) + 1, np.int64)
    has_grown = True
    while has_grown:
        has_grown, unvisited = False, marked.copy()
        for root in np.flatnonzero(is_free):
            depth, path[0], tried[0] = 0, root, 0
            while depth >= 0 and is_free[root]:
                if tried[depth] == len(steps):
                    depth -= 1
                    continue
                pixel = true[path[depth]] + steps[tried[depth]]
                tried[depth] += 1
                if unvisited[pixel] and owner[pixel] >= 0:
                    depth += 1
                    path[depth], tried[depth] = owner[pixel], 0
                elif unvisited[pixel]:
                    for k in range(depth + 1):
                        owner[true[path[k]] + steps[tried[k] - 1]] = path[k]
                    is_free[root], has_grown = False, True
                unvisited[pixel] = False
    return owner


def recall_precision_f(counts):
    """From tallies along the last axis."""
    found, true, confirmed, marked = np.moveaxis(np.asarray(counts, float), -1, 0)
    recall, precision = found / true, confirmed / np.maximum(marked, 1)
    return recall, precision, 2 * recall * precision / np.maximum(recall + precision, 1e-12)


def f_measure(maps, truths, radius):
    """Return the F-measure of some maps of edges, each of which has one true map."""
    pairs = zip(maps, truths, strict=True)
    _, _, f = recall_precision_f(sum(tally(edges, [truth], radius) for edges, truth in pairs))
    return f


def covering(found, truth):
    """The mean, over pixels, of the best intersection over union that their true region has."""
    shared = contingency_table(truth.astype(np.int64), found.astype(np.int64)).toarray()
    true, own = shared.sum(axis=1, keepdims=True), shared.sum(axis=0)
    return float(
        true.ravel() @ (shared / np.maximum(true + own - shared, 1)).max(axis=1) / true.sum()
    )
