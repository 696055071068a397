"""Marching cubes, squares, tetrahedra and triangles, for any number of labels at a graph's nodes.

Each cell gets a code from the labels at its corners, which `patterns` turns into elements. A table
of all codes would be too large, so each chunk of cells gets a table of those that occur in it.
Compiled loops then copy the elements from the table into the cells.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import Shape
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.labelling.patterns import (
    BITS_PER_CORNER,
    BOUNDARY_SHIFT,
    CROSSED_SHIFT,
    NO_FACE,
    OUTSIDE,
    SECOND_WINS_SHIFT,
    Pattern,
)
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel

# So many patterns are kept for later chunks and calls, since Python is slow to make them.
CACHED_PATTERNS = 1 << 15


class AddedPoints(NamedTuple):
    """The points within cells and faces, each of which is a weighted mean of some crossings."""

    term_counts: Ints  # For each point, how many of the terms, one after another, belong to it.
    term_edges: Ints  # For each term, the number of the crossed edge.
    term_weights: Floats
    face_nodes: Ints  # For each point, the nodes of its face, or −1s if it lies within a cell.


class MarchedCells(NamedTuple):
    """The elements of the borders within some cells.

    Attributes:
        elements: The (n, d) vertices. The crossing on an edge has the number of that edge, and the
            `added` points have the numbers after the last edge. Node k, which is a vertex only on
            the outer boundary, is written as −1 − k.
        sides: The (n, 2) labels behind each element and ahead of it, the lesser first.
        is_strip_site: Marks all elements in the plane, and in space the first one of each cell.
        added: The points that the patterns have added.
    """

    elements: Ints
    sides: Ints
    is_strip_site: Bools
    added: AddedPoints


class _CrossedEdges(NamedTuple):
    """The edges that borders cross, with a linked list of those that start at each node."""

    edges: Ints
    first_at_node: Ints  # For each node, one edge that starts there, or −1.
    next_at_node: Ints  # For each edge, another one with the same start, or −1.
    has_cracks: bool  # Whether any of the edges lies within one region.


class _PatternArrays(NamedTuple):
    """One `Pattern`, or several end to end, in a form that kernels can read."""

    elements: Ints  # A row has the vertices, and then the corners behind and ahead.
    weights: Floats  # For each added point, the weight of the crossing on each edge of the cell.
    faces: Ints  # For each added point, its face or `NO_FACE`.


class _PatternTable(NamedTuple):
    """The patterns that occur in a chunk of cells."""

    rows: _PatternArrays
    element_starts: Ints  # Where each pattern's elements begin, and then their total.
    added_starts: Ints  # Where each pattern's added points begin, and then their total.


class _CopiedPatterns(NamedTuple):
    """The elements of `MarchedCells`, and where each added point comes from."""

    elements: Ints
    sides: Ints
    is_strip_site: Bools
    added_cells: Ints
    added_rows: Ints  # In the table.


def march_cells(graph: NodeGraph, labels: Ints, edges: Ints, distances: Floats) -> MarchedCells:
    """Find the elements of the borders in all of this rank's cells, and on the outer boundary.

    Args:
        graph: A graph that reaches the outer boundary.
        labels: The region of each node.
        edges: The edges that a border crosses.
        distances: The distance of each node from the nearest border, as `Labelling` explains.
    """
    has_cracks = bool((labels[edges[:, 0]] == labels[edges[:, 1]]).any())
    first_at_node, next_at_node = _list_edges_by_start(edges, len(labels))
    crossed = _CrossedEdges(edges, first_at_node, next_at_node, has_cracks)
    starts_crossed_edge = np.zeros(len(labels), bool)
    starts_crossed_edge[edges[:, 0]] = True

    chunks = []
    first_added = len(edges)
    for corners, facet_masks in graph.cells_at(starts_crossed_edge):
        chunk = _march_chunk(graph, corners, facet_masks, labels, distances, crossed, first_added)
        chunks.append(chunk)
        first_added += len(chunk.added.term_counts)

    return MarchedCells(
        elements=np.concatenate([chunk.elements for chunk in chunks]),
        sides=np.concatenate([chunk.sides for chunk in chunks]),
        is_strip_site=np.concatenate([chunk.is_strip_site for chunk in chunks]),
        added=AddedPoints(
            term_counts=np.concatenate([chunk.added.term_counts for chunk in chunks]),
            term_edges=np.concatenate([chunk.added.term_edges for chunk in chunks]),
            term_weights=np.concatenate([chunk.added.term_weights for chunk in chunks]),
            face_nodes=np.concatenate([chunk.added.face_nodes for chunk in chunks]),
        ),
    )


def _march_chunk(
    graph: NodeGraph,
    corners: Ints,
    facet_masks: Ints,
    labels: Ints,
    distances: Floats,
    crossed: _CrossedEdges,
    first_added: int,
) -> MarchedCells:
    """Find the elements of the borders in some cells, as marching cubes does.

    The labels at a cell's corners give it a code, and the code gives a pattern of elements. A
    pattern may add points within the cell or its faces, where several borders meet.

    Args:
        graph: A graph that reaches the outer boundary.
        corners: The nodes at the corners of each cell.
        facet_masks: For each cell, a bit for each of its facets that lies on the outer boundary.
        labels: The region of each node.
        distances: The distance of each node from the nearest border, which decides at a saddle.
        crossed: The edges that a border crosses.
        first_added: The number that the first added point gets.
    """
    cell_edges = np.array(graph.shape.edges)
    cell_faces = np.array(graph.shape.faces)
    codes, edge_numbers = _cell_codes(
        corners, facet_masks, cell_edges, cell_faces, labels, distances, crossed
    )
    with_borders = np.flatnonzero(codes)
    corners = corners.take(with_borders, axis=0)
    edge_numbers = edge_numbers.take(with_borders, axis=0)

    distinct_codes, pattern_of_cell = np.unique(codes[with_borders], return_inverse=True)
    table = _pattern_table(graph.shape, distinct_codes)
    is_mirrored = graph.are_mirrored(corners)
    copied = _copy_patterns(
        table, pattern_of_cell, corners, edge_numbers, is_mirrored, labels, first_added
    )

    # Express each added point by the edges and the nodes of its cell.
    weights = table.rows.weights[copied.added_rows]
    faces = table.rows.faces[copied.added_rows]
    is_term = weights > 0
    face_nodes = np.take_along_axis(corners[copied.added_cells], cell_faces[faces], axis=1)
    face_nodes[faces == NO_FACE] = -1
    added = AddedPoints(
        term_counts=is_term.sum(axis=1),
        term_edges=edge_numbers[copied.added_cells][is_term],
        term_weights=weights[is_term],
        face_nodes=face_nodes,
    )
    return MarchedCells(copied.elements, copied.sides, copied.is_strip_site, added)


def _pattern_table(shape: Shape, codes: Ints) -> _PatternTable:
    """Put the patterns with these codes end to end."""
    # The code 0 has an empty pattern. It makes the starts begin with 0, and gives the arrays their
    # shapes if there are no codes.
    patterns = [_pattern_arrays(shape, code) for code in [0, *codes.tolist()]]
    rows = _PatternArrays(
        elements=np.concatenate([pattern.elements for pattern in patterns]),
        weights=np.concatenate([pattern.weights for pattern in patterns]),
        faces=np.concatenate([pattern.faces for pattern in patterns]),
    )
    element_starts = np.cumsum([len(pattern.elements) for pattern in patterns])
    added_starts = np.cumsum([len(pattern.weights) for pattern in patterns])
    return _PatternTable(rows, element_starts, added_starts)


@lru_cache(CACHED_PATTERNS)
def _pattern_arrays(shape: Shape, code: int) -> _PatternArrays:
    """Make the pattern with this code, as arrays."""
    pattern = Pattern(shape, code)
    elements = np.array(pattern.elements, np.int32).reshape(-1, shape.dimension + 2)
    weights = np.zeros((len(pattern.added), len(shape.edges)))
    for row, weight_of_edge in enumerate(pattern.added):
        for edge, weight in weight_of_edge.items():
            weights[row, edge] = weight
    return _PatternArrays(elements, weights, np.array(pattern.added_faces, np.int32))


@kernel
def _list_edges_by_start(edges: Ints, node_count: int) -> tuple[Ints, Ints]:
    """Return `first_at_node` and `next_at_node`, the linked lists of `_CrossedEdges`."""
    first_at_node = np.full(node_count, -1, np.int32)
    next_at_node = np.empty(len(edges), np.int32)
    for edge in range(len(edges)):
        start = edges[edge, 0]
        next_at_node[edge] = first_at_node[start]
        first_at_node[start] = edge
    return first_at_node, next_at_node


@kernel
def _cell_codes(
    corners: Ints,
    facet_masks: Ints,
    cell_edges: Ints,
    cell_faces: Ints,
    labels: Ints,
    distances: Floats,
    crossed: _CrossedEdges,
) -> tuple[Ints, Ints]:
    """Compute the code of each cell's pattern, whose bits `patterns` explains.

    Returns:
        The codes, and for each edge of each cell its number among the crossed edges, or −1. Those
        numbers may be left unset for a cell whose code is 0, which has no borders.
    """
    edges, first_at_node, next_at_node, has_cracks = crossed
    quadrilateral_count = len(cell_faces) if cell_faces.shape[1] == 4 else 0
    codes = np.zeros(len(corners), np.int64)
    edge_numbers = np.empty((len(corners), len(cell_edges)), np.int32)
    label_at = np.empty(corners.shape[1], np.int32)
    for cell in range(len(corners)):
        code = np.int64(facet_masks[cell]) << BOUNDARY_SHIFT

        # Each corner names the first corner that has its label.
        for corner in range(len(label_at)):
            label_at[corner] = labels[corners[cell, corner]]
            first = 0
            while label_at[first] != label_at[corner]:
                first += 1
            code |= first << (BITS_PER_CORNER * corner)
        if code == 0 and not has_cracks:
            continue

        # Look each edge up in the list at its lesser node.
        for k in range(len(cell_edges)):
            a = corners[cell, cell_edges[k, 0]]
            b = corners[cell, cell_edges[k, 1]]
            may_be_crossed = has_cracks or labels[a] != labels[b]
            edge = first_at_node[min(a, b)] if may_be_crossed else -1
            while edge >= 0 and edges[edge, 1] != max(a, b):
                edge = next_at_node[edge]
            edge_numbers[cell, k] = edge
            code |= np.int64(edge >= 0) << (CROSSED_SHIFT + k)

        # If two regions lie crosswise on a face pqrs, the saddle of the bilinear interpolant lies
        # in the one with the greater product of distances. The lesser label wins a tie.
        for face in range(quadrilateral_count):
            p = cell_faces[face, 0]
            q = cell_faces[face, 1]
            r = cell_faces[face, 2]
            s = cell_faces[face, 3]
            are_diagonals_uniform = label_at[p] == label_at[r] and label_at[q] == label_at[s]
            if are_diagonals_uniform and label_at[p] != label_at[q]:
                first_product = distances[corners[cell, p]] * distances[corners[cell, r]]
                second_product = distances[corners[cell, q]] * distances[corners[cell, s]]
                wins_tie = second_product == first_product and label_at[q] < label_at[p]
                second_wins = second_product > first_product or wins_tie
                code |= np.int64(second_wins) << (SECOND_WINS_SHIFT + face)
        codes[cell] = code
    return codes, edge_numbers


@kernel
def _copy_patterns(
    table: _PatternTable,
    pattern_of_cell: Ints,
    corners: Ints,
    edge_numbers: Ints,
    is_mirrored: Bools,
    labels: Ints,
    first_added: int,
) -> _CopiedPatterns:
    """Copy each cell's pattern from the table, with the cell's own vertices and labels."""
    element_rows = table.rows.elements
    element_starts = table.element_starts
    added_starts = table.added_starts
    dimension = element_rows.shape[1] - 2
    # In a pattern, the vertices on the edges are followed by the corners and the added ones.
    first_corner_vertex = edge_numbers.shape[1]
    first_added_vertex = first_corner_vertex + corners.shape[1]

    max_elements = 0
    added_count = 0
    for pattern in pattern_of_cell:
        max_elements += element_starts[pattern + 1] - element_starts[pattern]
        added_count += added_starts[pattern + 1] - added_starts[pattern]
    elements = np.empty((max_elements, dimension), np.int32)
    sides = np.empty((max_elements, 2), np.int32)
    is_strip_site = np.zeros(max_elements, np.bool_)
    added_cells = np.empty(added_count, np.int32)
    added_rows = np.empty(added_count, np.int32)

    n = 0  # The next element.
    next_added = 0
    for cell, pattern in enumerate(pattern_of_cell):
        for row in range(element_starts[pattern], element_starts[pattern + 1]):
            for k in range(dimension):
                vertex = element_rows[row, k]
                if vertex < first_corner_vertex:
                    elements[n, k] = edge_numbers[cell, vertex]
                elif vertex < first_added_vertex:
                    elements[n, k] = -1 - corners[cell, vertex - first_corner_vertex]
                else:
                    elements[n, k] = first_added + next_added + vertex - first_added_vertex

            corner_behind = element_rows[row, dimension]
            corner_ahead = element_rows[row, dimension + 1]
            behind = 0 if corner_behind == OUTSIDE else labels[corners[cell, corner_behind]]
            ahead = 0 if corner_ahead == OUTSIDE else labels[corners[cell, corner_ahead]]
            # Turn the element so that the lesser label is behind. A mirrored cell turns it too.
            if (behind > ahead) != is_mirrored[cell]:
                elements[n, 0], elements[n, 1] = elements[n, 1], elements[n, 0]
            sides[n, 0] = min(behind, ahead)
            sides[n, 1] = max(behind, ahead)
            is_strip_site[n] = dimension == 2 or row == element_starts[pattern]
            # An element between missing data and the outside is overwritten by the next.
            n += max(behind, ahead) > 0

        for row in range(added_starts[pattern], added_starts[pattern + 1]):
            added_cells[next_added] = cell
            added_rows[next_added] = row
            next_added += 1
    return _CopiedPatterns(elements[:n], sides[:n], is_strip_site[:n], added_cells, added_rows)
