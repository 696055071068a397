"""The elements that `marching` finds cell by cell, stitched into the borders of a rank.

The elements depend only on the labels, and their points only on where the edges are crossed. So a
caller can move the crossings many times and march only once. Nothing here communicates.
"""

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.labelling.marching import AddedPoints, march_cells
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.compiling.kernels import kernel

# Ranks know a shared point by the least ids of its face's, its edge's or its own nodes. So many
# tell any two apart, if the last one is repeated where there are fewer.
KEY_LENGTH = 3


class Stitching:
    """The elements of the borders between labelled nodes, whose points are still to be placed.

    There are three kinds of point, which are numbered in this order: the crossings on the edges,
    the points that the patterns add within cells and faces, and the nodes on the outer boundary.

    Args:
        graph: The graph.
        labels: The region of each node.
        edges: The edges that a border crosses.
        distances: The distance of each node from the nearest border, as `Labelling` explains.
    """

    def __init__(self, graph: NodeGraph, labels: Ints, edges: Ints, distances: Floats) -> None:
        graph, source_nodes, edges, self._source_edges = graph.extended_to_boundary(edges)
        self._comm = graph.comm
        self._edge_starts = graph.points(edges[:, 0])
        self._edge_vectors = graph.points(edges[:, 1])
        self._edge_vectors -= self._edge_starts

        marched = march_cells(graph, labels[source_nodes], edges, distances[source_nodes])
        self._elements = marched.elements
        self._sides = marched.sides
        self._is_strip_site = marched.is_strip_site
        self._added = marched.added

        # Where three or four regions meet on a face, their borders end at a point, its hub. The two
        # cells at the face have each added that point, and the elements must use only one of those.
        face_nodes = marched.added.face_nodes
        on_faces = np.flatnonzero(face_nodes[:, 0] >= 0)
        faces, face_of_hub = distinct_rows(np.sort(face_nodes[on_faces], axis=1))
        hub_of_face = np.empty(len(faces), np.int32)
        hub_of_face[face_of_hub] = on_faces
        stand_ins = np.arange(len(face_nodes), dtype=np.int32)
        stand_ins[on_faces] = hub_of_face[face_of_hub]

        boundary_nodes = _number_vertices(
            self._elements.ravel(), len(edges), stand_ins, len(graph.present)
        )
        self._boundary_points = graph.points(boundary_nodes)

        first_added = len(edges)
        first_on_boundary = first_added + len(face_nodes)
        self._shared, self._keys = _shared_points(
            graph,
            [
                (np.arange(len(edges)), edges),
                (first_added + hub_of_face, faces),
                (first_on_boundary + np.arange(len(boundary_nodes)), boundary_nodes[:, None]),
            ],
        )

    def borders(self, fractions: Floats) -> Borders:
        """Place the points, for crossings at these `fractions` of the way along the edges.

        Some of the points may be unused.
        """
        edge_count, dimension = self._edge_starts.shape
        first_on_boundary = edge_count + len(self._added.term_counts)
        points = np.zeros((first_on_boundary + len(self._boundary_points), dimension))
        fractions = fractions[self._source_edges].astype(float, copy=False)
        _place_points(self._edge_starts, self._edge_vectors, fractions, self._added, points)
        points[first_on_boundary:] = self._boundary_points
        return Borders(
            points=points,
            elements=self._elements,
            sides=self._sides,
            comm=self._comm,
            shared=self._shared,
            keys=self._keys,
            is_strip_site=self._is_strip_site,
        )


def _shared_points(graph: NodeGraph, kinds: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    """Return the points that other ranks may have too, and the keys by which all ranks know them.

    Args:
        graph: The graph.
        kinds: For each kind of point, their numbers and a row for each. The row has the nodes of
            the edge or the face that the point lies on, or the one node at which it lies.
    """
    shared = []
    keys = []
    for numbers, nodes in kinds:
        is_shared = graph.are_shared(nodes)
        shared.append(numbers[is_shared])
        if is_shared.any():
            ids = np.sort(graph.ids[nodes[is_shared]], axis=1)
            keys.append(ids.take(range(KEY_LENGTH), axis=1, mode="clip").astype(np.int64))
        else:  # This spares a grid from making the ids of all its nodes.
            keys.append(np.empty((0, KEY_LENGTH), np.int64))
    return np.concatenate(shared), np.concatenate(keys)


@kernel
def _number_vertices(vertices: Ints, edge_count: int, stand_ins: Ints, node_count: int) -> Ints:
    """Turn the vertices of `MarchedCells.elements` into the numbers of points, in place.

    Args:
        vertices: The vertices of all elements, end to end.
        edge_count: The number of crossed edges.
        stand_ins: For each added point, the added point that is used in its place.
        node_count: The number of the graph's nodes.

    Returns:
        The nodes on the outer boundary, in the order in which they have become points.
    """
    first_on_boundary = edge_count + len(stand_ins)
    boundary_nodes = np.empty(node_count, np.int32)
    place_of_node = np.zeros(node_count, np.int32)  # Among those, from 1. It is 0 until it is met.
    count = 0
    for k, vertex in enumerate(vertices):
        if vertex >= edge_count:
            vertices[k] = edge_count + stand_ins[vertex - edge_count]
        elif vertex < 0:
            node = -1 - vertex
            if place_of_node[node] == 0:
                boundary_nodes[count] = node
                count += 1
                place_of_node[node] = count
            vertices[k] = first_on_boundary + place_of_node[node] - 1
    return boundary_nodes[:count].copy()


@kernel
def _place_points(
    edge_starts: Floats, edge_vectors: Floats, fractions: Floats, added: AddedPoints, points: Floats
) -> None:
    """Fill the first rows of `points` with the crossings, and the next with the `added` points."""
    edge_count = len(edge_starts)
    for edge in range(edge_count):
        for axis in range(points.shape[1]):
            step = fractions[edge] * edge_vectors[edge, axis]
            points[edge, axis] = edge_starts[edge, axis] + step

    # A mean is taken of the offsets from its first term. If all terms have one coordinate in
    # common, as on a flat outer boundary, it then has exactly that coordinate too.
    term_counts, term_edges, term_weights, _ = added
    first_term = 0
    for i, term_count in enumerate(term_counts):
        for axis in range(points.shape[1]):
            base = points[term_edges[first_term], axis]
            offset = 0.0
            for term in range(first_term + 1, first_term + term_count):
                offset += term_weights[term] * (points[term_edges[term], axis] - base)
            points[edge_count + i, axis] = base + offset
        first_term += term_count
