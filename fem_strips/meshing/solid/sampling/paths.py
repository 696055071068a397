"""Paths of voxels that restore the necks and struts which sampling has cut.

Whatever a region connects, and every loop in it, can be followed along its own side of its borders.
Dijkstra's algorithm gives each triangle's side the nearest voxel that sees the surface from there.
Where the sides of two voxels meet, a route leads from one to the other. These voxels must be
connected by faces near that route, and if they are not, the cheapest path there is painted.
"""

import heapq
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.sampling.painting import Painting, may_fix
from fem_strips.meshing.solid.sampling.rays import Hits, whole_numbers_between
from fem_strips.meshing.solid.sampling.topology import Topology
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, kernel

# A route is followed in steps of at most this many voxels.
ROUTE_STEP = 0.5
# A path stays within so many voxels of its route along each axis. The narrow tube is quick to
# search, and serves if it needs no painting. The wide one leads round a wall that was thickened.
NARROW_RADIUS = 1.0
USUAL_RADIUS = 1.4
WIDE_RADIUS = 2.4
# Painting over a thin part costs as much as painting so many other voxels.
THIN_COST = 10
# A route that is shorter than so many voxels goes round nothing, so one serves for its two voxels.
MIN_LOOP_LENGTH = 2.0


class _Routes(NamedTuple):
    """A forest on the borders whose roots are voxels, and the edges between its trees.

    Attributes:
        places: The position of each node.
        previous: The next node on the way to the root, or a negative number at the root.
        voxels: The voxel at the root of each node's tree.
        labels: The label of that voxel, before any path is painted.
        meetings: The (n, 2) nodes at which two trees meet, with the shortest route first.
    """

    places: Floats
    previous: Ints
    voxels: Ints
    labels: Ints
    meetings: Ints


def connect(painting: Painting, borders: Borders, topology: Topology, hits: Hits) -> None:
    """Paint paths between the voxels of `hits`, wherever the borders connect them and no faces do.

    Raises:
        TooCoarseError: If fixed voxels are in the way of a path.
    """
    blocked = _paint_paths(painting, _routes_between(painting, borders, topology, hits))
    if blocked >= 0:
        raise painting.too_coarse_at(np.array([blocked]))


def _routes_between(
    painting: Painting, borders: Borders, topology: Topology, hits: Hits
) -> _Routes:
    """Grow a tree from each of the `hits`, along its side of the borders."""
    from scipy.sparse import coo_array  # Only here, since it is slow to import.
    from scipy.sparse.csgraph import dijkstra

    seen_sides = 2 * hits.triangles + (borders.sides[hits.triangles, 1] == hits.labels)

    # The nodes are the middles of the triangles' sides, then those of the joints, then the hits.
    middles = borders.points[borders.elements].mean(axis=1).repeat(2, axis=0)
    joint_middles = borders.points[topology.joints].mean(axis=1)
    places = np.concatenate([middles, joint_middles, hits.places])
    joints, roots = np.split(np.arange(len(middles), len(places)), [len(joint_middles)])
    tails = np.append(topology.joined_sides, seen_sides).astype(np.int32)
    heads = np.append(joints.repeat(2), roots).astype(np.int32)
    lengths = np.linalg.norm(places[tails] - places[heads], axis=1)
    graph = coo_array((lengths, (tails, heads)), shape=(len(places), len(places)))
    distances, previous, root = dijkstra(
        graph, directed=False, indices=roots, return_predecessors=True, min_only=True
    )
    voxels = np.zeros(len(places), np.int64)
    voxels[roots] = hits.voxels
    voxels = np.where(root < 0, 0, voxels[root.clip(0)])

    # Two trees meet at an edge of the graph. Voxels that are equal or share a face need no route.
    are_apart = ~np.isin(np.abs(voxels[tails] - voxels[heads]), [0, *painting.strides])
    meetings = np.column_stack([tails, heads])[are_apart]
    route_lengths = distances[meetings].sum(axis=1) + lengths[are_apart]
    needed = _needed_routes(voxels[meetings], route_lengths, len(painting.labels))
    return _Routes(places, previous, voxels, painting.labels[voxels], meetings[needed])


def _needed_routes(ends: Ints, lengths: Floats, voxel_count: int) -> Ints:
    """List the routes between (n, 2) voxels that must be followed, the shortest first.

    Those are the shortest for each pair of voxels, and all that are long enough to close a loop.
    """
    order = lengths.argsort(kind="stable")
    pair_keys = np.sort(ends[order], axis=1) @ [voxel_count, 1]
    _, shortest_of_pair = np.unique(pair_keys, return_index=True)
    is_needed = lengths[order] >= MIN_LOOP_LENGTH
    is_needed[shortest_of_pair] = True
    return order[is_needed]


@kernel
def _paint_paths(painting: Painting, routes: _Routes) -> int:
    """Connect the ends of each route. Return a voxel that cannot be connected, or else −1."""
    for a, b in routes.meetings:
        label = routes.labels[a]
        start = routes.voxels[a]
        goal = routes.voxels[b]
        if painting.labels[start] != label or painting.labels[goal] != label:
            continue  # An earlier path has taken it, so its routes must be found again.
        if _has_direct_path(painting, routes, a, b):
            continue
        nodes = _branch_to_root(routes, a)[::-1] + _branch_to_root(routes, b)
        route = routes.places[np.array(nodes)]
        for radius in (NARROW_RADIUS, USUAL_RADIUS, WIDE_RADIUS):
            path = _cheapest_path(painting, _tube(painting, route, radius), start, goal)
            painted = path[painting.labels[path] != label]
            harmed = painted if radius == NARROW_RADIUS else painted[painting.is_thin[painted]]
            if len(path) > 0 and len(harmed) == 0:
                break
        if len(path) == 0:
            return int(start)
        if len(painted) == 0:
            continue
        _push_wall_aside(painting, _tube(painting, route, WIDE_RADIUS + 1), path)
        painting.labels[painted] = label
        painting.is_fixed[painted] = True
    return -1


