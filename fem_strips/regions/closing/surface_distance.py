"""Where the nodes and edges of a graph lie relative to the surface elements of a search.

A surface element, or surfel, is a small disc with a centre and a normal. Its size is that of the
cells round it, and distances are counted in those cells.
"""

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.strips import TINY, positions
from fem_strips.regions.graphs.node_graph import NodeGraph, in_chunks
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

# A node within so many cells of a surfel's centre is near it. Both ends of a cut edge are.
NEAR_DISTANCE = 2.6
# A surfel cuts the edges that pass through its plane within so many cells of its centre.
# Neighbouring surfels are up to a cell's diagonal apart, and their discs must overlap.
SURFEL_RADIUS = 1.25
# Two surfels lie on one smooth surface if the cosine between their normals is at least this.
# It is that of 60°, the turn between two faces of grains that meet in threes.
MIN_SMOOTH_COSINE = 0.5
# A border keeps this fraction of an edge's length clear of both its ends.
END_CLEARANCE = 0.01


class SurfaceDistance:
    """The distance from each of this rank's nodes to the surfels. Nothing here communicates.

    Attributes:
        graph: The nodes and edges.
        reach: The greatest distance that matters, in cells.
        distance: For each node, the distance in cells to the nearest surfel's centre, up to
            `reach`. Beyond `NEAR_DISTANCE` it is rough in a grid, and simply `reach` in a mesh.
        nearest: For each node, the nearest surfel, or −1 if none is near.
        centre: The (surfels, 3) centres.
        normal: The (surfels, 3) unit normals.
        size: The size of the cells at each surfel.
    """

    def __init__(self, graph: NodeGraph, surfels: Array, reach: float) -> None:
        """Measure the distances, given all `surfels` that lie within `reach` of the nodes."""
        self.graph = graph
        self.reach = reach
        self.centre = positions(surfels)
        self.normal = surfels["normal"]
        self.size = surfels["size"]
        self.nearest = np.full(len(graph.present), -1, np.int32)
        self.distance = np.full(len(graph.present), reach, np.float32)
        if len(surfels) == 0:
            return

        may_be_near = graph.present
        rough = graph.rough_distances(self.centre, reach + 1)
        if rough is not None:
            may_be_near = rough < NEAR_DISTANCE + 1
            self.distance = rough.clip(NEAR_DISTANCE, reach, out=rough)
        self._find_nearest(np.flatnonzero(may_be_near))

    def are_cut(self, edges: Ints) -> Bools:
        """Mark those of the (n, 2) edges that pass through a surface."""
        first, second = self.distance[edges.T]
        has_close_end = np.minimum(first, second) < 2 * SURFEL_RADIUS
        near = np.flatnonzero(has_close_end & (np.maximum(first, second) < NEAR_DISTANCE))
        surfels = self.nearest[edges[near].T]
        ends = self.graph.points(edges[near].T)
        pierces_first, is_ahead_of_first = self._pierce(ends, surfels[0])
        pierces_second, is_ahead_of_second = self._pierce(ends, surfels[1])

        # On a smooth surface each node is on the side that its own surfel says, or gaps would open.
        cosine = np.einsum("nk,nk->n", self.normal[surfels[0]], self.normal[surfels[1]])
        is_crease = np.abs(cosine) < MIN_SMOOTH_COSINE
        are_on_opposite_sides = (is_ahead_of_first[0] != is_ahead_of_second[1]) == (cosine > 0)

        is_cut = np.zeros(len(edges), bool)
        is_cut[near] = (pierces_first | pierces_second) & (is_crease | are_on_opposite_sides)
        return is_cut

    def crossing_fractions(self, edges: Ints) -> Floats:
        """Return how far along each edge a border crosses it. Away from surfels that is halfway."""
        if len(self.centre) == 0:
            return np.full(len(edges), 0.5)
        surfels = self.nearest[edges.T]
        offsets = self.graph.points(edges.T) - self.centre[surfels]
        first, second = np.abs(np.einsum("enk,enk->en", offsets, self.normal[surfels]))
        has_close_end = self.distance[edges].min(axis=1) < 2 * SURFEL_RADIUS
        is_at_surface = has_close_end & (surfels >= 0).all(axis=0)
        fractions: Floats = np.where(is_at_surface, first / (first + second + TINY), 0.5)
        return fractions.clip(END_CLEARANCE, 1 - END_CLEARANCE)

    def plane_distances(self) -> Floats:
        """Return `distance`, but measured to the plane of the surfel for each node near one."""
        near = np.flatnonzero(self.nearest >= 0)
        surfel = self.nearest[near]
        offsets = self.graph.points(near) - self.centre[surfel]
        heights = np.einsum("nk,nk->n", offsets, self.normal[surfel])
        distance = self.distance.copy()
        distance[near] = np.abs(heights) / self.size[surfel]
        return distance

    def _find_nearest(self, candidates: Ints) -> None:
        """Set `nearest` and the exact `distance` for the candidate nodes that are near a surfel."""
        tree = KDTree(self.centre)
        bound = NEAR_DISTANCE * self.size.max()
        for nodes in in_chunks(candidates):
            distance, surfel = tree.query(self.graph.points(nodes), distance_upper_bound=bound)
            distance /= self.size.take(surfel, mode="clip")
            is_near = distance < NEAR_DISTANCE
            self.nearest[nodes[is_near]] = surfel[is_near]
            self.distance[nodes[is_near]] = distance[is_near]

    def _pierce(self, ends: Floats, surfel: Ints) -> tuple[Bools, Bools]:
        """Test segments with these (2, n, 3) `ends` against one surfel each.

        Returns:
            Whether each segment passes through its surfel's disc, and whether each of the (2, n)
            ends lies on the side to which the normal points.
        """
        offsets = ends - self.centre[surfel]
        heights = np.einsum("enk,nk->en", offsets, self.normal[surfel])
        first, second = heights
        fraction = first / np.where(first == second, 1, first - second)
        in_plane = offsets[0] + fraction[:, None] * (offsets[1] - offsets[0])
        radius = SURFEL_RADIUS * self.size[surfel]
        is_in_disc = np.einsum("nk,nk->n", in_plane, in_plane) < radius**2
        is_ahead = heights > 0
        return (is_ahead[0] != is_ahead[1]) & is_in_disc, is_ahead
