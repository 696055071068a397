"""The `Regions` that the surface elements of a search enclose, in a volume or on a solid mesh.

`watershed` labels the nodes. The borders then cross each edge between two labels where the surface
elements do, and a cut edge within one region is part of a crack. Everything is collective.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.strips import positions
from fem_strips.geometry.surfels import are_of_sheets, in_voxels
from fem_strips.regions.closing.surface_distance import NEAR_DISTANCE, SurfaceDistance
from fem_strips.regions.closing.watershed import label_nodes
from fem_strips.regions.cracks import without_small_cracks
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.node_graph import NodeGraph, in_chunks
from fem_strips.regions.in_meshes import table_of_cells
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import Measures, RegionTable, label_sums, means_of
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box, global_max
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.halo import with_nearby

# The radius, in cells, of the widest hole in a surface that is closed. It bounds the halo.
MAX_HOLE_RADIUS = 20.0
# That radius where surfaces truly end. A thin sheet does, and a crack in a field must leave the
# last ligament whole.
MAX_HOLE_RADIUS_AT_TRUE_ENDS = NEAR_DISTANCE
# Within so many cells of a border, a cut edge inside a region is that border's fringe, not a crack.
# A surfel's disc overhangs a border by its diameter at most.
FRINGE_WIDTH = 2.5


class _ClosedSurfaces(NamedTuple):
    """The labelled nodes, and the surface elements from which the labels come."""

    labelling: Labelling
    distances: SurfaceDistance
    region_count: int


@timed("regions")
def close_volume_surfaces(
    graph: GridGraph, values: Floats, surfels: Array, voxel: Floats, shear: Floats | None
) -> Regions:
    """Close the surfaces in a volume, and measure the regions between them.

    Args:
        graph: This rank's voxels.
        values: The data at those, in one channel.
        surfels: This rank's surface elements, in the volume's own lengths.
        voxel: The lengths of a voxel along x, y and z.
        shear: That of a sheared scan, as `Regions` has it.
    """
    comm = graph.comm
    values = values.reshape(-1, 1)
    are_sheets = are_of_sheets(surfels)
    hole_radius = MAX_HOLE_RADIUS_AT_TRUE_ENDS if are_sheets else MAX_HOLE_RADIUS
    surfels = in_voxels(surfels, voxel)
    closed = _close_surfaces(graph, values, surfels, hole_radius, are_sheets=are_sheets)
    labels = closed.labelling.labels
    count = closed.region_count

    own_labels = labels * graph.is_owned
    with failing_together(comm):
        borders = closed.labelling.borders()
        borders.points[:] *= voxel
        position_sums = np.zeros((count, 4))
        sums = np.zeros((count, 2))
        for nodes in in_chunks(np.arange(len(values))):
            position_sums += label_sums(count, own_labels[nodes], graph.points(nodes) * voxel)
            sums += label_sums(count, own_labels[nodes], values[nodes])
    position_sums = allreduce(comm, position_sums)
    sums = allreduce(comm, sums)

    voxel_counts = sums[:, 0] + _volume_corrections(closed)
    measures = Measures(
        volume=voxel_counts * voxel.prod(),
        surface=borders.measures(count, graph.origin).surface,
        centre=means_of(position_sums),
    )
    table = RegionTable.of(measures, sums)
    regions = Regions(labels.reshape(graph.box_shape), without_small_cracks(borders), table)
    return regions.with_true_areas(shear)


@timed("regions")
def close_field_surfaces(
    graph: MeshGraph, cell_means: Floats, surfels: Array, true_points: Floats | None = None
) -> Regions:
    """Close the surfaces in a field, and label and measure the cells between them.

    Args:
        graph: This rank's cells, in the coordinates in which the search ran.
        cell_means: The (cells, channels) means of the field.
        surfels: This rank's surface elements.
        true_points: The positions of the nodes in the user's mesh, if they differ from the graph's.
            The borders and the table are for these.
    """
    comm = graph.comm
    # The values of any one cell at a node will do, and all ranks can agree on the greatest.
    values = np.full((len(graph.x), cell_means.shape[1]), -np.inf)
    for nodes in graph.corners.T:
        np.maximum.at(values, nodes, cell_means)
    graph.reduce_copies(values, np.maximum)
    values[~graph.present] = np.nan  # These nodes belong to none of this rank's cells.

    labelling, _, count = _close_surfaces(
        graph, values, surfels, MAX_HOLE_RADIUS_AT_TRUE_ENDS, are_sheets=are_of_sheets(surfels)
    )
    if true_points is not None:
        graph = replace(graph, x=true_points, box=bounding_box(comm, true_points))
        labelling = labelling._replace(graph=graph)
    with failing_together(comm):
        borders = labelling.borders()
        labels = labelling.cell_labels(graph.corners)
    table = table_of_cells(graph, labels, count, borders, cell_means)
    return Regions(labels, without_small_cracks(borders), table)


def _close_surfaces(
    graph: NodeGraph, values: Floats, surfels: Array, hole_radius: float, *, are_sheets: bool
) -> _ClosedSurfaces:
    """Label the nodes, and find where the borders and the cracks cross the edges."""
    comm = graph.comm
    _, greatest = bounding_box(comm, surfels["size"][:, None])
    largest_cell = max(greatest[0], 0)
    # What other ranks have can matter only by way of the nodes that are shared with them.
    shared_points = graph.points(graph.shared)

    reach = (hole_radius + NEAR_DISTANCE) * largest_cell
    surfels = with_nearby(comm, surfels, positions(surfels), reach, shared_points)
    with failing_together(comm):
        distances = SurfaceDistance(graph, surfels, hole_radius)
    labels = label_nodes(distances, values, are_sheets=are_sheets)

    with failing_together(comm):
        border_edges = graph.edges_between(labels)
        crack_edges = _cut_edges_within_regions(distances, labels)
        edges = np.concatenate([border_edges, crack_edges]).astype(np.int32)
        has_data = graph.present[edges].all(axis=1)
        fractions = np.where(has_data, distances.crossing_fractions(edges), 0.5)
        start, end = graph.points(edges.T)
        crossings = start + fractions[:, None] * (end - start)
        is_crack = np.arange(len(edges)) >= len(border_edges)
        on_borders = crossings[has_data & ~is_crack]

    on_borders = with_nearby(
        comm, on_borders, on_borders, FRINGE_WIDTH * largest_cell, shared_points
    )
    border_distance, _ = KDTree(on_borders).query(crossings[is_crack])
    cell_size = distances.size[distances.nearest[crack_edges]].min(axis=1)
    is_kept = ~is_crack
    is_kept[is_crack] = border_distance > FRINGE_WIDTH * cell_size

    region_count = global_max(comm, labels)
    margins = distances.plane_distances()
    labelling = Labelling(graph, labels, edges[is_kept], fractions[is_kept], margins)
    return _ClosedSurfaces(labelling, distances, region_count)


def _cut_edges_within_regions(distances: SurfaceDistance, labels: Ints) -> Ints:
    """Find the edges that pass through a surface but have one label. Not collective."""
    cut_edges = [np.empty((0, 2), np.int32)]
    for edges in distances.graph.edges():
        within = edges[labels[edges[:, 0]] == labels[edges[:, 1]]]
        cut_edges.append(within[distances.are_cut(within)])
    return np.concatenate(cut_edges)


def _volume_corrections(closed: _ClosedSurfaces) -> Floats:
    """Compute the voxels that each region gains because its borders do not lie halfway on edges.

    The volume within the triangles falls short for a small ball, but the corrected count does not.
    """
    graph = closed.labelling.graph
    labels = closed.labelling.labels
    edges = closed.labelling.edges
    surfel = closed.distances.nearest[edges[:, 0]]
    is_counted = graph.are_owned(edges) & (surfel >= 0)
    edges = edges[is_counted]

    # A slanted surface crosses edges along all three axes, which share its shift between them.
    start, end = graph.points(edges.T)
    normals = closed.distances.normal[surfel[is_counted]]
    weights = ((end - start) * normals).sum(axis=1) ** 2
    shifts = (closed.labelling.fractions[is_counted] - 0.5) * weights

    # What the region at an edge's first node gains, the one at its second loses.
    gains = np.outer(shifts, [1, -1])
    own_totals = np.bincount(labels[edges].ravel(), gains.ravel(), closed.region_count + 1)
    totals: Floats = allreduce(graph.comm, own_totals[1:].astype(float))
    return totals
