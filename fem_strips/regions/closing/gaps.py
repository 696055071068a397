"""The basins between the curves of a planar graph, by a watershed on its triangulation.

Each triangle joins its neighbour across its longest side that lies on no curve. That leaves basins,
whose borders run along the curves and across the narrowest gaps. Lengths are in the units of the
planar graph. The basins are those of one tile, and `seams` joins them to the other tiles'.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import sums_by, triangle_areas
from fem_strips.geometry.strips import TINY
from fem_strips.grid.tiles import Tiles
from fem_strips.regions.closing.barriers import Barriers, barriers_along, reweigh_gaps, steps_across
from fem_strips.regions.closing.intensities import Intensities
from fem_strips.regions.closing.planar_graph import PlanarGraph
from fem_strips.regions.closing.triangulation import Triangulation, circumcentres, triangulate
from fem_strips.regions.table import means_of
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

# A gap up to this long is no wider than the spacing of a curve's points.
NEGLIGIBLE_GAP = 1.5

# An edge of the triangulation that may become a border or a crack.
BASIN_EDGE = np.dtype(
    [
        ("ends", "i8", (2,)),  # Rows of the basins' `points`.
        ("sides", "i8", (2,)),  # The basins to the left and right, or 0 if the tile has none there.
        ("length", "f8"),
        ("span", "f8"),  # The length in units.
        ("strength", "f8"),
        ("tile", "i4"),
        ("is_on_curve", "?"),
        ("is_slit", "?"),
        ("is_open", "?"),  # Whether its two triangles belong to one basin, as they may on a seam.
    ]
)


class ImageEvidence(NamedTuple):
    """What an image tells of its regions, beside its curves."""

    intensities: Intensities
    unit: float
    has_texture: bool


class Basins(NamedTuple):
    """The basins of one tile or of several, numbered from 1. Some numbers may be unused.

    Attributes:
        sums: A row for each basin, with its size in cells, a weight, and the weighted sum of each
            colour. Only a picture with texture has colours.
        points: The (n, 2) ends of the edges.
        edges: `BASIN_EDGE` records.
    """

    sums: Floats
    points: Floats
    edges: Array


def find_basins(
    graph: PlanarGraph, widest_gap: float, image: ImageEvidence | None, tiles: Tiles, number: int
) -> Basins:
    """Divide a tile into basins. It has the triangles whose circumcentres lie in it.

    Args:
        graph: The curves and the outer boundary, in the tile and round it.
        widest_gap: The length, in units, of the widest gap that may be closed.
        image: The further evidence, if the data are an image.
        tiles: All tiles.
        number: The number of this one.
    """
    if len(graph.boundary) == 0:
        no_sums = _basin_sums(graph, np.empty((0, 3), int), np.empty(0, int), image)
        return Basins(no_sums, np.empty((0, 2)), np.empty(0, BASIN_EDGE))

    mesh = triangulate(graph)
    centres = circumcentres(graph.points[mesh.triangles[mesh.is_inside]])
    is_in_tile = mesh.is_inside.copy()
    is_in_tile[mesh.is_inside] = tiles.number_at(centres) == number

    barriers = barriers_along(graph, mesh.edges, widest_gap)
    is_gap = mesh.is_inner & ~barriers.is_on_curve
    is_longest = _are_longest_gaps(mesh, barriers.length, is_gap)
    is_open = is_longest | (is_gap & (barriers.span > widest_gap))
    basin = mesh.labels_joined_across(is_open, is_in_tile)
    if image is not None:
        pocket = mesh.labels_joined_across(is_longest, mesh.is_inside)
        _weigh_gaps_by_steps(graph, mesh, barriers, basin, pocket, image)

    edges = _edges_of_basins(mesh, barriers, basin, is_open)
    edges["tile"] = number
    used_points, ends = np.unique(edges["ends"], return_inverse=True)
    edges["ends"] = ends.reshape(-1, 2)
    sums = _basin_sums(graph, mesh.triangles[is_in_tile], basin[is_in_tile], image)
    return Basins(sums, graph.points[used_points], edges)


def _are_longest_gaps(mesh: Triangulation, length: Floats, is_gap: Bools) -> Bools:
    """Mark the edges that are the longest gap of one of their triangles."""
    longest_gap = np.zeros(len(mesh.triangles))
    np.maximum.at(longest_gap, mesh.sides[is_gap], length[is_gap, None])
    is_longest: Bools = (length[:, None] == longest_gap[mesh.sides]).any(axis=1)
    return is_gap & is_longest


def _weigh_gaps_by_steps(
    graph: PlanarGraph,
    mesh: Triangulation,
    barriers: Barriers,
    basin: Ints,
    pocket: Ints,
    image: ImageEvidence,
) -> None:
    """Change the `barriers` of the gaps between basins by the step in intensity across each.

    Where four regions nearly meet, the shortest border has no curve, and only this step shows it.
    A `pocket` is a part of a basin, whose triangles are joined across their longest gaps alone.
    """
    left, right = basin[mesh.sides.T]
    is_gap = mesh.is_inner & ~barriers.is_on_curve & (barriers.span > NEGLIGIBLE_GAP)
    gaps = np.flatnonzero(is_gap & (left != right))
    ends = mesh.edges[gaps]

    # A basin can wind round other regions, but the centroid of a pocket lies within it.
    corners = graph.points[mesh.triangles[mesh.is_inside]]
    moments = _weighted_sums(pocket[mesh.is_inside], triangle_areas(corners), corners.mean(axis=1))
    targets = means_of(moments)[pocket[mesh.sides[gaps]]]

    steps = steps_across(image.intensities, graph.points[ends], targets, image.unit)
    ends_on_boundary = np.isnan(graph.strength[ends]).any(axis=1)
    reweigh_gaps(barriers, gaps, steps, ends_on_boundary)


def _edges_of_basins(mesh: Triangulation, barriers: Barriers, basin: Ints, is_open: Bools) -> Array:
    """Make a record of each edge round a basin, and of each on a curve or a slit within one."""
    sides = basin[mesh.sides]
    may_be_drawn = (sides[:, 0] != sides[:, 1]) | barriers.is_on_curve | mesh.is_slit
    kept = np.flatnonzero(may_be_drawn & sides.any(axis=1))
    edges = np.zeros(len(kept), BASIN_EDGE)
    edges["ends"] = mesh.edges[kept]
    edges["sides"] = sides[kept]
    edges["length"] = barriers.length[kept]
    edges["span"] = barriers.span[kept]
    edges["strength"] = np.maximum(barriers.strength, barriers.contact_strength)[kept]
    edges["is_on_curve"] = barriers.is_on_curve[kept]
    edges["is_slit"] = mesh.is_slit[kept]
    edges["is_open"] = is_open[kept]
    return edges


def _basin_sums(
    graph: PlanarGraph, triangles: Ints, basin: Ints, image: ImageEvidence | None
) -> Floats:
    """Add up the area and the colours of the `triangles` in each `basin`."""
    corners = graph.points[triangles]
    areas = triangle_areas(corners)
    colours: Floats = np.empty((len(triangles), 0))
    if image is not None and image.has_texture:
        colours = image.intensities.at(corners.mean(axis=1))
    sizes = np.bincount(basin, areas / graph.unit[triangles].min(axis=1) ** 2)
    return np.column_stack([sizes, _weighted_sums(basin, areas, colours)])[1:].astype(float)


def _weighted_sums(groups: Ints, weights: Floats, values: Floats) -> Floats:
    """Add up, for each group, the weights of its finite rows of `values` and those rows, weighted.

    Each row keeps a trace of weight, so that a group of nothing but missing values has the mean 0.
    """
    weights = weights * np.isfinite(values).all(axis=1) + TINY
    return sums_by(groups, np.column_stack([weights, weights[:, None] * np.nan_to_num(values)]))
