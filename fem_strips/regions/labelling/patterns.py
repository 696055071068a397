"""The borders within one cell, for any regions at its corners.

Each edge that a border crosses has a vertex. On each face, segments join those: directly, or at a
hub where three or four regions meet. That depends on the face alone, so neighbouring cells fit. In
the plane these segments are the borders. In space, each connected set of them is spanned by
triangles, in such a way that every region's surface is a manifold.
"""

from collections import defaultdict
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from fem_strips.geometry.cell_shapes import Shape

# A cell's code has three bits for each corner, which name the first corner of its region. From
# these bits on, it has one for each edge that is crossed, for each face whose second diagonal wins
# if two regions lie crosswise on it, and for each facet on a wall.
CROSSED, SECOND_WINS, WALL = 24, 36, 42
OUTSIDE = -1
LONGEST_FAN = 5  # A fan in a longer ring could have an edge on a face, as its neighbour's may.

type Weights = dict[int, float]


class Segment(NamedTuple):
    start: int
    end: int
    right: int  # A corner on each side, seen from outside.
    left: int


class Pattern:
    """The vertices are numbered: those on the edges, then the corners, and then the `added`.

    An element has its vertices, and then a corner behind it and one ahead. Ahead is to the left of
    a line, and where a triangle's normal points.
    """

    def __init__(self, shape: Shape, code: int) -> None:
        self.elements: list[tuple[int, ...]] = []
        self.added: list[Weights] = []  # Each is a mean of the vertices on the edges.
        self.faces: list[int] = []  # For each of those, the face that it lies on, or −1.
        self._shape, self._code, self._edge = shape, code, _edge_numbers(shape)
        self._region = [code >> 3 * k & 7 for k in range(shape.corners)]
        self._hubs: dict[int, int] = {}
        self._bridges: dict[int, tuple[int, int]] = {}
        segments = [each for face in range(len(shape.faces)) for each in self._on_face(face)]
        if shape.dimension == 2:
            self.elements += segments
        else:
            for web in _connected(segments):
                self._span(web)
        for facet, corners in enumerate(shape.facets):
            if code >> WALL + facet & 1:
                self._cover(facet) if shape.dimension == 3 else self._line(*corners)

    def _add(self, parts: list[int], face: int = -1) -> int:
        """A vertex at the mean of others."""
        first, weights = (
            len(self._shape.edges) + self._shape.corners,
            defaultdict[int, float](float),
        )
        for part in parts:
            for edge, weight in (self.added[part - first] if part >= first else {part: 1}).items():
                weights[edge] += weight / len(parts)
        self.added.append(weights)
        self.faces.append(face)
        return first + len(self.added) - 1

    def _on_face(self, face: int) -> list[Segment]:
        ring = self._shape.faces[face]
        sides = [
            (edge, b, a)
            for a, b in pairwise(ring + ring[:1])
            if self._code >> CROSSED + (edge := self._edge[a, b]) & 1
        ]
        if len(sides) < 2:
            return []
        if len(sides) == 2:
            return [Segment(sides[0][0], sides[1][0], *sides[0][1:])]
        region = [self._region[corner] for corner in ring]
        if len(sides) == 4 and all(region[k] != region[k - 1] for k in range(4)):
            second_wins = self._code >> SECOND_WINS + face & 1
            for k in second_wins, 1 - second_wins:  # One region passes between two corners.
                if region[k] == region[k + 2]:
                    self._bridges[face] = ring[k], ring[k + 2]
                    return [
                        Segment(sides[i][0], sides[i - 3][0], *sides[i][1:]) for i in (k, k + 2)
                    ]
        is_shared = self._shape.dimension == 3
        self._hubs[face] = self._add([side[0] for side in sides], face if is_shared else -1)
        return [Segment(edge, self._hubs[face], right, left) for edge, right, left in sides]

    def _span(self, web: list[Segment]) -> None:
        neighbours = defaultdict(list)
        for start, end, _, _ in web:
            neighbours[start].append(end)
            neighbours[end].append(start)
        is_ring = all(len(each) == 2 for each in neighbours.values())
        if is_ring and len(web) <= LONGEST_FAN:
            ring = list(web[0][:2])
            while len(ring) < len(web):
                ring.append(sum(neighbours[ring[-1]]) - ring[-2])
            self._fan(ring, *web[0][2:])
            return
        apex = self._add(list(neighbours))
        if is_ring or not self._span_with_core(web, apex):
            self.elements += [(start, end, apex, right, left) for start, end, right, left in web]

    def _span_with_core(self, web: list[Segment], apex: int) -> bool:
        """If a region comes twice, it would touch itself at the apex, and so gets the middle."""
        region, edges = self._region, self._shape.edges
        if any(region[each.right] == region[each.left] for each in web):  # An open surface.
            return False
        patch = list(range(len(region)))  # The corners that hang together on the cell's faces.
        for a, b in [
            *((a, b) for a, b in edges if region[a] == region[b]),
            *self._bridges.values(),
        ]:
            patch = [patch[a] if each == patch[b] else each for each in patch]
        outlines = defaultdict[int, set[int]](set)
        for start, end, *sides in web:
            for side in sides:
                outlines[patch[side]] |= {start, end}
        regions = [region[corner] for corner in outlines]
        core = min((each for each in regions if regions.count(each) > 1), default=None)
        if core is None:
            return False
        inner = {v: self._add([v, v, apex]) for v in sorted(set.union(*outlines.values()))}
        caps = {
            corner: self._add([inner[v] for v in outline])
            for corner, outline in outlines.items()
            if region[corner] != core
        }
        for start, end, right, left in web:
            self._fan([start, end, inner[end], inner[start]], right, left)
            for side, pair in (right, (right, core)), (left, (core, left)):
                if patch[side] in caps:
                    self.elements.append((inner[start], inner[end], caps[patch[side]], *pair))
        return True

    def _fan(self, ring: list[int], behind: int, ahead: int) -> None:
        self.elements += [(ring[0], a, b, behind, ahead) for a, b in pairwise(ring[1:])]

    def _cover(self, face: int) -> None:
        """A face on a wall, with a polygon for each region."""
        ring, first = self._shape.faces[face], len(self._shape.edges)
        runs: list[list[int]] = [[]]
        for a, b in pairwise(ring + ring[:1]):
            runs[-1].append(first + a)
            if self._region[a] != self._region[b]:
                runs[-1].append(self._edge[a, b])
                runs.append([self._edge[a, b]])
        if len(runs) > 1:
            runs[0] = runs.pop() + runs[0]
        if face in self._bridges:
            k = ring.index(self._bridges[face][0])
            runs[k] += runs.pop(k + 2)
        hub = [self._hubs[face]] if face in self._hubs and len(runs) > 1 else []
        for run in runs:
            self._fan(hub + run, run[1] - first, OUTSIDE)

    def _line(self, a: int, b: int) -> None:
        """A side on a wall."""
        start, end = (len(self._shape.edges) + corner for corner in (a, b))
        if self._region[a] == self._region[b]:
            self.elements.append((start, end, OUTSIDE, a))
        else:
            middle = self._edge[a, b]
            self.elements += [(start, middle, OUTSIDE, a), (middle, end, OUTSIDE, b)]


@cache
def _edge_numbers(shape: Shape) -> dict[tuple[int, ...], int]:
    return {ends: k for k, edge in enumerate(shape.edges) for ends in (edge, edge[::-1])}


def _connected(segments: list[Segment]) -> list[list[Segment]]:
    webs: list[tuple[set[int], list[Segment]]] = []
    for segment in segments:
        vertices, web = set(segment[:2]), [segment]
        for other in [each for each in webs if not vertices.isdisjoint(each[0])]:
            webs.remove(other)
            vertices, web = vertices | other[0], other[1] + web
        webs.append((vertices, web))
    return [web for _, web in webs]
