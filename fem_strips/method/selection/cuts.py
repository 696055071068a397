"""The cells that strips cut, and those that lie too near the boundary to hold one."""

import numpy as np

from fem_strips.fem.cells import CellArrays, Cells
from fem_strips.geometry.strips import Footprint, headings, positions, strips_at
from fem_strips.method.selection.footprints import inside
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.bins import Bins, near, near_in_space, point
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# A line through a node would touch cells at a corner only, or cells on both of its sides. Moving
# it by this much of a cell, in no special direction, leaves one edge-connected chain.
NUDGE_X, NUDGE_Y, NUDGE_Z = 3.0e-3, 1.1e-3, 0.37e-3


def cut_by(cells: Cells, strips: Array, half_length: float) -> Bools:
    """The cells that the strips' centre lines cross, or the plates' middle planes."""
    cut = _cut if cells.dimension == 2 else _cut_by_plates
    lengths = half_length * np.array(strips["scale"], float)
    return cut(cells.arrays, positions(strips), headings(strips), lengths)


def beyond_margin(cells: Cells, margin: float) -> Bools:
    """The cells whose midpoints are further than `margin` from ∂Ω. Collective."""
    if cells.extent is not None:
        inside_all, least = np.ones(len(cells), bool), margin * (1 + 1e-6)
        for x, length in zip(cells.midpoints.T, cells.extent, strict=True):
            inside_all &= (least < x) & (x < length - least)
        return inside_all
    facets = cells.boundary
    if cells.dimension == 3:  # There a facet's midpoint stands for it.
        centres = Halo(cells.comm, facets[:, 0], 1.01 * margin, cells.box).extend(facets[:, 0])
        return ~inside(cells.bins, strips_at(centres, 0 * centres), Footprint(margin, margin, True))
    longest = extremes(cells.comm, np.linalg.norm(facets[:, 1] - facets[:, 0], axis=1))[1]
    facets = Halo(cells.comm, facets[:, 0], 1.01 * margin + longest, cells.box).extend(facets)
    return ~_near_lines(cells.bins, facets, margin * (1 + 1e-6))


@kernel
def _cut(cells: CellArrays, centres: Floats, angle: Floats, half_lengths: Floats) -> Bools:
    bins, size, nodes, corners, radius = cells
    cut = np.zeros(len(size), np.bool_)
    found = np.empty(len(size), np.int32)
    along, across = np.empty(corners.shape[1]), np.empty(corners.shape[1])
    for i in range(len(centres)):
        x, y, cos, sin = centres[i, 0], centres[i, 1], np.cos(angle[i]), np.sin(angle[i])
        half_length = half_lengths[i]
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
def _cut_by_plates(cells: CellArrays, centres: Floats, normals: Floats, radii: Floats) -> Bools:
    """Those with corners on both sides, whose midpoints lie over a plate."""
    bins, size, nodes, corners, radius = cells
    cut = np.zeros(len(size), np.bool_)
    found = np.empty(len(size), np.int32)
    for i in range(len(centres)):
        (x, y, z), (a, b, c) = point(centres, i), point(normals, i)
        for j in found[: near_in_space(bins, x, y, z, np.hypot(radii[i], radius), found)]:
            dx, dy, dz = bins.points[j, 0] - x, bins.points[j, 1] - y, bins.points[j, 2] - z
            off = a * dx + b * dy + c * dz
            is_beside = dx**2 + dy**2 + dz**2 - off**2 > 1.001 * radii[i] ** 2
            if cut[j] or abs(off) > 1.01 * radius or is_beside:
                continue
            level, above = (a * NUDGE_X + b * NUDGE_Y + c * NUDGE_Z) * size[j], 0
            for k in corners[j]:
                above += (
                    a * (nodes[k, 0] - x) + b * (nodes[k, 1] - y) + c * (nodes[k, 2] - z) > level
                )
            cut[j] = 0 < above < corners.shape[1]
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
