"""The labelling: the region of each node, and where the borders cross the links between nodes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import Shape
from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.labelling import patterns
from fem_strips.regions.labelling.patterns import CROSSED, SECOND_WINS, WALL
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.compiling.kernels import kernel


class Labelling(NamedTuple):
    network: NodeGraph
    labels: Ints  # Of the nodes: from 1, and 0 where data are missing.
    links: Ints  # All between two labels, and those that an open surface crosses.
    shares: Floats  # How far along each of them the border lies, between 0 and 1.
    # How far each node lies from a border, in any measure. If two regions lie crosswise on a face,
    # the deeper one passes between the other's corners.
    depths: Floats

    def borders(self) -> Borders:
        return Stitching(self).borders(self.shares)

    def cell_labels(self, corners: Ints) -> Ints:
        """At the cells' midpoints. The corners on that side of a border lie deeper, together."""
        found, *others = (self.labels.take(column) for column in corners.T)
        mixed = np.flatnonzero(np.any([each != found for each in others], axis=0))
        labels, depths = self.labels[corners[mixed]], self.depths[corners[mixed]]
        votes = np.einsum("nab,nb->na", labels[:, :, None] == labels[:, None], depths)
        wins = votes >= (1 - 1e-5) * votes.max(axis=1, keepdims=True)
        found[mixed] = np.where(wins, labels, labels.max(initial=0)).min(axis=1)
        return np.asarray(found)


class Stitching:
    """The elements of the borders, for any `shares`. Nothing here communicates.

    The points are those on the links, then those that the patterns add, then the nodes on walls.
    """

    def __init__(self, labelling: Labelling) -> None:
        network, stands_for, links, self._source = labelling.network.with_walls(labelling.links)
        self._comm = network.comm
        self._starts, self._ways = network.points(links[:, 0]), network.points(links[:, 1])
        self._ways -= self._starts
        nodal = labelling.labels[stands_for], labelling.depths[stands_for]
        elements, self._sides, self._is_sample, added = _stitched(network, links, *nodal)

        # The two cells at a face have each added its hub.
        on_face = np.flatnonzero(added.faces[:, 0] >= 0)
        faces, which = distinct_rows(np.sort(added.faces[on_face], axis=1))
        kept, number = np.empty(len(faces), np.int32), np.arange(len(added.faces), dtype=np.int32)
        kept[which] = on_face
        number[on_face] = kept[which]
        self._added, first = added, len(links) + len(number)
        nodes = _renumber(elements.ravel(), len(links), number, len(network.present))
        self._elements, self._on_walls = elements, network.points(nodes)

        shared, keys = [], []
        for numbers, rows in (
            (np.arange(len(links)), links),
            (len(links) + kept, faces),
            (first + np.arange(len(nodes)), nodes[:, None]),
        ):
            is_shared = network.are_shared(rows)
            ids = np.sort(network.ids[rows[is_shared]], axis=1) if is_shared.any() else rows[:0]
            shared.append(numbers[is_shared])
            keys.append(ids.take(range(3), axis=1, mode="clip").astype(np.int64))
        self._shared: Ints = np.concatenate(shared)
        self._keys = np.concatenate(keys)

    def borders(self, shares: Floats) -> Borders:
        """Some of their points may be unused."""
        on_links, added = len(self._starts), self._added
        points = np.zeros((on_links + len(added.faces) + len(self._on_walls), self._ways.shape[1]))
        _place(
            self._starts,
            self._ways,
            shares[self._source].astype(float, copy=False),
            *added[:3],
            points,
        )
        points[on_links + len(added.faces) :] = self._on_walls
        return Borders(
            points,
            self._elements,
            self._sides,
            self._comm,
            self._shared,
            self._keys,
            self._is_sample,
        )


class _Added(NamedTuple):
    """Points that are means of those on links. Point k has the next `counts[k]` of the terms."""

    counts: Ints
    links: Ints
    weights: Floats
    faces: Ints  # The nodes of the face that each lies on, or −1.


