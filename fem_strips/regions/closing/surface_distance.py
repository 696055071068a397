"""Where the nodes of a network lie beside the surfels."""

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.strips import positions
from fem_strips.regions.graphs.node_graph import NodeGraph, parts_of
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

NEAR = 2.6  # In cells. Both ends of a link that is cut lie so near.
RADIUS = 1.25  # A surfel cuts a link that passes within so many cells of its centre.
PARALLEL = 0.5  # Two surfels whose normals have this cosine lie on one smooth surface.
CLEAR = 0.01  # A surface keeps this share of a link clear of its ends.


class SurfaceDistance:
    """Each node's `distance` from the surfels in cells, up to the `reach`.

    A node that lies near also knows its `nearest` surfel, and the others have −1. The surfels are
    all that lie within reach of this rank's nodes.
    """

    def __init__(self, network: NodeGraph, surfels: Array, reach: float) -> None:
        self.network, self.reach, count = network, reach, len(network.present)
        self.centre, self.normal, self.size = positions(surfels), surfels["normal"], surfels["size"]
        self.nearest, self.distance = (
            np.full(count, -1, np.int32),
            np.full(count, reach, np.float32),
        )
        if len(surfels) == 0:
            return
        candidates = network.present
        if (rough := network.rough_distances(self.centre, reach + 1)) is not None:
            candidates, self.distance = rough < NEAR + 1, rough.clip(NEAR, reach, out=rough)
        tree, bound = KDTree(self.centre), NEAR * self.size.max()
        for nodes in parts_of(np.flatnonzero(candidates)):
            distance, surfel = tree.query(network.points(nodes), distance_upper_bound=bound)
            distance /= self.size.take(surfel, mode="clip")
            is_near = distance < NEAR
            self.nearest[nodes[is_near]], self.distance[nodes[is_near]] = (
                surfel[is_near],
                distance[is_near],
            )

    def are_cut(self, links: Ints) -> Bools:
        cut = np.zeros(len(links), bool)
        first, second = self.distance[links.T]
        near = np.flatnonzero(
            (np.minimum(first, second) < 2 * RADIUS) & (np.maximum(first, second) < NEAR)
        )
        surfel, ends = self.nearest[links[near].T], self.network.points(links[near].T)
        own, crosses = [], np.zeros(len(near), bool)
        for k in 0, 1:
            offsets = ends - self.centre[surfel[k]]
            a, b = np.einsum("enk,nk->en", offsets, self.normal[surfel[k]])
            at = offsets[0] + (a / np.where(a == b, 1, a - b))[:, None] * (offsets[1] - offsets[0])
            is_close = np.einsum("nk,nk->n", at, at) < (RADIUS * self.size[surfel[k]]) ** 2
            crosses |= ((a > 0) != (b > 0)) & is_close
            own.append((a, b)[k] > 0)
        # On a smooth surface each node is on the side that its own surfel says, or gaps would open.
        cosine = np.einsum("nk,nk->n", *self.normal[surfel])
        cut[near] = crosses & ((np.abs(cosine) < PARALLEL) | ((own[0] != own[1]) == (cosine > 0)))
        return cut

    def shares(self, links: Ints) -> Floats:
        """How far along each link a border passes. In a gap that is its middle."""
        if len(self.centre) == 0:
            return np.full(len(links), 0.5)
        ends, surfel = self.network.points(links.T), self.nearest[links.T]
        a, b = np.abs(np.einsum("enk,enk->en", ends - self.centre[surfel], self.normal[surfel]))
        is_known = (surfel >= 0).all(axis=0) & (self.distance[links].min(axis=1) < 2 * RADIUS)
        shares: Floats = np.where(is_known, a / (a + b + 1e-300), 0.5).clip(CLEAR, 1 - CLEAR)
        return shares

    def depths(self) -> Floats:
        """How far each node lies from the plane of its surfel, in cells."""
        depth, near = self.distance.copy(), np.flatnonzero(self.nearest >= 0)
        surfel = self.nearest[near]
        offsets = self.network.points(near) - self.centre[surfel]
        depth[near] = (
            np.abs(np.einsum("nk,nk->n", offsets, self.normal[surfel])) / self.size[surfel]
        )
        return depth
