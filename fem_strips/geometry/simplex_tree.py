"""The nearest point of a set of triangles in the plane, or of tetrahedra in space.

The simplices are the leaves of a balanced tree of bounding boxes, which is searched by branch and
bound. The answer for a point does not depend on which other points are asked about.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel

# A leaf of the tree has between half this number of simplices and all of it.
MAX_LEAF_SIZE = 8
# A point counts as inside a simplex if it is within this fraction of the size of the whole set.
ROUNDING_TOLERANCE = 1e-12


class NearestPoints(NamedTuple):
    """Points in simplices."""

    simplices: Ints  # The index of each point's simplex, or −1 if it has none.
    weights: Floats  # (n, d + 1) barycentric coordinates.


class SimplexTree(NamedTuple):
    """A binary tree over simplices. The root is node 1, and node k has the children 2k and 2k + 1.

    Attributes:
        points: The (n, d) positions of the vertices.
        simplices: (m, d + 1) rows of `points`.
        leaves: For each node of the lowest level, a row with the indices of its simplices.
        boxes: The least and the greatest corner of each node, shaped (nodes, 2, d).
    """

    points: Floats
    simplices: Ints
    leaves: Ints
    boxes: Floats

    @classmethod
    def of(cls, points: Floats, simplices: Ints) -> "SimplexTree":
        """Build the tree. Without simplices it finds nothing."""
        points = np.ascontiguousarray(points, np.float64)
        simplices = np.ascontiguousarray(simplices, np.int64)
        leaves = _balanced_leaves(points[simplices].mean(axis=1))

        boxes = np.zeros((2 * len(leaves), 2, points.shape[1]))
        for axis, coordinates in enumerate(points.T):
            in_leaves = coordinates[simplices][leaves]
            boxes[len(leaves) :, 0, axis] = in_leaves.min(axis=(1, 2), initial=np.inf)
            boxes[len(leaves) :, 1, axis] = in_leaves.max(axis=(1, 2), initial=-np.inf)
        first = len(leaves)
        while first := first // 2:
            children = boxes[2 * first : 4 * first]
            boxes[first : 2 * first, 0] = np.minimum(children[::2, 0], children[1::2, 0])
            boxes[first : 2 * first, 1] = np.maximum(children[::2, 1], children[1::2, 1])
        return cls(points, simplices, leaves, boxes)

    def containing(self, positions: Floats) -> NearestPoints:
        """Find for each of (n, d) finite positions a simplex that holds it, if there is one."""
        positions = np.ascontiguousarray(positions, np.float64)
        found = NearestPoints(
            simplices=np.full(len(positions), -1),
            weights=np.zeros((len(positions), self.simplices.shape[1])),
        )
        tolerance = ROUNDING_TOLERANCE * np.ptp(self.boxes[1], axis=0).max()
        _search(self, positions, self._faces[-1:], tolerance, found)
        return found

    def nearest(self, positions: Floats) -> NearestPoints:
        """Find for each of (n, d) finite positions the nearest point of the simplices."""
        positions = np.ascontiguousarray(positions, np.float64)
        found = self.containing(positions)
        _search(self, positions, self._faces, np.inf, found)  # Far slower, but only if outside.
        return found

    def nearest_among(self, candidates: Ints, positions: Floats) -> NearestPoints:
        """Find for each of (n, d) positions the nearest point of its (n, k) candidate simplices."""
        positions = np.ascontiguousarray(positions, np.float64)
        found = NearestPoints(
            simplices=np.full(len(positions), -1),
            weights=np.zeros((len(positions), self.simplices.shape[1])),
        )
        _search_among(self, candidates.astype(np.int64), positions, self._faces, found)
        return found

    def overlapping(self, least: Floats, greatest: Floats) -> tuple[Ints, Ints]:
        """Pair each box that has these (n, d) corners with the simplices whose boxes it meets.

        Returns:
            The index of the box and that of the simplex, for each pair. A pair may come twice.
        """
        boxes = np.stack([least, greatest], axis=1)
        count = _list_overlaps(self, boxes, np.empty((0, 2), np.int64))
        pairs = np.empty((count, 2), np.int64)
        _list_overlaps(self, boxes, pairs)
        return pairs[:, 0], pairs[:, 1]

    @property
    def _faces(self) -> Ints:
        """The sets of a simplex's vertices, with a bit for each vertex. The last has them all."""
        return np.arange(1, 2 ** self.simplices.shape[1])


