"""A closed, oriented 2-manifold round each region of a gathered mesh in space.

The facets round a region are closed, but they are no manifold where the region touches itself at a
node or along an edge. There they are cut into sheets, each with vertices of its own. A reader of
STL joins all vertices that are equal in single precision, so such vertices are then moved apart.

Side k of a triangle runs from its corner k to the next. Sides and corners are both numbered as
3 × triangle + k.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import pair_keys, sums_by
from fem_strips.meshing.gathered_mesh import GatheredMesh
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.arrays.union_find import components

# Equal vertices first move by up to so many steps of single precision, at the greatest coordinate.
FIRST_MOVE_IN_ROUNDING_STEPS = 8
# The moves that part them must stay below this fraction of the median side of a triangle.
MAX_MOVE_IN_SIDES = 0.25
# How much a vertex moves into its region, beside its move toward its neighbours.
INWARD_WEIGHT = 0.25

_TRIANGLES_BY_CORNER_COUNT = {3: [[0, 1, 2]], 4: [[0, 1, 2], [0, 2, 3]]}
_NO_MIDPOINT = -1


class RegionSurfaces(NamedTuple):
    """The triangles round the regions of a mesh.

    Attributes:
        points: The (vertices, 3) positions.
        triangles: The (triangles, 3) rows of `points`, anticlockwise as seen from outside.
        regions: The region that each triangle bounds.
        facet_tags: The tag of the facet that each lies on.
    """

    points: Floats
    triangles: Ints
    regions: Ints
    facet_tags: Ints

    def sides(self) -> Ints:
        """Return the (sides, 2) vertices at which each side starts and ends."""
        ends = np.roll(self.triangles, -1, axis=1)
        return np.column_stack([self.triangles.ravel(), ends.ravel()])

    def unit_normals(self) -> Floats:
        """Return the (triangles, 3) normals, which point out of the region."""
        first, second, third = self.points[self.triangles.T]
        return _normalised(np.cross(second - first, third - first))


def closed_surfaces(whole: GatheredMesh) -> RegionSurfaces:
    """Enclose each region, with vertices that are all distinct numbers of single precision.

    An interface comes twice, once for each region. A crack encloses nothing, and is left out.

    Raises:
        ValueError: If single precision is too coarse for the cells, so far from the origin.
    """
    surfaces = _facets_round_regions(whole)
    side_pairs = _paired_sides(surfaces)
    surfaces = _with_a_vertex_for_each_fan(surfaces, side_pairs)
    surfaces = _with_double_edges_halved(surfaces, side_pairs)
    return surfaces._replace(points=_distinct_in_single_precision(surfaces))


def _facets_round_regions(whole: GatheredMesh) -> RegionSurfaces:
    """Cut the facets into triangles, and give each to the regions on its two sides."""
    facets = whole.facets
    cuts = _TRIANGLES_BY_CORNER_COUNT[facets.corners.shape[1]]
    triangles = facets.corners[:, cuts].reshape(-1, 3)
    tags = facets.tags["facet_tags"].repeat(len(cuts))
    behind, ahead = whole.facet_regions.repeat(len(cuts), axis=0).T

    bounds_behind = behind != ahead
    bounds_ahead = bounds_behind & (ahead > 0)
    return RegionSurfaces(
        points=whole.points,
        triangles=np.concatenate([triangles[bounds_behind], triangles[bounds_ahead, ::-1]]),
        regions=np.concatenate([behind[bounds_behind], ahead[bounds_ahead]]),
        facet_tags=np.concatenate([tags[bounds_behind], tags[bounds_ahead]]),
    )


def _paired_sides(surfaces: RegionSurfaces) -> Ints:
    """Return the (n, 2) sides that lie on one edge, with a wedge of their region between them.

    Round an edge, the region and its outside alternate. A triangle whose side runs toward the
    greater vertex has the region at lesser angles, so its partner comes just before it.
    """
    sides = surfaces.sides()
    edges = np.sort(sides, axis=1)
    _, edge_of_side = distinct_rows(np.column_stack([surfaces.regions.repeat(3), edges]))
    apexes = np.roll(surfaces.triangles, 1, axis=1).ravel()
    angles = _angles_round_edges(surfaces.points, edges, apexes)
    order = np.lexsort([angles, edge_of_side])

    side_counts = np.bincount(edge_of_side)
    last_of_edge = side_counts.cumsum() - 1
    first_of_edge = last_of_edge - side_counts + 1
    previous = np.roll(order, 1)
    previous[first_of_edge] = order[last_of_edge]

    is_rising = sides[order, 0] < sides[order, 1]
    return np.column_stack([order[is_rising], previous[is_rising]])


def _angles_round_edges(points: Floats, edges: Ints, apexes: Ints) -> Floats:
    """Return the angle at which each apex lies round its edge, by the right-hand rule.

    The direction that has the angle 0 depends on the edge alone.
    """
    starts = points[edges[:, 0]]
    along = _normalised(points[edges[:, 1]] - starts)
    least_parallel_axis = np.eye(3)[np.abs(along).argmin(axis=1)]
    at_zero = np.cross(along, least_parallel_axis)
    at_right_angle = np.cross(along, at_zero)

    to_apex = points[apexes] - starts
    cosines = (to_apex * at_zero).sum(axis=1)
    sines = (to_apex * at_right_angle).sum(axis=1)
    angles: Floats = np.arctan2(sines, cosines)
    return angles


def _with_a_vertex_for_each_fan(surfaces: RegionSurfaces, side_pairs: Ints) -> RegionSurfaces:
    """Give a vertex of its own to each fan: each ring of triangles at a node that sides join."""
    corner_count = surfaces.triangles.size
    next_corner = np.roll(np.arange(corner_count).reshape(-1, 3), -1, axis=1).ravel()
    # Paired sides run against each other, so each starts where the other ends.
    joined_corners = np.column_stack([side_pairs.ravel(), next_corner[side_pairs[:, ::-1].ravel()]])
    fans = components(corner_count, joined_corners).reshape(-1, 3)

    points = np.empty((fans.max() + 1, 3))
    points[fans] = surfaces.points[surfaces.triangles]
    return surfaces._replace(points=points, triangles=fans)


def _with_double_edges_halved(surfaces: RegionSurfaces, side_pairs: Ints) -> RegionSurfaces:
    """Give a midpoint of its own to each pair of sides that has the same two vertices as another.

    That is where a region touches itself along an edge, and is also joined round both of its ends.
    """
    edges = surfaces.sides()[side_pairs[:, 0]]
    _, edge_of_pair, pair_counts = np.unique(
        pair_keys(edges), return_inverse=True, return_counts=True
    )
    is_double = pair_counts[edge_of_pair] > 1
    midpoints = surfaces.points[edges[is_double]].mean(axis=1)
    midpoint_of_side = np.full(surfaces.triangles.size, _NO_MIDPOINT)
    midpoint_of_side[side_pairs[is_double].T] = len(surfaces.points) + np.arange(len(midpoints))

    triangles, parents = _bisected(surfaces.triangles, midpoint_of_side.reshape(-1, 3))
    return RegionSurfaces(
        points=np.concatenate([surfaces.points, midpoints]),
        triangles=triangles,
        regions=surfaces.regions[parents],
        facet_tags=surfaces.facet_tags[parents],
    )


def _bisected(triangles: Ints, midpoints: Ints) -> tuple[Ints, Ints]:
    """Cut triangles at the (triangles, 3) vertices on their sides, which may be `_NO_MIDPOINT`.

    Returns:
        The new triangles, and the old one that each is a part of.
    """
    parents = np.arange(len(triangles))
    for side in range(3):
        start, end, apex = np.roll([0, 1, 2], -side)
        cut = np.flatnonzero(midpoints[:, side] != _NO_MIDPOINT)
        second_halves = len(triangles) + np.arange(len(cut))
        triangles = np.concatenate([triangles, triangles[cut]])
        midpoints = np.concatenate([midpoints, midpoints[cut]])
        parents = np.concatenate([parents, parents[cut]])

        # Each half gives up one corner, and its side toward the other half has no midpoint.
        triangles[cut, end] = midpoints[cut, side]
        midpoints[cut, end] = _NO_MIDPOINT
        triangles[second_halves, start] = midpoints[cut, side]
        midpoints[second_halves, apex] = _NO_MIDPOINT
    return triangles, parents


def _distinct_in_single_precision(surfaces: RegionSurfaces) -> Floats:
    """Round the vertices, and move those that are then equal by doubling steps until none are."""
    starts, ends = surfaces.points[surfaces.sides().T]
    median_side = np.median(np.linalg.norm(ends - starts, axis=1))
    greatest_coordinate = np.abs(surfaces.points).max()
    move = FIRST_MOVE_IN_ROUNDING_STEPS * float(np.spacing(np.float32(greatest_coordinate)))
    directions = _parting_directions(surfaces)

    points = surfaces.points.astype(np.float32)
    while (is_repeated := _are_repeated(points)).any():
        if move > MAX_MOVE_IN_SIDES * median_side:
            raise ValueError(
                f".stl has single precision, which is too coarse for cells of the size "
                f"{median_side:.3g} at coordinates of {greatest_coordinate:.3g}: move the mesh "
                "toward the origin, or write another format"
            )
        points[is_repeated] += move * directions[is_repeated]
        move *= 2
    return points.astype(float)


def _parting_directions(surfaces: RegionSurfaces) -> Floats:
    """Return the direction in which each vertex is to leave others that lie in the same place.

    Toward its neighbours, the tip of a cone draws back from whatever it touches. That holds for a
    cone of the region and for a hollow in it. The two faces of an interface have the same
    neighbours, so each also moves into its own region.
    """
    starts, ends = surfaces.sides().T
    to_neighbours = _normalised(surfaces.points[ends] - surfaces.points[starts])
    outward = surfaces.unit_normals().repeat(3, axis=0)
    mean_to_neighbours = sums_by(starts, to_neighbours) / np.bincount(starts)[:, None]
    return mean_to_neighbours - INWARD_WEIGHT * _normalised(sums_by(starts, outward))


def _are_repeated(points: Floats) -> Bools:
    """Mark the points that are equal to another."""
    _, place = distinct_rows(points)
    is_repeated: Bools = np.bincount(place)[place] > 1
    return is_repeated


def _normalised(vectors: Floats) -> Floats:
    """Scale (n, 3) vectors to the length 1. Those without a length stay as they are."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    units: Floats = vectors / np.where(lengths > 0, lengths, 1)
    return units