@inline
def _has_direct_path(painting: Painting, routes: _Routes, a: int, b: int) -> bool:
    """Tell whether the narrow tube has a path that needs no painting and never turns back.

    Most routes have one, and it is found far sooner than the tube is listed. `a` and `b` are the
    nodes at which the route's two halves meet.
    """
    voxel = routes.voxels[a]
    goal = routes.voxels[b]
    while voxel != goal:
        step = 0
        for axis in range(3):
            stride = painting.strides[axis]
            count = painting.shape[axis]
            beside = voxel + stride * np.sign(goal // stride % count - voxel // stride % count)
            if beside == voxel or painting.labels[beside] != routes.labels[a]:
                continue
            is_near_first_half = _is_near_branch(painting, routes, a, beside)
            if is_near_first_half or _is_near_branch(painting, routes, b, beside):
                step = beside - voxel
                break
        if step == 0:
            return False
        voxel += step
    return True


@inline
def _is_near_branch(painting: Painting, routes: _Routes, node: int, voxel: int) -> bool:
    """Tell whether a voxel is within `NARROW_RADIUS` of a node from this one to its root."""
    i, rest = divmod(voxel, painting.strides[0])
    j, k = divmod(rest, painting.strides[1])
    is_near = False
    while node >= 0 and not is_near:
        x, y, z = routes.places[node]
        is_near = max(abs(i - x), abs(j - y), abs(k - z)) <= NARROW_RADIUS
        node = routes.previous[node]
    return is_near


@kernel
def _push_wall_aside(painting: Painting, tube: dict[int, float], path: Ints) -> None:
    """Paint over whatever a path would join besides its two ends, such as the far side of a wall.

    That has the path's label, but is not connected to either end within the `tube`.
    """
    label = painting.labels[path[0]]
    stack = [path[0], path[-1]]
    connected = set(stack)
    while stack:
        voxel = stack.pop()
        for stride in painting.strides:
            for beside in (voxel - stride, voxel + stride):
                if beside in tube and beside not in connected and painting.labels[beside] == label:
                    connected.add(beside)
                    stack.append(beside)

    added = [voxel for voxel in path if voxel not in connected]
    connected.update(added)
    wall_label = label
    for voxel in added:
        if painting.labels[voxel] != label:
            wall_label = painting.labels[voxel]
        for beside in voxel + painting.around:
            is_beyond = painting.labels[beside] == label and beside not in connected
            if is_beyond and not painting.is_fixed[beside]:
                painting.labels[beside] = wall_label
                painting.is_thin[beside] = True


@kernel
def _branch_to_root(routes: _Routes, node: int) -> list[int]:
    """List the nodes from this one to the root of its tree."""
    nodes = [node]
    while routes.previous[nodes[-1]] >= 0:
        nodes.append(routes.previous[nodes[-1]])
    return nodes


@inline
def _indices_near(x: float, radius: float, count: int) -> range:
    return whole_numbers_between(max(x - radius, 0), min(x + radius, count - 1))


@kernel
def _tube(painting: Painting, route: Floats, radius: float) -> dict[int, float]:
    """Return the voxels within `radius` of a polyline, each with the square of its distance."""
    tube: dict[int, float] = {}
    for leg in range(len(route) - 1):
        along = route[leg + 1] - route[leg]
        step_count = int(np.abs(along).max() / ROUTE_STEP) + 1
        for step in range(step_count + 1):
            x, y, z = route[leg] + along * step / step_count
            for i in _indices_near(x, radius, painting.shape[0]):
                for j in _indices_near(y, radius, painting.shape[1]):
                    for k in _indices_near(z, radius, painting.shape[2]):
                        voxel = i * painting.strides[0] + j * painting.strides[1] + k
                        square = (i - x) ** 2 + (j - y) ** 2 + (k - z) ** 2
                        if voxel not in tube or square < tube[voxel]:
                            tube[voxel] = square
    return tube


@kernel
def _cheapest_path(painting: Painting, tube: dict[int, float], start: int, goal: int) -> Ints:
    """Find the path in a tube that needs the least painting, or none, by Dijkstra's algorithm.

    A voxel that must be painted costs more the farther it is from the route.
    """
    label = painting.labels[start]
    came_from = {start: start}
    queue = [(0.0, start)]
    while queue and goal not in came_from:
        cost, voxel = heapq.heappop(queue)
        for stride in painting.strides:
            for beside in (voxel - stride, voxel + stride):
                if beside in came_from or beside not in tube:
                    continue
                came_from[beside] = voxel
                if painting.labels[beside] == label:
                    heapq.heappush(queue, (cost, beside))
                elif may_fix(painting, beside, label):
                    price = THIN_COST if painting.is_thin[beside] else 1
                    heapq.heappush(queue, (cost + price + tube[beside], beside))
    if goal not in came_from:
        return np.empty(0, np.int64)
    path = [goal]
    while path[-1] != start:
        path.append(came_from[path[-1]])
    return np.array(path)
