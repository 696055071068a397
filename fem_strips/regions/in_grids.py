"""The `Regions` of an image or a volume, from the label of each pixel or voxel."""

from itertools import product

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.labelling.smooth_voxels import BLUR_RADIUS, smooth_borders
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import PhaseMap, RegionTable, label_sums
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.mpi.collectives import allreduce, global_max
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.partition import GridPartition, redistribute_boxes


def graph_of_block(comm: Comm, partition: GridPartition, block: Floats) -> GridGraph:
    """Make the graph of the voxels that this rank holds, whose values have channels last."""
    present = np.isfinite(block[..., 0])
    return GridGraph(comm, partition.size, partition.held(comm.rank), present)


def regions_in_grid(
    graph: GridGraph,
    partition: GridPartition,
    source: Source,
    labels: Ints,
    values: Floats,
    phases: PhaseMap | None,
    borders: Borders | None,
) -> Regions:
    """Complete the labels of a grid with their borders and their table. Collective.

    Args:
        graph: This rank's voxels.
        partition: How the grid is divided among the ranks.
        source: The data, for the spacing and the shear of a scan.
        labels: The region of each node of the graph.
        values: The (nodes, channels) data, for the regions' means.
        phases: The regions' phases, if there are any.
        borders: The borders in voxels, if the data tell where they lie between the nodes. They are
            used up. Without them, smooth ones are made, and each region has its voxels' volume.
    """
    comm = graph.comm
    count = global_max(comm, labels)
    # A voxel that several ranks hold has its label on its owner alone, and so counts once.
    sums = allreduce(comm, label_sums(count, labels * graph.is_owned, values))
    voxel_counts = sums[:, 0]
    labels = labels.reshape(graph.box_shape)

    takes_volume_from_voxels = borders is None
    if borders is None:
        borders = smooth_borders(graph, _padded_labels(comm, partition, labels), voxel_counts)
    _drop_outer_strip_sites(borders, graph.size)
    voxel_lengths = np.array(source.spacing or (1.0, 1.0))[::-1]
    borders.points[:] *= voxel_lengths

    measures = borders.measures(count, graph.origin)
    if takes_volume_from_voxels:
        measures = measures._replace(volume=voxel_counts * voxel_lengths.prod())
    regions = Regions(labels, borders, RegionTable.of(measures, sums, phases))
    return regions.with_true_areas(source.declared.shear)


def cells_on_borders(labels: Ints) -> Bools:
    """Mark the cells between voxel centres whose corners all have data, but differ in label."""
    corner_slices = product((np.s_[:-1], np.s_[1:]), repeat=labels.ndim)
    first, *others = (labels[corner] for corner in corner_slices)
    differs = np.zeros(first.shape, bool)
    has_data = first > 0
    for other in others:
        differs |= other != first
        has_data &= other > 0
    return differs & has_data


def _drop_outer_strip_sites(borders: Borders, shape: tuple[int, ...]) -> None:
    """Clear `is_strip_site` for the elements that reach beyond the outer voxels' centres."""
    assert borders.is_strip_site is not None
    is_beyond = np.zeros(len(borders.points), bool)
    for x, length in zip(borders.points.T, shape[::-1], strict=True):
        is_beyond |= (x < 0) | (x > length - 1)
    sites = np.flatnonzero(borders.is_strip_site)
    vertices = borders.elements.take(sites, axis=0)
    borders.is_strip_site[sites] = ~is_beyond[vertices.T].any(axis=0)


def _padded_labels(comm: Comm, partition: GridPartition, labels: Ints) -> Ints:
    """Add `BLUR_RADIUS` layers round this rank's block of labels. Collective.

    They come from the neighbouring ranks. Beyond the grid, its outermost labels are repeated.
    """

    def grown(box: Box) -> Box:
        return tuple(
            slice(max(side.start - BLUR_RADIUS, 0), min(side.stop + BLUR_RADIUS, length))
            for side, length in zip(box, partition.size, strict=True)
        )

    held = [partition.held(rank) for rank in range(comm.size)]
    wanted = [grown(box) for box in held]
    if comm.size > 1:
        labels = redistribute_boxes(comm, labels, held, wanted)
    beyond_grid = [
        (BLUR_RADIUS - (own.start - wider.start), BLUR_RADIUS - (wider.stop - own.stop))
        for own, wider in zip(held[comm.rank], wanted[comm.rank], strict=True)
    ]
    return np.pad(labels, beyond_grid, "edge")