def _balanced_leaves(centres: Floats) -> Ints:
    """Halve a set of (n, d) points across its longest side, again and again.

    Returns:
        A row of indices for each of the 2ᵏ parts. Some come twice, so that all rows are as long.
    """
    leaf_count = 1
    while leaf_count * MAX_LEAF_SIZE < len(centres):
        leaf_count *= 2
    padded_count = leaf_count * -(-len(centres) // leaf_count)
    parts: Ints = (np.arange(padded_count) * len(centres) // padded_count)[None]
    while len(parts) < leaf_count:
        coordinates = np.take(centres.T, parts, axis=1)
        longest_axis = np.ptp(coordinates, axis=2).argmax(axis=0)
        half = parts.shape[1] // 2
        order = coordinates[longest_axis, np.arange(len(parts))].argpartition(half, axis=1)
        parts = np.take_along_axis(parts, order, axis=1).reshape(-1, half)
    return parts


@kernel
def _search(
    tree: SimplexTree, positions: Floats, faces: Ints, reach: float, found: NearestPoints
) -> None:
    """Find the nearest point within `reach` on these `faces`, for each position that has none."""
    dimension = positions.shape[1]
    stack = np.empty(64, np.int64)
    corners = np.empty((dimension + 1, dimension))
    box = np.empty((2, dimension))
    weights = np.empty(dimension + 1)
    scratch = np.empty((dimension + 1, 2 * dimension + 1))
    for i in range(len(positions)):
        if found.simplices[i] >= 0:
            continue
        position = positions[i]
        least = reach**2  # All distances are squared.
        stack[0] = 1
        height = 1
        while height > 0:
            height -= 1
            node = stack[height]
            if node < len(tree.leaves):
                left = _distance_to_box(tree.boxes[2 * node], position)
                right = _distance_to_box(tree.boxes[2 * node + 1], position)
                # The nearer child goes on top, and so is searched first.
                if max(left, right) < least:
                    stack[height] = 2 * node + (left <= right)
                    height += 1
                if min(left, right) < least:
                    stack[height] = 2 * node + (left > right)
                    height += 1
                continue
            for simplex in tree.leaves[node - len(tree.leaves)]:
                _load_simplex(tree, simplex, corners, box)
                if _distance_to_box(box, position) >= least:
                    continue
                for face in faces:
                    distance = _project(corners, face, position, weights, scratch)
                    if distance < least:
                        least = distance
                        found.simplices[i] = simplex
                        for k in range(len(weights)):
                            found.weights[i, k] = weights[k]
            if least < reach**2 < np.inf:  # Any simplex that holds the position will do.
                break


@kernel
def _search_among(
    tree: SimplexTree, candidates: Ints, positions: Floats, faces: Ints, found: NearestPoints
) -> None:
    """Find the nearest point on the `faces` of each position's row of `candidates`."""
    dimension = positions.shape[1]
    corners = np.empty((dimension + 1, dimension))
    box = np.empty((2, dimension))
    weights = np.empty(dimension + 1)
    scratch = np.empty((dimension + 1, 2 * dimension + 1))
    for i in range(len(positions)):
        least = np.inf
        for simplex in candidates[i]:
            _load_simplex(tree, simplex, corners, box)
            for face in faces:
                distance = _project(corners, face, positions[i], weights, scratch)
                if distance < least:
                    least = distance
                    found.simplices[i] = simplex
                    for k in range(len(weights)):
                        found.weights[i, k] = weights[k]


@kernel
def _list_overlaps(tree: SimplexTree, boxes: Floats, pairs: Ints) -> int:
    """Count the pairs of a box and a simplex that it meets, and list as many as `pairs` holds."""
    dimension = tree.points.shape[1]
    stack = np.empty(64, np.int64)
    corners = np.empty((tree.simplices.shape[1], dimension))
    box = np.empty((2, dimension))
    count = 0
    for i in range(len(boxes)):
        stack[0] = 1
        height = 1
        while height > 0:
            height -= 1
            node = stack[height]
            if not _do_boxes_meet(tree.boxes[node], boxes[i]):
                continue
            if node < len(tree.leaves):
                stack[height] = 2 * node
                stack[height + 1] = 2 * node + 1
                height += 2
                continue
            for simplex in tree.leaves[node - len(tree.leaves)]:
                _load_simplex(tree, simplex, corners, box)
                if _do_boxes_meet(box, boxes[i]):
                    if count < len(pairs):
                        pairs[count, 0] = i
                        pairs[count, 1] = simplex
                    count += 1
    return count


@exact_subroutine
def _do_boxes_meet(first: Floats, second: Floats) -> bool:
    """Tell whether two boxes, each given by its least and its greatest corner, share a point."""
    for axis in range(first.shape[1]):
        if first[0, axis] > second[1, axis] or second[0, axis] > first[1, axis]:
            return False
    return True


@exact_subroutine
def _load_simplex(tree: SimplexTree, simplex: int, corners: Floats, box: Floats) -> None:
    """Copy the `corners` of a simplex, and set `box` to the least and the greatest of them."""
    for axis in range(corners.shape[1]):
        box[0, axis] = np.inf
        box[1, axis] = -np.inf
        for k in range(len(corners)):
            corners[k, axis] = tree.points[tree.simplices[simplex, k], axis]
            box[0, axis] = min(box[0, axis], corners[k, axis])
            box[1, axis] = max(box[1, axis], corners[k, axis])


@exact_subroutine
def _distance_to_box(box: Floats, position: Floats) -> float:
    """Return the squared distance to the box with these least and greatest corners."""
    distance = 0.0
    for axis in range(len(position)):
        distance += max(box[0, axis] - position[axis], position[axis] - box[1, axis], 0.0) ** 2
    return distance


@exact_subroutine
def _project(
    corners: Floats, face: int, position: Floats, weights: Floats, scratch: Floats
) -> float:
    """Project a position onto the span of a face, by Gram and Schmidt's method.

    Args:
        corners: The (d + 1, d) vertices of a simplex.
        face: Has a bit for each vertex that belongs to it.
        position: The d coordinates.
        weights: Gets the barycentric coordinates of the projection.
        scratch: Has d + 1 rows of 2d + 1 numbers.

    Returns:
        The squared distance, or ∞ if the projection lies outside the face, or if that is flat.
    """
    d = len(position)
    origin = 0
    while not face >> origin & 1:
        origin += 1

    # A row has a vector from the origin, and then the weights by which the vertices make that up.
    # The rows are the face's edges, and last the position, which is made up of none.
    count = 0
    for k in range(origin + 1, d + 2):
        if k <= d and not face >> k & 1:
            continue
        row = scratch[count]
        for axis in range(d):
            row[axis] = (corners[k, axis] if k <= d else position[axis]) - corners[origin, axis]
        for vertex in range(d + 1):
            row[d + vertex] = vertex == k
        for earlier in range(count):
            _subtract_component(row, scratch[earlier], d)
        count += 1

    remainder = scratch[count - 1]
    total = 0.0
    for vertex in range(d + 1):
        weights[vertex] = -remainder[d + vertex]
        total += weights[vertex]
    weights[origin] = 1 - total
    for vertex in range(d + 1):
        if not weights[vertex] >= -ROUNDING_TOLERANCE:
            return np.inf
    distance = 0.0
    for axis in range(d):
        distance += remainder[axis] ** 2
    return distance


@exact_subroutine
def _subtract_component(row: Floats, other: Floats, dimension: int) -> None:
    """Subtract a multiple of `other`, to make the rows' first `dimension` entries orthogonal."""
    product = 0.0
    norm = 0.0
    for axis in range(dimension):
        product += row[axis] * other[axis]
        norm += other[axis] ** 2
    factor = product / norm
    for column in range(len(row)):
        row[column] -= factor * other[column]
