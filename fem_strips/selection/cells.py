"""A rank's cells as plain arrays, and which of them a strip cuts."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_strips.arrays import Array, Bools, Floats, Ints
from fem_strips.bins import Bins, near, sort_into_bins
from fem_strips.kernels import kernel
from fem_strips.model.strips import positions

# A line through a node would touch cells at a corner only, or cells on both of its sides. Moving
# it by this much of a cell, in no special direction, leaves one edge-connected chain.
NUDGE_X, NUDGE_Y = 3.0e-3, 1.1e-3


@dataclass(frozen=True)
class Cells:
    """The convex cells that one rank owns."""

    comm: MPI.Comm
    size: Floats  # The root of the area (a triangle's doubled), or more for a stretched cell.
    nodes: Floats
    corners: Ints  # Each cell's rows in `nodes`.
    radius: float  # No corner is further than this from its cell's midpoint.
    typical_size: float  # The median over all ranks.
    boundary: Floats  # (n, 2, 2): the facets of ∂Ω, from all ranks.

    @cached_property
    def bins(self) -> Bins:
        """Of the midpoints. Made on first use, which is after the solver's peak in memory."""
        x, y = (sum(axis[corner] for corner in self.corners.T) for axis in self.nodes.T[:2])
        return sort_into_bins(np.column_stack([x, y]) / self.corners.shape[1])

    @property
    def midpoints(self) -> Floats:
        return self.bins.points

    def cut_by(self, strips: Array, half_length: float) -> Bools:
        """The cells that the strips' centre lines cross."""
        centres = positions(strips)
        angle = np.array(strips["angle"])
        nodes, corners = np.ascontiguousarray(self.nodes), np.ascontiguousarray(self.corners)
        return _cut(self.bins, self.size, nodes, corners, self.radius, centres, angle, half_length)

    def beyond_margin(self, margin: float) -> Bools:
        """The cells whose midpoints are further than `margin` from ∂Ω."""
        return ~_near_lines(self.bins, self.boundary, margin * (1 + 1e-6))


@kernel
def _cut(
    bins: Bins,
    size: Floats,
    nodes: Floats,
    corners: Ints,
    radius: float,
    centres: Floats,
    angle: Floats,
    half_length: float,
) -> Bools:
    cut = np.zeros(len(size), np.bool_)
    found = np.empty(len(size), np.int32)
    along, across = np.empty(corners.shape[1]), np.empty(corners.shape[1])
    for i in range(len(centres)):
        x, y, cos, sin = centres[i, 0], centres[i, 1], np.cos(angle[i]), np.sin(angle[i])
        for k in range(near(bins, x, y, half_length + 1.01 * radius, found)):
            j = found[k]
            if abs((bins.points[j, 1] - y) * cos - (bins.points[j, 0] - x) * sin) > 1.01 * radius:
                continue
            for a in range(len(along)):
                dx = nodes[corners[j, a], 0] - x - NUDGE_X * size[j]
                dy = nodes[corners[j, a], 1] - y - NUDGE_Y * size[j]
                along[a], across[a] = dx * cos + dy * sin, dy * cos - dx * sin
            # The endless line meets a convex cell between its first and last crossing of a chord.
            first, last = np.inf, -np.inf
            for a in range(len(along)):
                for b in range(a):
                    if (across[a] > 0) != (across[b] > 0):
                        at = (along[a] * across[b] - along[b] * across[a]) / (across[b] - across[a])
                        first, last = min(first, at), max(last, at)
            cut[j] |= first < half_length and last > -half_length
    return cut


@kernel
def _near_lines(bins: Bins, lines: Floats, distance: float) -> Bools:
    hit = np.zeros(len(bins.points), np.bool_)
    found = np.empty(len(hit), np.int32)
    for line in lines:
        x, y = line[0, 0], line[0, 1]
        run, rise = line[1, 0] - x, line[1, 1] - y
        square = run * run + rise * rise
        for k in range(near(bins, x + run / 2, y + rise / 2, distance + square**0.5 / 2, found)):
            dx, dy = bins.points[found[k], 0] - x, bins.points[found[k], 1] - y
            share = min(max((dx * run + dy * rise) / square, 0.0), 1.0)
            hit[found[k]] |= (dx - share * run) ** 2 + (dy - share * rise) ** 2 <= distance**2
    return hit
