"""The borders within one cell, for any regions at its corners: the cases of marching cubes.

Each edge that a border crosses has a vertex. On each face, segments join those: directly, or at a
hub where three or four regions meet. That depends on the face alone, so neighbouring cells fit. In
the plane these segments are the borders. In space, each connected set of them is spanned by
triangles, in such a way that every region's surface is a manifold.

A case is given by a code, which `marching` computes for each cell. It has these bits:

| From the bit        | For each | Meaning                                                        |
|---------------------|----------|----------------------------------------------------------------|
| 0                   | corner   | Three bits name the first corner that is in the same region.   |
| `CROSSED_SHIFT`     | edge     | A border crosses it.                                           |
| `SECOND_WINS_SHIFT` | face     | Two regions lie crosswise, and corners 1 and 3 are connected.  |
| `BOUNDARY_SHIFT`    | facet    | It lies on the outer boundary.                                 |
"""

from collections import defaultdict
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from fem_strips.geometry.cell_shapes import Shape

# The code has room for the 8 corners, 12 edges and 6 faces of a cube.
BITS_PER_CORNER = 3
CROSSED_SHIFT = 8 * BITS_PER_CORNER
SECOND_WINS_SHIFT = CROSSED_SHIFT + 12
BOUNDARY_SHIFT = SECOND_WINS_SHIFT + 6

# This takes the place of a corner, on the outer side of an element on the outer boundary.
OUTSIDE = -1
# This takes the place of a face, for an added vertex that no other cell has.
NO_FACE = -1
# The most vertices of a loop that is spanned by a fan. In a longer one, an edge of the fan could
# lie on a face of the cell, and coincide with one from the neighbouring cell.
MAX_FAN_VERTICES = 5


class Segment(NamedTuple):
    """A line between two vertices on a face, with a corner on each side as seen from outside."""

    start: int
    end: int
    right: int
    left: int


class _Crossing(NamedTuple):
    """The vertex on an edge, with the corners to the right and left of a segment that leaves it."""

    vertex: int
    right: int
    left: int

    def segment_to(self, end: int) -> Segment:
        return Segment(self.vertex, end, self.right, self.left)


