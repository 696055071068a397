"""The places where the borders of an `InitialSegmentation` cross the edges between its nodes."""

import numpy as np

from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.runtime.mpi.collectives import allreduce

# A border stays this fraction of an edge away from both of its nodes.
MIN_EDGE_FRACTION = 0.02
# If the margins put the border beyond an end of more than this fraction of its edges, they are
# ignored altogether.
MAX_UNPLACED_FRACTION = 0.1


def place_borders(field: NodalField, initial: InitialSegmentation) -> tuple[Labelling, bool]:
    """Find where the borders cross the edges, by interpolating the nodes' margins. Collective.

    An edge joins two neighbouring nodes. A node's margin is the greater the more clearly it lies on
    its own side, and would be 0 on the border.

    Returns:
        The labelling, and whether the margins failed so often that all crossings were left halfway.
    """
    graph = field.graph
    edges = graph.edges_between(initial.labels)
    has_data = graph.present[edges.T].all(axis=0)
    margins = np.zeros(edges.shape) if initial.margins is None else initial.margins(edges)
    margins = margins.clip(0)
    first, second = margins.T

    is_counted = has_data & graph.are_owned(edges)
    # A margin that was clipped to 0 would put the border at its node, or beyond it.
    is_unplaced = is_counted & (first * second == 0)
    own_counts = np.array([is_counted.sum(), is_unplaced.sum()])
    edge_count, unplaced_count = allreduce(graph.comm, own_counts)
    has_stairs = bool(unplaced_count > MAX_UNPLACED_FRACTION * edge_count)

    fractions = np.full(len(edges), 0.5)
    if not has_stairs:
        np.divide(first, first + second, out=fractions, where=has_data & (first + second > 0))
        fractions = fractions.clip(MIN_EDGE_FRACTION, 1 - MIN_EDGE_FRACTION)

    # A node's distance from the borders is that to its nearest crossing, as a fraction of the edge.
    distances = np.ones(field.node_count, np.float32)
    to_crossings = np.concatenate([fractions, 1 - fractions], dtype=np.float32)
    np.minimum.at(distances, edges.T.ravel(), to_crossings)
    graph.reduce_copies(distances, np.minimum)
    return Labelling(graph, initial.labels, edges, fractions, distances), has_stairs