def _stitched(
    network: NodeGraph, links: Ints, labels: Ints, depths: Floats
) -> tuple[Ints, Ints, Bools, _Added]:
    """The elements, in which node k of a wall is −1 − k; their sides; and the samples."""
    shape, marked = network.shape, np.zeros(len(labels), bool)
    edges, faces, d = np.array(shape.edges), np.array(shape.faces), shape.dimension
    marked[links[:, 0]] = True
    has_cracks = bool((labels[links[:, 0]] == labels[links[:, 1]]).any())
    lists, count = (*_by_first_node(links, len(labels)), has_cracks), len(links)
    no_cells = np.empty((0, shape.corners), np.int32), np.empty(0, np.uint8)
    found: list[tuple[Array, ...]] = []
    for corners, walls in [no_cells, *network.cells_at(marked)]:
        codes, on_edges = _codes(corners, walls, edges, faces, labels, depths, links, *lists)
        used = np.flatnonzero(codes)
        corners, on_edges = corners.take(used, axis=0), on_edges.take(used, axis=0)
        codes, kind = np.unique(codes[used], return_inverse=True)
        tables = [_table(shape, code) for code in [0, *codes.tolist()]]
        elements, weights, face = (np.concatenate(each) for each in zip(*tables, strict=True))
        element_starts, added_starts = np.cumsum([list(map(len, each[:2])) for each in tables], 0).T
        cells = corners, on_edges, kind, network.are_mirrored(corners)
        starts = element_starts.copy(), added_starts.copy()
        made, is_sample, added = _elements(*cells, elements, *starts, labels, count)
        (cell, row), count = added.T, count + len(added)
        is_term = weights[row] > 0
        nodes = np.take_along_axis(corners[cell], faces[face[row]], axis=1)
        terms = is_term.sum(axis=1), on_edges[cell][is_term], weights[row][is_term]
        nodes[face[row] < 0] = -1
        found.append((made[:, :d].copy(), made[:, d:].copy(), is_sample, *terms, nodes))
    elements, sides, is_sample, *rest = map(np.concatenate, zip(*found, strict=True))
    return elements, sides, is_sample, _Added(*rest)


@lru_cache(1 << 15)
def _table(shape: Shape, code: int) -> tuple[Ints, Floats, Ints]:
    pattern = patterns.Pattern(shape, code)
    weights = np.zeros((len(pattern.added), len(shape.edges)))
    for row, terms in zip(weights, pattern.added, strict=True):
        row[list(terms)] = list(terms.values())
    elements = np.array(pattern.elements, np.int32).reshape(-1, shape.dimension + 2)
    return elements, weights, np.array(pattern.faces, np.int32)


@kernel
def _by_first_node(links: Ints, nodes: int) -> tuple[Ints, Ints]:
    """Linked lists: a link at each node, and the next at the same node for each link."""
    head, after = np.full(nodes, -1, np.int32), np.empty(len(links), np.int32)
    for k in range(len(links)):
        after[k], head[links[k, 0]] = head[links[k, 0]], k
    return head, after


@kernel
def _codes(
    corners: Ints,
    walls: Ints,
    edges: Ints,
    faces: Ints,
    labels: Ints,
    depths: Floats,
    links: Ints,
    head: Ints,
    after: Ints,
    has_cracks: bool,
) -> tuple[Ints, Ints]:
    """The code of each cell's pattern, and the link on each of its edges."""
    codes, on_edges = (
        np.zeros(len(corners), np.int64),
        np.empty((len(corners), len(edges)), np.int32),
    )
    at = np.empty(corners.shape[1], np.int32)
    for i in range(len(corners)):
        code = np.int64(walls[i]) << WALL
        for k in range(len(at)):
            at[k], first = labels[corners[i, k]], 0
            while at[first] != at[k]:
                first += 1
            code |= first << 3 * k
        if code == 0 and not has_cracks:
            continue
        for k in range(len(edges)):
            a, b = corners[i, edges[k, 0]], corners[i, edges[k, 1]]
            link = head[min(a, b)] if has_cracks or labels[a] != labels[b] else -1
            while link >= 0 and links[link, 1] != max(a, b):
                link = after[link]
            on_edges[i, k] = link
            code |= np.int64(link >= 0) << CROSSED + k
        for k in range(len(faces) if faces.shape[1] == 4 else 0):
            p, q, r, s = faces[k, 0], faces[k, 1], faces[k, 2], faces[k, 3]
            if at[p] == at[r] and at[q] == at[s] and at[p] != at[q]:
                one = depths[corners[i, p]] * depths[corners[i, r]]
                other = depths[corners[i, q]] * depths[corners[i, s]]
                code |= np.int64(other > one or (other == one and at[q] < at[p])) << SECOND_WINS + k
        codes[i] = code
    return codes, on_edges


