"""A quick one-to-one matching of edge pixels, for tuning and for the phantoms."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree


def tally(edges, drawings, radius):
    """True pixels found, true pixels, marked pixels confirmed, marked pixels."""
    marked = KDTree(np.argwhere(edges))
    confirmed, found = np.zeros(marked.n, bool), 0
    for drawing in drawings:
        true = KDTree(np.argwhere(drawing))
        pairs = true.sparse_distance_matrix(marked, radius, output_type="ndarray")
        graph = csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), (true.n, marked.n))
        partners = maximum_bipartite_matching(graph, perm_type="column")
        confirmed[partners[partners >= 0]] = True
        found += (partners >= 0).sum()
    return np.array([found, np.sum(drawings), confirmed.sum(), marked.n])


def recall_precision_f(counts):
    """From tallies along the last axis."""
    found, true, confirmed, marked = np.moveaxis(np.asarray(counts, float), -1, 0)
    recall, precision = found / true, confirmed / np.maximum(marked, 1)
    return recall, precision, 2 * recall * precision / np.maximum(recall + precision, 1e-12)
