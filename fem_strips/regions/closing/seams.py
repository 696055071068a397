"""The seams between the tiles of an image, across which their basins fit together.

Each tile is triangulated with a margin, and keeps the triangles whose circumcentres lie in it.
Those are triangles of the whole image's Delaunay triangulation if their circles reach no further
than the margin. So extra points are put on the seams where no others are near, which keeps the
circles there small. Points on one circle, which can be triangulated in several ways, have one
circumcentre, so that one tile alone makes that choice.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from fem_strips.grid.tiles import SEAM_OFFSET, Tiles
from fem_strips.regions.closing.gaps import BASIN_EDGE, Basins
from fem_strips.regions.closing.planar_graph import PlanarGraph, points_of_curves
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import global_max, rank_offsets
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.shared_items import SharedItems

# No tile has a longer side, in pixels.
MAX_TILE_SIDE = 1024
# In units, the spacing of the extra points, and their least distance from all others. It must be at
# least the widest gap, so that no border runs through them.
SEAM_POINT_SPACING = 16.0
# A circle round a place on a seam has a radius of at most 1.5 spacings. Whether an extra point lies
# in it depends on the points within one more. The rest is for what the graph does to its curves.
MARGIN_IN_SPACINGS = 4


def image_tiles(comm: Comm, shape: tuple[int, ...], unit: float) -> Tiles:
    """Cut an image into tiles whose margins are wide enough for curves of this `unit`."""
    margin = math.ceil(MARGIN_IN_SPACINGS * SEAM_POINT_SPACING * unit)
    return Tiles.squares(comm, shape, MAX_TILE_SIDE, margin)


def deal_curves(
    tiles: Tiles, curves: list[Floats], strengths: Floats, unit: float
) -> dict[int, Array]:
    """Give each tile the `points_of_curves` at both ends of every edge that it sees. Collective."""
    with failing_together(tiles.comm):
        curve_points = points_of_curves(curves, strengths, unit)
        points = curve_points["position"]
        is_edge = np.diff(curve_points["number"]) == 1
        lengths = np.linalg.norm(np.diff(points, axis=0), axis=1) * is_edge
        longer_edge = np.maximum(np.append(lengths, 0), np.append(0, lengths))[: len(points)]
    first_numbers = rank_offsets(tiles.comm, len(points) + len(curves))
    curve_points["number"] += first_numbers[tiles.comm.rank]
    return tiles.deal(curve_points, points, longer_edge)


def with_points_on_seams(graph: PlanarGraph, tiles: Tiles, window: Box, unit: float) -> PlanarGraph:
    """Add points without strength along the seams in a window, where the graph has none nearby."""
    spacing = SEAM_POINT_SPACING * unit
    sites = _sites_on_seams(tiles, window, spacing)
    if len(sites) == 0:
        return graph
    distance, _ = KDTree(graph.points).query(sites)
    added = sites[distance > spacing]
    return graph.with_points(added, np.full(len(added), np.nan), np.full(len(added), unit))


def joined_across_seams(comm: Comm, of_tiles: list[Basins]) -> Basins:
    """Number the basins of all tiles in one run, and list each edge on a seam once. Collective.

    Returns:
        The basins of this rank's tiles. An edge on a seam has one of them on one side, and on the
        other that of a later tile.
    """
    basins = _end_to_end(comm, of_tiles)
    sides = basins.edges["sides"]
    # An edge on a seam comes twice, with one basin each. Their sum less the own one is the other.
    outer = np.flatnonzero((sides == 0).any(axis=1))
    own = sides[outer].max(axis=1)
    beyond = _sums_over_copies(comm, basins.points[basins.edges["ends"][outer]], own) - own
    sides[outer, sides[outer].argmin(axis=1)] = beyond
    is_second_copy = (beyond > 0) & (beyond < own)
    return basins._replace(edges=np.delete(basins.edges, outer[is_second_copy]))


def exact_keys(points: Floats) -> Ints:
    """Return two integers for each of the (..., 2) points, which only equal points share."""
    return scrambled(points.view(np.int64))


def _sites_on_seams(tiles: Tiles, window: Box, spacing: float) -> Floats:
    """List the (n, 2) places in a window that lie at multiples of `spacing` along a seam."""
    sites = [np.empty((0, 2))]
    for axis in range(2):
        across = window[axis]
        along = window[1 - axis]
        seams = tiles.cuts[axis][1:-1]
        seams = seams[(seams >= across.start) & (seams <= across.stop)]
        steps = np.arange(math.ceil(along.start / spacing), math.ceil(along.stop / spacing))
        along_and_across = np.meshgrid(spacing * steps, seams - SEAM_OFFSET)
        x, y = along_and_across if axis == 0 else along_and_across[::-1]
        sites.append(np.column_stack([x.ravel(), y.ravel()]))
    return np.concatenate(sites)


def _end_to_end(comm: Comm, of_tiles: list[Basins]) -> Basins:
    """Concatenate the basins of this rank's tiles, with numbers that go on from the last rank's."""
    basin_count = sum(len(basins.sums) for basins in of_tiles)
    basins_before = rank_offsets(comm, basin_count)[comm.rank]
    # A rank without tiles learns from the others how many sums a basin has.
    column_count = global_max(comm, np.array([basins.sums.shape[1] for basins in of_tiles], int))
    points_before = 0
    for basins in of_tiles:
        basins.edges["ends"] += points_before
        basins.edges["sides"] += basins_before * (basins.edges["sides"] > 0)
        points_before += len(basins.points)
        basins_before += len(basins.sums)
    no_basins = Basins(np.empty((0, column_count)), np.empty((0, 2)), np.empty(0, BASIN_EDGE))
    sums, points, edges = zip(no_basins, *of_tiles, strict=True)
    return Basins(np.concatenate(sums), np.concatenate(points), np.concatenate(edges))


def _sums_over_copies(comm: Comm, lines: Floats, values: Ints) -> Ints:
    """Add up the `values` of all the (n, 2, 2) `lines`, on any rank, that have the same ends."""
    sorted_ends = np.sort(lines @ [1, 1j], axis=1)
    keys, line = distinct_rows(exact_keys(sorted_ends.view(float)))
    own_sums = np.zeros(len(keys), np.int64)
    np.add.at(own_sums, line, values)
    sums: Ints = SharedItems(comm, keys).reduce(own_sums, np.add)[line]
    return sums
