"""The region of each node of a graph, and the points at which the borders cross its edges.

Levels, partitions and closed surfaces all arrive at this form, from which the borders follow.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.labelling.stitching import Stitching
from fem_strips.runtime.arrays import Floats, Ints

# Votes for a cell's label that differ by less than this fraction are a tie.
VOTE_TOLERANCE = 1e-5


class Labelling(NamedTuple):
    """A rank's labelled nodes, and the crossings of the borders. No method communicates.

    Attributes:
        graph: The graph.
        labels: The region of each node, from 1. A node without data has 0.
        edges: The (n, 2) edges that a border crosses. These are all edges between two labels, and
            those within one region that a crack crosses.
        fractions: For each of those edges, the fraction of the way from its first node to its
            second at which the border lies.
        distances: The distance of each node from the nearest border, in any measure. It matters
            only in cells with several labels. If two regions lie crosswise on a quadrilateral, the
            one whose corners have the greater product of distances is connected across it.
    """

    graph: NodeGraph
    labels: Ints
    edges: Ints
    fractions: Floats
    distances: Floats

    def borders(self) -> Borders:
        """Join the crossings into this rank's part of the borders."""
        stitching = Stitching(self.graph, self.labels, self.edges, self.distances)
        return stitching.borders(self.fractions)

    def cell_labels(self, corners: Ints) -> Ints:
        """Return the region at the midpoint of each of the cells with these corners.

        Each corner votes for its label with its distance from the border, since the midpoint lies
        on the side whose distances add up to more. The least label wins a tie.
        """
        cell_labels: Ints = self.labels.take(corners[:, 0])
        is_mixed = np.zeros(len(corners), bool)
        for nodes in corners.T[1:]:
            is_mixed |= self.labels.take(nodes) != cell_labels
        mixed = np.flatnonzero(is_mixed)

        labels = self.labels[corners[mixed]]
        distances = self.distances[corners[mixed]]
        has_same_label = labels[:, :, None] == labels[:, None]
        votes = np.einsum("nab,nb->na", has_same_label, distances)
        wins = votes >= (1 - VOTE_TOLERANCE) * votes.max(axis=1, keepdims=True)
        cell_labels[mixed] = np.where(wins, labels, labels.max(initial=0)).min(axis=1)
        return cell_labels
