"""`Outline`, the planar graph whose edges are to become facets of the mesh."""

from typing import NamedTuple

import numpy as np
import shapely

from fem_strips.geometry.edge_lists import divide_edges, lengths, pair_keys
from fem_strips.geometry.touching import split_edges
from fem_strips.regions.polygons import crossing_sums
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

# The kinds of edge. Where two edges coincide, the greater kind wins.
BORDER = 0  # Between two regions.
CRACK = 1  # A curve that the option `split` cuts open.
SLIT = 2  # Boundary with the domain on both of its sides: a notch of no width.
OUTER = 3  # Boundary with the domain on one side, also round a hole.

# Added to a length in a denominator, so that 0 / 0 gives 0.
TINY = 1e-300


def as_complex(pairs: Floats) -> Array:
    """Turn (..., 2) pairs into numbers x + iy, which NumPy can rotate, sort and compare whole."""
    numbers: Array = pairs @ [1, 1j]
    return numbers


def are_enclosed(positions: Floats, lines: Floats) -> Bools:
    """Mark the (n, 2) positions inside closed loops of (m, 2, 2) `lines`, by the even-odd rule."""
    crossing_counts = crossing_sums(lines, np.ones(len(lines), int), positions)
    is_odd: Bools = crossing_counts % 2 == 1
    return is_odd


class Outline(NamedTuple):
    """The boundary of the domain and the curves inside it, as straight edges.

    Attributes:
        points: (n, 2) positions.
        edges: (m, 2) rows of `points`.
        kinds: `BORDER`, `CRACK`, `SLIT` or `OUTER` for each edge. The last two are the boundary.
        sides: (m, 2) labels, of the region to the right of each edge and of that to its left, if y
            points up. The outside and the regions that are not to be meshed have 0.
        pins: (k, 2) positions of the points that must stay, such as the corners of the boundary.
            Unlike indices, they remain valid when the points are renumbered.
    """

    points: Floats
    edges: Ints
    kinds: Ints
    sides: Ints
    pins: Floats = np.empty((0, 2))

    @property
    def lengths(self) -> Floats:
        return lengths(self.points, self.edges)

    @property
    def midpoints(self) -> Floats:
        midpoints: Floats = self.points[self.edges].mean(axis=1)
        return midpoints

    @property
    def box(self) -> Floats:
        """The least and the greatest corner of the bounding box."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @property
    def is_boundary_edge(self) -> Bools:
        return self.kinds >= SLIT

    @property
    def boundary_edges(self) -> Ints:
        return self.edges[self.is_boundary_edge]

    @property
    def is_boundary_point(self) -> Bools:
        return np.bincount(self.boundary_edges.ravel(), minlength=len(self.points)) > 0

    @property
    def is_shortcut(self) -> Bools:
        """Which edges lead through the domain, from one point of the boundary to another."""
        is_shortcut: Bools = self.is_boundary_point[self.edges].all(axis=1) & ~self.is_boundary_edge
        return is_shortcut

    @property
    def is_pinned(self) -> Bools:
        """Which points are among the `pins`."""
        return np.isin(as_complex(self.points), as_complex(self.pins))

    def boundary_turns(self) -> Floats:
        """Measure how sharply the boundary turns at each point.

        The measure is the length of the sum of the unit vectors along the point's boundary edges.
        For a turn by the angle θ that is 2 sin(θ/2), or about θ. It is 1 at the tip of a slit, and
        0 off the boundary.
        """
        boundary = self.boundary_edges
        vectors = as_complex(self.points[boundary[:, 1]] - self.points[boundary[:, 0]])
        directions = np.exp(1j * np.angle(vectors))
        sums = np.zeros(len(self.points), complex)
        np.add.at(sums, boundary, np.outer(directions, [1, -1]))
        return np.abs(sums)

    def are_inside(self, positions: Floats) -> Bools:
        """Mark those of the (n, 2) positions that lie in the domain."""
        return are_enclosed(positions, self.points[self.edges[self.kinds == OUTER]])

    def are_in_sight(self, starts: Floats, stops: Floats) -> Bools:
        """Mark the pairs of positions whose joining line stays in the domain and meets no slit."""
        # The positions themselves may lie on the boundary, so each line is shortened a little.
        near_starts = 0.99 * starts + 0.01 * stops
        near_stops = 0.01 * starts + 0.99 * stops
        lines = np.stack([near_starts, near_stops], axis=1)
        boundary = shapely.STRtree(shapely.linestrings(self.points[self.boundary_edges]))
        blocked, _ = boundary.query(shapely.linestrings(lines), "intersects")
        are_clear = self.are_inside(lines.mean(axis=1))
        are_clear[blocked] = False
        return are_clear

    def are_apart(self, edge: Ints, point: Ints) -> Bools:
        """Mark the pairs of an edge and a point that is no neighbour of either of its ends."""
        ends_and_points = np.column_stack([self.edges[edge].ravel(), point.repeat(2)])
        are_joined: Bools = np.isin(pair_keys(ends_and_points), pair_keys(self.edges), kind="sort")
        return ~(are_joined[::2] | are_joined[1::2])

    def with_edges(self, points: Floats, edges: Ints, parents: Ints) -> "Outline":
        """Make an outline whose edges have the kinds and the sides of their `parents` in this one.

        Each edge must run in the direction of its parent.
        """
        return Outline(points, edges, self.kinds[parents], self.sides[parents], self.pins)

    def tidied(self) -> "Outline":
        """Return the outline without edges of no length, and without unused points.

        Points at the same position become one, and so do edges between the same points.
        """
        _, first_copy, position = np.unique(
            as_complex(self.points), return_index=True, return_inverse=True
        )
        edges = first_copy[position[self.edges]]

        # Of edges that coincide, the first in this order stays, and so has the greatest kind.
        by_kind = np.argsort(-self.kinds, kind="stable")
        has_length = edges[:, 0] != edges[:, 1]
        by_kind = by_kind[has_length[by_kind]]
        _, distinct = np.unique(pair_keys(edges[by_kind]), return_index=True)
        kept = by_kind[distinct]

        used, edges = np.unique(edges[kept], return_inverse=True)
        return self.with_edges(self.points[used], edges.reshape(-1, 2), kept)

    def divided(self, parts: Ints) -> "Outline":
        """Return the outline with each edge cut into its number of equal `parts`."""
        divided = divide_edges(self.points, self.edges, parts)
        return self.with_edges(divided.points, divided.edges, divided.parents)

    def split_at(self, edge: Ints, positions: Floats) -> "Outline":
        """Return the outline with a new point at each of the `positions`, on its `edge`."""
        points = np.concatenate([self.points, positions])
        new_points = np.arange(len(self.points), len(points))
        edges, parents = split_edges(points, self.edges, edge, new_points)
        return self.with_edges(points, edges, parents)
