"""The merging of the tiles' basins into regions, and the borders and cracks that this leaves."""

from dataclasses import replace
from functools import partial

import numpy as np

from fem_strips.geometry.edge_lists import paths
from fem_strips.grid.tiles import Tiles
from fem_strips.regions.borders import Borders
from fem_strips.regions.closing.basins import mean_strengths, merge_basins
from fem_strips.regions.closing.gaps import Basins
from fem_strips.regions.closing.seams import exact_keys, joined_across_seams
from fem_strips.regions.closing.texture import texture_weights
from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.polygons import polygon_measures
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather, global_max, rank_offsets
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.spread_rows import SpreadRows, own_sums

# A stretch of curve within one region is dropped if it is shorter than this, as are the spurs at
# junctions.
MIN_CRACK_LENGTH = 5.0

# Regions are numbered in rows that rise by this much along x. With level rows, rounding errors
# would order the regions that start in one.
_ROW_SLANT = 0.0031
# Their centroids count with these weights of x and y, to order those that start at the same point.
_CENTROID_WEIGHTS = 1e-3 * np.array([1, 0.37])

# What a tile needs to know of an edge nearby, to measure a crack.
_CRACK_EDGE = np.dtype([("ends", "f8", (2, 2)), ("span", "f8"), ("tile", "i4")])


def enclose_regions(tiles: Tiles, of_tiles: list[Basins], unit: float, texture: float) -> Borders:
    """Merge basins into regions, and return their borders and the cracks within them. Collective.

    Args:
        tiles: All tiles.
        of_tiles: The basins of each of this rank's tiles. They are used up.
        unit: The size of a typical cell.
        texture: From 0 for a field or a plain picture to 1 for a picture that is full of texture.
    """
    basins = joined_across_seams(tiles.comm, of_tiles)
    of_tiles.clear()
    edges = basins.edges
    edges["sides"] = _regions_beside_edges(tiles.comm, basins, unit, texture)

    is_crack = edges["is_on_curve"] & (edges["sides"][:, 0] == edges["sides"][:, 1])
    is_crack &= ~edges["is_slit"]
    is_crack[is_crack] = _are_in_long_cracks(tiles, basins.points, edges[is_crack])
    borders = _borders_along(tiles.comm, basins.points, edges, is_crack)
    return replace(_numbered_in_reading_order(borders), unit=unit)


def _regions_beside_edges(comm: Comm, basins: Basins, unit: float, texture: float) -> Ints:
    """Merge the basins, and return the regions to the left and right of each edge. Collective."""
    edges = basins.edges
    is_inner = edges["sides"].all(axis=1) & ~edges["is_slit"]
    offsets = 1 + rank_offsets(comm, len(basins.sums))
    own = np.arange(offsets[comm.rank], offsets[comm.rank + 1])

    # A basin that a seam has cut becomes whole again.
    rows = SpreadRows(comm, int(offsets[-1]), np.append(own, edges["sides"]))
    sides = rows.index(edges["sides"])
    whole_basin = rows.components(sides[is_inner & edges["is_open"]])
    sides = whole_basin[sides]
    count = global_max(comm, whole_basin) + 1
    sums = own_sums(comm, count, whole_basin[rows.index(own)], basins.sums.T)

    length = edges["length"] / unit
    edge_sums = np.column_stack([length, length * edges["strength"]])
    graph = RegionGraph.from_border_parts(sums, sides[is_inner], edge_sums[is_inner], comm)
    region = merge_basins(graph, partial(_border_strengths, texture=texture))
    return graph.at(region, sides)


def _border_strengths(basins: RegionGraph, texture: float) -> Floats:
    """Return each border's mean strength, weighted as far as the picture has `texture`."""
    if texture == 0:
        return mean_strengths(basins)
    weighted: Floats = mean_strengths(basins) * texture_weights(basins) ** texture
    return weighted


def _are_in_long_cracks(tiles: Tiles, points: Floats, edges: Array) -> Bools:
    """Mark the edges whose path, between junctions or ends, has `MIN_CRACK_LENGTH`. Collective.

    A path that leaves the margin of an edge's tile is long enough by then.
    """
    records = np.empty(len(edges), _CRACK_EDGE)
    records["ends"] = points[edges["ends"]]
    records["span"] = edges["span"]
    records["tile"] = edges["tile"]
    is_long = [np.empty(0, bool)]
    for number, nearby in tiles.deal(records, records["ends"][:, 0]).items():
        _, nodes = np.unique(nearby["ends"] @ [1, 1j], return_inverse=True)
        lengths = _path_lengths(nodes.reshape(-1, 2), nearby["span"])
        is_long.append(lengths[nearby["tile"] == number] >= MIN_CRACK_LENGTH)
    return np.concatenate(is_long)


def _path_lengths(edges: Ints, span: Floats) -> Floats:
    """Return for each edge the sum of the `span` along its path, between junctions or ends."""
    lengths = np.zeros(len(edges))
    if len(edges):
        entries, starts = paths(edges)
        along_paths = entries // 2
        of_paths = np.add.reduceat(span[along_paths], starts[:-1])
        lengths[along_paths] = of_paths.repeat(np.diff(starts))
    return lengths


def _borders_along(comm: Comm, points: Floats, edges: Array, is_crack: Bools) -> Borders:
    """Collect the edges between regions, the cracks and the faces of slits, tile after tile."""
    is_border = (edges["sides"][:, 0] != edges["sides"][:, 1]) & ~edges["is_slit"]
    # A slit has two faces, and each has the outside beyond it.
    left_faces = edges[edges["is_slit"]]
    right_faces = left_faces.copy()
    left_faces["sides"][:, 1] = 0
    right_faces["sides"][:, 0] = 0
    kept = np.concatenate([edges[is_border | is_crack], left_faces, right_faces])
    kept = kept[kept["tile"].argsort(kind="stable")]

    # Of the copies that several tiles have of a point, the first stands for all.
    used, ends = np.unique(kept["ends"], return_inverse=True)
    points = points[used]
    _, first, distinct = np.unique(points @ [1, 1j], return_index=True, return_inverse=True)
    used, elements = np.unique(first[distinct[ends]], return_inverse=True)
    points = points[used]
    shared = np.arange(len(points) if comm.size > 1 else 0)
    return Borders(
        points=points,
        elements=elements.reshape(-1, 2).astype(np.int32),
        sides=kept["sides"][:, ::-1],  # `Borders` has the region on the right first.
        comm=comm,
        shared=shared,
        keys=exact_keys(points[shared]),
        is_in_fixed_order=True,
    )


def _numbered_in_reading_order(borders: Borders) -> Borders:
    """Number the regions from 1 by their first points, nearly as lines are read. Collective."""
    comm = borders.comm
    own_labels, own_sides = np.unique(np.append(0, borders.sides), return_inverse=True)
    labels, index = np.unique(allgather(comm, own_labels), return_inverse=True)
    sides = labels.searchsorted(borders.sides).astype(np.int32)

    height = (borders.points @ [_ROW_SLANT, 1])[borders.elements].min(axis=1, keepdims=True)
    own_first_height = np.full(len(own_labels), np.inf)
    np.minimum.at(own_first_height, own_sides[1:].reshape(-1, 2), height)
    first_height = np.full(len(labels), np.inf)
    np.minimum.at(first_height, index, allgather(comm, own_first_height))

    centroids = polygon_measures(replace(borders, sides=sides)).centre
    order = np.argsort(first_height[1:] + centroids @ _CENTROID_WEIGHTS)
    new_label = np.append(0, order.argsort() + 1).astype(np.int32)
    return replace(borders, sides=new_label[sides])
