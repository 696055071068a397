"""Closing the gaps between the curves of a planar graph, by a watershed on its triangulation.

Each triangle joins its neighbour across its longest side that lies on no curve. That leaves basins,
whose borders run along the curves and across the narrowest gaps. The basins then merge into
regions. Lengths are in the units of the planar graph, which `curves` makes.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import paths, sums_by, triangle_areas
from fem_strips.regions.borders import Borders
from fem_strips.regions.closing.barriers import Barriers, barriers_along, reweigh_gaps, steps_across
from fem_strips.regions.closing.basins import mean_strengths, merge_basins
from fem_strips.regions.closing.intensities import Intensities
from fem_strips.regions.closing.planar_graph import PlanarGraph
from fem_strips.regions.closing.texture import texture_weights
from fem_strips.regions.closing.triangulation import Triangulation, triangulate
from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.polygons import polygon_measures
from fem_strips.regions.table import means_of
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A gap up to this long is no wider than the spacing of a curve's points.
NEGLIGIBLE_GAP = 1.5
# A stretch of curve within one region is dropped if it is shorter than this, as are the spurs at
# junctions.
MIN_CRACK_LENGTH = 5.0


class ImageEvidence(NamedTuple):
    """What an image tells of its regions, beside its curves."""

    intensities: Intensities
    texture: float  # From 0 for a plain picture to 1 for one that is full of texture.


class _Watershed(NamedTuple):
    """Two labels for each triangle, which are both 0 outside the domain."""

    pocket: Ints  # The triangles that are joined across their longest gaps.
    basin: Ints  # The pockets that are joined across gaps too wide to be closed.


def close_gaps(
    graph: PlanarGraph,
    widest_gap: float,
    image: ImageEvidence | None,
    unit: float,
    boundary_tolerance: float,
) -> Borders:
    """Divide the domain into regions, and return their borders and the cracks within them.

    Args:
        graph: The curves and the outer boundary.
        widest_gap: The length, in units, of the widest gap that may be closed.
        image: The further evidence, if the data are an image.
        unit: The size of a typical cell.
        boundary_tolerance: How many units a mesher may move the outer boundary.
    """
    if len(graph.boundary) == 0:
        no_rows = np.empty((0, 2), np.int32)
        borders = Borders(np.empty((0, 2)), no_rows, no_rows)
        return replace(borders, unit=unit, boundary_tolerance=boundary_tolerance)

    mesh = triangulate(graph)
    barriers = barriers_along(graph, mesh.edges, widest_gap)
    watershed = _watershed(mesh, barriers, widest_gap)
    if image is not None:
        _weigh_gaps_by_steps(graph, mesh, barriers, watershed, image.intensities, unit)

    basins = _graph_of_basins(graph, mesh, barriers, watershed.basin, image, unit)
    strengths = partial(_border_strengths, texture=0.0 if image is None else image.texture)
    region = merge_basins(basins, strengths)[watershed.basin]

    borders = _numbered_in_reading_order(_borders_between(graph, mesh, barriers, region))
    return replace(borders, unit=unit, boundary_tolerance=boundary_tolerance)


def _watershed(mesh: Triangulation, barriers: Barriers, widest_gap: float) -> _Watershed:
    """Join the triangles across the longest gap of each, and across all gaps that are too wide."""
    is_gap = mesh.is_inner & ~barriers.is_on_curve
    longest_gap = np.zeros(len(mesh.triangles))
    np.maximum.at(longest_gap, mesh.sides[is_gap], barriers.length[is_gap, None])
    is_longest = is_gap & (barriers.length[:, None] == longest_gap[mesh.sides]).any(axis=1)
    is_too_wide = is_gap & (barriers.span > widest_gap)
    return _Watershed(
        pocket=mesh.labels_joined_across(is_longest),
        basin=mesh.labels_joined_across(is_longest | is_too_wide),
    )


def _weigh_gaps_by_steps(
    graph: PlanarGraph,
    mesh: Triangulation,
    barriers: Barriers,
    watershed: _Watershed,
    intensities: Intensities,
    unit: float,
) -> None:
    """Change the `barriers` of the gaps between basins by the step in intensity across each.

    Where four regions nearly meet, the shortest border has no curve, and only this step shows it.
    """
    left, right = watershed.basin[mesh.sides.T]
    is_gap = mesh.is_inner & ~barriers.is_on_curve & (barriers.span > NEGLIGIBLE_GAP)
    gaps = np.flatnonzero(is_gap & (left != right))
    ends = mesh.edges[gaps]

    # A basin can wind round other regions, but the centroid of a pocket lies within it.
    corners = graph.points[mesh.triangles[mesh.is_inside]]
    pocket = watershed.pocket[mesh.is_inside]
    centroids = means_of(_weighted_sums(pocket, triangle_areas(corners), corners.mean(axis=1)))
    targets = centroids[watershed.pocket[mesh.sides[gaps]]]

    steps = steps_across(intensities, graph.points[ends], targets, unit)
    ends_on_boundary = np.isnan(graph.strength[ends]).any(axis=1)
    reweigh_gaps(barriers, gaps, steps, ends_on_boundary)


def _graph_of_basins(
    graph: PlanarGraph,
    mesh: Triangulation,
    barriers: Barriers,
    basin: Ints,
    image: ImageEvidence | None,
    unit: float,
) -> RegionGraph:
    """Sum the area and the colours over each basin, and the strength along each border.

    Only a picture with texture needs colours. Other data get no channels.
    """
    triangles = mesh.triangles[mesh.is_inside]
    corners = graph.points[triangles]
    areas = triangle_areas(corners)
    colours: Floats = np.empty((len(triangles), 0))
    if image is not None and image.texture > 0:
        colours = image.intensities.at(corners.mean(axis=1))
    sizes = np.bincount(basin[mesh.is_inside], areas / graph.unit[triangles].min(axis=1) ** 2)
    sums = np.column_stack([sizes, _weighted_sums(basin[mesh.is_inside], areas, colours)])

    pairs = basin[mesh.sides]
    between = np.flatnonzero(mesh.is_inner & (pairs[:, 0] != pairs[:, 1]))
    length = barriers.length[between] / unit
    strength = np.maximum(barriers.strength[between], barriers.contact_strength[between])
    edge_sums = np.column_stack([length, length * strength])
    return RegionGraph.from_border_parts(sums, pairs[between], edge_sums)


def _border_strengths(basins: RegionGraph, texture: float) -> Floats:
    """Return each border's mean strength, weighted as far as the picture has `texture`."""
    if texture == 0:
        return mean_strengths(basins)
    weighted: Floats = mean_strengths(basins) * texture_weights(basins) ** texture
    return weighted


