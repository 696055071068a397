"""The curves that the facets of a mesh are to follow."""

from typing import NamedTuple

import numpy as np
import shapely

from fem_strips.geometry.edge_lists import divide_edges, lengths, pair_keys
from fem_strips.geometry.touching import split_edges
from fem_strips.regions.polygons import crossing_sums
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The kinds of edge. Where two coincide, the later wins. A slit has the inside on both of its sides.
BORDER, CRACK, SLIT, RIM = range(4)


class Outline(NamedTuple):
    points: Floats
    edges: Ints
    kinds: Ints
    pins: Floats  # The places of those points that must stay.

    @property
    def lengths(self) -> Floats:
        return lengths(self.points, self.edges)

    @property
    def boundary(self) -> Ints:
        return self.edges[self.kinds >= SLIT]

    @property
    def is_on_boundary(self) -> Bools:
        return np.bincount(self.boundary.ravel(), minlength=len(self.points)) > 0

    @property
    def is_pinned(self) -> Bools:
        return np.isin(self.points @ [1, 1j], self.pins @ [1, 1j])

    def turns(self) -> Floats:
        """For each point, about the angle by which the boundary turns. It is 1 at a slit's tip."""
        way = np.diff(self.points[self.boundary], axis=1)[:, 0] @ [1, 1j]
        turn = np.zeros(len(self.points), complex)
        np.add.at(turn, self.boundary, np.outer(np.exp(1j * np.angle(way)), [1, -1]))
        return np.abs(turn)

    def are_inside(self, places: Floats) -> Bools:
        rim = self.points[self.edges[self.kinds == RIM]]
        inside: Bools = crossing_sums(rim, np.ones(len(rim), int), places) % 2 == 1
        return inside

    def are_in_sight(self, starts: Floats, stops: Floats) -> Bools:
        """Whether the way between each pair of places keeps inside, and crosses no notch."""
        ways = np.stack([0.99 * starts + 0.01 * stops, 0.01 * starts + 0.99 * stops], axis=1)
        walls = shapely.STRtree(shapely.linestrings(self.points[self.boundary]))
        are_clear = self.are_inside(ways.mean(axis=1))
        are_clear[walls.query(shapely.linestrings(ways), "intersects")[0]] = False
        return are_clear

    def are_apart(self, edge: Ints, point: Ints) -> Bools:
        """For edges with a point each: whether no edge joins that to one of their ends."""
        pairs = np.column_stack([self.edges[edge].ravel(), point.repeat(2)])
        are_joined: Bools = np.isin(pair_keys(pairs), pair_keys(self.edges), kind="sort")
        return ~(are_joined[::2] | are_joined[1::2])

    def redrawn(self, points: Floats, edges: Ints, kinds: Ints) -> "Outline":
        """Without edges of no length, second copies of points and of edges, and unused points."""
        _, first, number = np.unique(points @ [1, 1j], return_index=True, return_inverse=True)
        edges = first[number[edges]]
        order = np.argsort(-kinds, kind="stable")
        order = order[edges[order, 0] != edges[order, 1]]
        kept = order[np.unique(pair_keys(edges[order]), return_index=True)[1]]
        used, edges = np.unique(edges[kept], return_inverse=True)
        return Outline(points[used], edges.reshape(-1, 2), kinds[kept], self.pins)

    def divided(self, parts: Ints) -> "Outline":
        points, edges, parent = divide_edges(self.points, self.edges, parts)
        return Outline(points, edges, self.kinds[parent], self.pins)

    def through(self, edge: Ints, places: Floats) -> "Outline":
        """With a new point on each of these edges."""
        points = np.concatenate([self.points, places])
        edges, parent = split_edges(
            points, self.edges, edge, np.arange(len(self.points), len(points))
        )
        return Outline(points, edges, self.kinds[parent], self.pins)
