"""The regions that an image or a volume holds already, as labels or between levels."""

import math

from mpi4py import MPI

import numpy as np

from fem_strips.features.given.levels import divide_at_levels, level_warning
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

# Dropouts on more than this fraction of the pixels would break the outlines of labels up. Flat data
# are then left to a search, which bridges them.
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
    if request.levels:
        return _between_levels(graph, partition, source, values, request.levels)

    found = _phases_of_labels(graph, partition, source, values, request)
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
    regions = regions_in_grid(graph, partition, source, labels, values, phases, borders=None)
    return Segmentation(regions)


def _between_levels(
    graph: GridGraph, partition: GridPartition, source: Source, values: Floats, levels: list[float]
) -> Segmentation:
    """Divide the (nodes, 1) `values` at these levels. Collective."""
    if values.shape[1] > 1:
        raise ValueError(f"level needs one channel, but the image has {values.shape[1]}")
    labelling, phases, warning = divide_at_levels(graph, values[:, 0], levels)
    borders = labelling.borders()
    regions = regions_in_grid(graph, partition, source, labelling.labels, values, phases, borders)
    low, high = extremes(graph.comm, values)
    return Segmentation(regions, level_warning(levels, low, high, warning))


def _phases_of_labels(
    graph: GridGraph, partition: GridPartition, source: Source, values: Floats, request: Request
) -> tuple[Ints, Floats] | None:
    """Return each node's phase and each phase's value, or None if these are no labels. Collective.

    Raises:
        ValueError: If the user has called them labels, but they cannot be held exactly as such.
    """
    comm = graph.comm
    with failing_together(comm):
        kind = source.kind
    if request.gives_regions or (kind == "b" and not request.tunes_search):
        _require_whole_numbers(comm, values)
        phase_of_node, value_of_phase = phases_of_values(comm, values)
    else:
        recognised = labels_in_grid(graph, values)
        if recognised is None:
            return None
        phase_of_node, value_graph = recognised
        value_of_phase = value_graph.values
        if not value_graph.has_faint_steps:  # A search would find all borders too.
            is_picture = request.tunes_search or not value_graph.has_whole_values
            if is_picture or _has_many_dropouts(graph, partition, values):
                return None

    if kind != "f" and np.abs(value_of_phase).max(initial=0) >= MAX_EXACT_INTEGER:
        raise ValueError("labels from 2⁵³ on cannot be told apart: number them anew")
    return phase_of_node, value_of_phase


def _require_whole_numbers(comm: MPI.Comm, values: Floats) -> None:
    """Raise a ValueError on every rank if any rank has a fraction among its `values`."""
    fractions = values[np.isfinite(values) & (values != np.rint(values))]
    examples = allgather(comm, fractions[:1])
    if len(examples):
        raise ValueError(
            f"feature='labels' needs whole numbers, but the data hold {examples[0]:g}; for a "
            "probability or a level set, give a level"
        )


def _has_many_dropouts(graph: GridGraph, partition: GridPartition, values: Floats) -> bool:
    """Tell whether many of the (nodes, channels) `values` are missing at random. Collective."""
    block = values.reshape(*graph.box_shape, values.shape[1])
    count = count_dropouts(graph.comm, partition, block)
    return count > MAX_DROPOUT_FRACTION * math.prod(partition.size)