def _weighted_sums(groups: Ints, weights: Floats, values: Floats) -> Floats:
    """Add up, for each group, the weights of its finite rows of `values` and those rows, weighted.

    Each row keeps a trace of weight, so that a group of nothing but missing values has the mean 0.
    """
    weights = weights * np.isfinite(values).all(axis=1) + 1e-300
    return sums_by(groups, np.column_stack([weights, weights[:, None] * np.nan_to_num(values)]))


def _borders_between(
    graph: PlanarGraph, mesh: Triangulation, barriers: Barriers, region: Ints
) -> Borders:
    """Collect the edges between the triangles' regions, the cracks and the faces of slits."""
    sides = region[mesh.sides[:, ::-1]]  # `Borders` has the region on the right first.
    is_border = (sides[:, 0] != sides[:, 1]) & ~mesh.is_slit
    is_crack = barriers.is_on_curve & mesh.is_inner & ~is_border
    is_crack[is_crack] = _are_in_long_paths(mesh.edges[is_crack], barriers.span[is_crack])
    is_kept = is_border | is_crack

    # A slit has two faces, and each has the outside beyond it.
    slits = mesh.edges[mesh.is_slit]
    left_faces = sides[mesh.is_slit] * [0, 1]
    right_faces = sides[mesh.is_slit] * [1, 0]
    edges = np.concatenate([mesh.edges[is_kept], slits, slits])
    used_points, elements = np.unique(edges, return_inverse=True)
    return Borders(
        points=graph.points[used_points],
        elements=elements.reshape(-1, 2).astype(np.int32),
        sides=np.concatenate([sides[is_kept], left_faces, right_faces]),
    )


def _are_in_long_paths(edges: Ints, span: Floats) -> Bools:
    """Mark the edges whose path, between junctions or ends, has at least `MIN_CRACK_LENGTH`."""
    is_long = np.zeros(len(edges), bool)
    if len(edges):
        entries, starts = paths(edges)
        along_paths = entries // 2
        path_lengths = np.add.reduceat(span[along_paths], starts[:-1])
        is_long[along_paths] = (path_lengths >= MIN_CRACK_LENGTH).repeat(np.diff(starts))
    return is_long


def _numbered_in_reading_order(borders: Borders) -> Borders:
    """Number the regions from 1 by their first points, nearly as the lines of a page are read."""
    labels, sides = np.unique(np.append(0, borders.sides), return_inverse=True)
    sides = sides[1:].reshape(-1, 2).astype(np.int32)

    # The rows are slanted a little, or rounding errors would order the regions that start in one.
    height = borders.points @ [0.0031, 1]
    first_height = np.full(len(labels), np.inf)
    np.minimum.at(first_height, sides, height[borders.elements].min(axis=1, keepdims=True))

    # The centroids decide between regions that start at the same point.
    x, y = polygon_measures(replace(borders, sides=sides)).centre.T
    order = np.argsort(first_height[1:] + 1e-3 * (x + 0.37 * y))
    new_label = np.append(0, order.argsort() + 1).astype(np.int32)
    return replace(borders, sides=new_label[sides])
