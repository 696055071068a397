"""The labels or the levels of an image or a volume."""

import math

from mpi4py import MPI

import numpy as np

from fem_strips.features.given.levels import level_labelling, unreached
from fem_strips.features.given.recognition import labels_in_grid
from fem_strips.features.given.values import palette_indices, phases_of_values
from fem_strips.features.segmentation import Segmentation
from fem_strips.grid.repair.dropouts import count_dropouts
from fem_strips.grid.source import Source
from fem_strips.method.request import Request
from fem_strips.regions.graphs.components import node_components
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.in_grids import graph_of_block, regions_in_grid
from fem_strips.regions.table import MAX_EXACT_INTEGER, PhaseMap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.partition import GridPartition
from fem_strips.runtime.mpi.statistics import extremes

# Flat data with a greater fraction of dropouts are not taken for labels by default.
MAX_DROPOUT_FRACTION = 0.01


@timed("regions")
def given_in_grid(
    comm: MPI.Comm, source: Source, partition: GridPartition, block: Floats, request: Request
) -> Segmentation | None:
    """Take the regions between levels, or of labels. None if the data are neither. Collective.

    `block` has the values that this rank holds, with the channels last.
    """
    graph = graph_of_block(comm, partition, block)
    values = block.reshape(-1, block.shape[-1])
    voxel = np.array(source.spacing or (1.0, 1.0))[::-1]
    if request.levels:
        return _between_levels(graph, partition, voxel, values, request.levels)

    found = _labelled(graph, partition, source, values, request)
    if found is None:
        return None
    phase_of_node, value_of_phase = found
    labels, phase_of_region = node_components(
        graph, phase_of_node, graph.local_components(phase_of_node)
    )
    del found, phase_of_node  # The borders need their memory.
    if source.declared.palette is not None:
        value_of_phase = palette_indices(source.declared.palette, value_of_phase)
    phases = PhaseMap.of_labels(phase_of_region, value_of_phase)
    regions = regions_in_grid(graph, partition, voxel, labels, values, phases, borders=None)
    return Segmentation(regions)


def _between_levels(
    graph: GridGraph, partition: GridPartition, voxel: Floats, values: Floats, levels: list[float]
) -> Segmentation:
    """Divide the (nodes, 1) `values` at these levels. Collective."""
    if values.shape[1] > 1:
        raise ValueError(f"level needs one channel, but the image has {values.shape[1]}")
    labelling, phases, too_thin = level_labelling(graph, values[:, 0], levels)
    borders = labelling.borders()
    regions = regions_in_grid(graph, partition, voxel, labelling.labels, values, phases, borders)
    low, high = extremes(graph.comm, values)
    warning = "; ".join(filter(None, [unreached(levels, low, high), too_thin]))
    return Segmentation(regions, warning or None)


def _is_riddled(graph: GridGraph, partition: GridPartition, values: Floats) -> bool:
    """Tell whether dropouts would break regions up, which a search would bridge. Collective."""
    block = values.reshape(*graph.box_shape, values.shape[1])
    count = count_dropouts(graph.comm, partition, block)
    return count > MAX_DROPOUT_FRACTION * math.prod(partition.size)


def _labelled(
    lattice: GridGraph, partition: GridPartition, source: Source, values: Floats, request: Request
) -> tuple[Ints, Floats] | None:
    """Return each node's phase and each phase's value, or None if these are no labels."""
    with failing_together(
        lattice.comm,
    ):
        kind = source.kind
    if request.gives_regions or (kind == "b" and not request.tunes_search):
        fractions = values[np.isfinite(values) & (values != np.rint(values))]
        if len(examples := allgather(lattice.comm, fractions[:1])):
            raise ValueError(
                f"feature='labels' needs whole numbers, but the data hold {examples[0]:g}; for a "
                "probability or a level set, give a level"
            )
        phases, table = phases_of_values(lattice.comm, values)
    elif (pieces := labels_in_grid(lattice, values)) is None:
        return None
    elif pieces.are_close or (
        pieces.are_whole
        and not request.tunes_search
        and not _is_riddled(lattice, partition, values)
    ):
        phases, table = pieces[:2]
    else:
        return None
    if np.abs(table).max(initial=0) >= MAX_EXACT_INTEGER and kind != "f":
        raise ValueError("labels from 2⁵³ on cannot be told apart: number them anew")
    return phases, table