class Pattern:
    """The elements of the borders in a cell of this `shape` that has this `code`.

    The vertices are numbered: first one for each edge, then the corners, and then the added ones.

    Attributes:
        elements: Each has its vertices, and then a corner behind it and one ahead. Ahead is to the
            left of a line, and where a triangle's normal points.
        added: Each added vertex is a mean of those on the edges. This has their weights, by edge.
        added_faces: For each added vertex, the face on which another cell has it too, or `NO_FACE`.
    """

    def __init__(self, shape: Shape, code: int) -> None:
        self.elements: list[tuple[int, ...]] = []
        self.added: list[dict[int, float]] = []
        self.added_faces: list[int] = []

        self._shape = shape
        self._code = code
        self._edge_between = _edge_numbers(shape)
        self._first_corner_vertex = len(shape.edges)
        self._first_added_vertex = len(shape.edges) + shape.corners
        corner_mask = (1 << BITS_PER_CORNER) - 1
        self._region = [(code >> (BITS_PER_CORNER * k)) & corner_mask for k in range(shape.corners)]
        self._hubs: dict[int, int] = {}  # By face, the vertex at which its segments meet.
        self._bridges: dict[int, tuple[int, int]] = {}  # By face, the diagonal that is connected.

        segments = []
        for face in range(len(shape.faces)):
            segments += self._segments_on_face(face)
        if shape.dimension == 2:
            self.elements += segments
        else:
            for component in _connected_components(segments):
                self._span(component)

        for facet in range(len(shape.facets)):
            if not self._bit(BOUNDARY_SHIFT + facet):
                continue
            if shape.dimension == 2:
                self._cover_boundary_edge(facet)
            else:
                self._cover_boundary_face(facet)

    def _bit(self, position: int) -> int:
        return (self._code >> position) & 1

    def _add_mean(self, vertices: list[int], face: int = NO_FACE) -> int:
        """Add a vertex at the mean of others, which are no corners, and return its number."""
        weights = defaultdict[int, float](float)
        for vertex in vertices:
            if vertex >= self._first_added_vertex:
                terms = self.added[vertex - self._first_added_vertex]
            else:
                terms = {vertex: 1.0}
            for edge, weight in terms.items():
                weights[edge] += weight / len(vertices)
        self.added.append(weights)
        self.added_faces.append(face)
        return self._first_added_vertex + len(self.added) - 1

    def _add_fan(self, loop: list[int], behind: int, ahead: int) -> None:
        """Span a loop of vertices by triangles that all have its first one."""
        self.elements += [(loop[0], a, b, behind, ahead) for a, b in pairwise(loop[1:])]

    def _segments_on_face(self, face: int) -> list[Segment]:
        """Join the crossings on the edges of a face, and note its hub or its bridge."""
        corners = self._shape.faces[face]
        crossings = []
        for a, b in pairwise(corners + corners[:1]):
            edge = self._edge_between[a, b]
            if self._bit(CROSSED_SHIFT + edge):
                crossings.append(_Crossing(edge, right=b, left=a))
        if len(crossings) < 2:
            return []
        if len(crossings) == 2:
            return [crossings[0].segment_to(crossings[1].vertex)]

        # A region that has both ends of a diagonal passes between the other two corners.
        regions = [self._region[corner] for corner in corners]
        if len(crossings) == 4 and all(regions[k] != regions[k - 1] for k in range(4)):
            preferred = self._bit(SECOND_WINS_SHIFT + face)
            for k in preferred, 1 - preferred:
                if regions[k] == regions[k + 2]:
                    self._bridges[face] = corners[k], corners[k + 2]
                    return [
                        crossings[k].segment_to(crossings[k + 1].vertex),
                        crossings[k + 2].segment_to(crossings[(k + 3) % 4].vertex),
                    ]

        shared_face = face if self._shape.dimension == 3 else NO_FACE
        hub = self._add_mean([crossing.vertex for crossing in crossings], shared_face)
        self._hubs[face] = hub
        return [crossing.segment_to(hub) for crossing in crossings]

    def _span(self, segments: list[Segment]) -> None:
        """Span connected segments by triangles: a short loop by a fan, and the rest by a cone."""
        neighbours = defaultdict(list)
        for segment in segments:
            neighbours[segment.start].append(segment.end)
            neighbours[segment.end].append(segment.start)
        is_loop = all(len(adjacent) == 2 for adjacent in neighbours.values())

        if is_loop and len(segments) <= MAX_FAN_VERTICES:
            first = segments[0]
            loop = [first.start, first.end]
            while len(loop) < len(segments):
                one, other = neighbours[loop[-1]]
                loop.append(other if one == loop[-2] else one)
            self._add_fan(loop, first.right, first.left)
            return

        apex = self._add_mean(list(neighbours))
        core = None if is_loop else self._pinched_region(segments)
        if core is None:
            for start, end, right, left in segments:
                self.elements.append((start, end, apex, right, left))
        else:
            self._span_with_core(segments, apex, core)

    def _pinched_region(self, segments: list[Segment]) -> int | None:
        """Return the first region that would touch itself at the apex of a cone, if there is one.

        Such a region lies beside the `segments` in two separate patches.
        """
        region = self._region
        if any(region[segment.right] == region[segment.left] for segment in segments):
            return None  # These are the segments of a crack, which closes no region.
        regions = [region[patch] for patch in _outlines(segments, self._patches())]
        return min((each for each in regions if regions.count(each) > 1), default=None)

    def _patches(self) -> list[int]:
        """Return for each corner one corner that stands for its patch.

        A patch is a connected part of one region on the surface of the cell.
        """
        region = self._region
        uniform_edges = [(a, b) for a, b in self._shape.edges if region[a] == region[b]]
        patch_of = list(range(self._shape.corners))
        for a, b in [*uniform_edges, *self._bridges.values()]:
            patch_of = [patch_of[a] if patch == patch_of[b] else patch for patch in patch_of]
        return patch_of

    def _span_with_core(self, segments: list[Segment], apex: int, core: int) -> None:
        """Span the segments by a cone that is cut short, and give the middle to the `core` region.

        Each patch of another region is closed by a cap of its own, so no region touches itself.
        """
        patch_of = self._patches()
        outlines = _outlines(segments, patch_of)
        inner = {}  # For each vertex, one that lies a third of the way to the apex.
        for vertex in sorted(set.union(*outlines.values())):
            inner[vertex] = self._add_mean([vertex, vertex, apex])
        cap_centres = {}
        for patch, outline in outlines.items():
            if self._region[patch] != core:
                cap_centres[patch] = self._add_mean([inner[vertex] for vertex in outline])

        for start, end, right, left in segments:
            self._add_fan([start, end, inner[end], inner[start]], right, left)
            if patch_of[right] in cap_centres:
                self._add_fan([inner[start], inner[end], cap_centres[patch_of[right]]], right, core)
            if patch_of[left] in cap_centres:
                self._add_fan([inner[start], inner[end], cap_centres[patch_of[left]]], core, left)

    def _cover_boundary_face(self, face: int) -> None:
        """Cover a face on the outer boundary with a polygon for each region on it."""
        # Walk round the face, and begin a new polygon at each crossing into another region.
        corners = self._shape.faces[face]
        polygons: list[list[int]] = [[]]
        for a, b in pairwise(corners + corners[:1]):
            polygons[-1].append(self._first_corner_vertex + a)
            if self._region[a] != self._region[b]:
                crossing = self._edge_between[a, b]
                polygons[-1].append(crossing)
                polygons.append([crossing])
        if len(polygons) > 1:  # The walk has ended in the polygon that it began in.
            polygons[0] = polygons.pop() + polygons[0]

        if face in self._bridges:  # Each corner has a polygon, and two opposite ones are joined.
            k = corners.index(self._bridges[face][0])
            polygons[k] += polygons.pop(k + 2)
        hub = [self._hubs[face]] if face in self._hubs and len(polygons) > 1 else []
        for polygon in polygons:
            corner = polygon[1] - self._first_corner_vertex  # The first vertex may be a crossing.
            self._add_fan(hub + polygon, behind=corner, ahead=OUTSIDE)

    def _cover_boundary_edge(self, facet: int) -> None:
        """Cover a facet of a plane cell on the outer boundary with a line for each region on it."""
        a, b = self._shape.facets[facet]
        start = self._first_corner_vertex + a
        end = self._first_corner_vertex + b
        if self._region[a] == self._region[b]:
            self.elements.append((start, end, OUTSIDE, a))
        else:
            crossing = self._edge_between[a, b]
            self.elements.append((start, crossing, OUTSIDE, a))
            self.elements.append((crossing, end, OUTSIDE, b))


@cache
def _edge_numbers(shape: Shape) -> dict[tuple[int, int], int]:
    """Return the number of the edge between two corners, which may come in either order."""
    numbers = {}
    for edge, (a, b) in enumerate(shape.edges):
        numbers[a, b] = edge
        numbers[b, a] = edge
    return numbers


def _connected_components(segments: list[Segment]) -> list[list[Segment]]:
    """Group the segments that are connected by their vertices."""
    components: list[list[Segment]] = []
    for segment in segments:
        ends = {segment.start, segment.end}
        joined = [segment]
        apart = []
        for component in components:
            if any(other.start in ends or other.end in ends for other in component):
                joined = component + joined
            else:
                apart.append(component)
        components = [*apart, joined]
    return components


def _outlines(segments: list[Segment], patch_of: list[int]) -> dict[int, set[int]]:
    """Return for each patch beside the `segments` the vertices of those that bound it."""
    outlines = defaultdict[int, set[int]](set)
    for start, end, right, left in segments:
        outlines[patch_of[right]] |= {start, end}
        outlines[patch_of[left]] |= {start, end}
    return outlines