@kernel
def _elements(
    corners: Ints,
    on_edges: Ints,
    kind: Ints,
    is_mirrored: Bools,
    table: Ints,
    element_starts: Ints,
    added_starts: Ints,
    labels: Ints,
    first_added: int,
) -> tuple[Ints, Bools, Ints]:
    """Rows of vertices and two labels; the samples; and each added point's cell and table row."""
    d, edges, count, added_count = table.shape[1] - 2, on_edges.shape[1], 0, 0
    for k in kind:
        count += element_starts[k + 1] - element_starts[k]
        added_count += added_starts[k + 1] - added_starts[k]
    made, is_sample = np.empty((count, d + 2), np.int32), np.zeros(count, np.bool_)
    added, n, m = np.empty((added_count, 2), np.int32), 0, 0
    for i, k in enumerate(kind):
        for row in range(element_starts[k], element_starts[k + 1]):
            for j in range(d):
                vertex = table[row, j]
                if vertex < edges:
                    made[n, j] = on_edges[i, vertex]
                elif vertex < edges + corners.shape[1]:
                    made[n, j] = -1 - corners[i, vertex - edges]
                else:
                    made[n, j] = first_added + m + vertex - edges - corners.shape[1]
            behind = labels[corners[i, table[row, d]]] if table[row, d] >= 0 else 0
            ahead = labels[corners[i, table[row, d + 1]]] if table[row, d + 1] >= 0 else 0
            if (behind > ahead) != is_mirrored[i]:
                made[n, 0], made[n, 1] = made[n, 1], made[n, 0]
            made[n, d], made[n, d + 1] = min(behind, ahead), max(behind, ahead)
            is_sample[n] = d == 2 or row == element_starts[k]
            n += max(behind, ahead) > 0
        for row in range(added_starts[k], added_starts[k + 1]):
            added[m, 0], added[m, 1] = i, row
            m += 1
    return made[:n], is_sample[:n], added


@kernel
def _renumber(vertices: Ints, links: int, added: Ints, nodes: int) -> Ints:
    """Give the `added` points these numbers, and the nodes on walls the next. Returns those."""
    number, found, count = np.zeros(nodes, np.int32), np.empty(nodes, np.int32), 0
    for k, vertex in enumerate(vertices):
        if vertex >= links:
            vertices[k] = links + added[vertex - links]
        elif vertex < 0:
            if number[-1 - vertex] == 0:
                found[count], number[-1 - vertex] = -1 - vertex, count + 1
                count += 1
            vertices[k] = links + len(added) + number[-1 - vertex] - 1
    return found[:count].copy()


@kernel
def _place(
    starts: Floats,
    ways: Floats,
    shares: Floats,
    counts: Ints,
    links: Ints,
    weights: Floats,
    points: Floats,
) -> None:
    for i in range(len(starts)):
        for k in range(points.shape[1]):
            points[i, k] = starts[i, k] + shares[i] * ways[i, k]
    term = 0
    for i, count in enumerate(counts):
        for k in range(points.shape[1]):
            first, offset = points[links[term], k], 0.0  # So a point on a wall lies exactly on it.
            for j in range(term + 1, term + count):
                offset += weights[j] * (points[links[j], k] - first)
            points[len(starts) + i, k] = first + offset
        term += count
