"""The recognition of labels, in data that no option declares to be labels.

Labels are flat areas with sharp borders. Counts over the neighbours first rule out noise and soft
borders, which is cheap. Only then are the distinct values listed, to rule out enlarged photographs
and the smooth, quantised data of `quantisation.py`.

A border, in these counts, is one pair of neighbours that differ.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.given.quantisation import (
    LONG_RAMP,
    has_faint_shading,
    has_narrow_bands,
    is_chain,
    is_shading,
)
from fem_strips.features.given.value_graph import ValueGraph
from fem_strips.features.given.values import phases_of_values
from fem_strips.grid.source import Source
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm

# In labels, at most this fraction of all pairs of neighbours differ. In a noisy picture that is
# enlarged three times, a third do.
MAX_BORDER_FRACTION = 0.25
# Noise makes pixels or cells that are like none of their neighbours.
MAX_LONE_PER_BORDER = 0.05
# Anti-aliasing and blur make pixels that have both a lower and a higher neighbour.
MAX_BETWEEN_PER_BORDER = 0.2
# A mesh has no anti-aliasing, and may have only a few cells in each grain.
MAX_BETWEEN_PER_BORDER_IN_CELLS = 0.4

# An enlarged photograph has more colours than a palette holds,
MAX_COLOURS = 256
# or more pairs of values that touch, for each value. Grains have 3 in the plane, and 7 in space.
MAX_PAIRS_PER_VALUE = 12

# The slices, rows and columns that a first glance takes in, to either side of the middle.
GLANCE_REACH = (1, 8, 512)
# It rules labels out if it sees more than so many pairs of neighbours, and this fraction differ.
MIN_GLANCE_PAIRS = 64
BUSY_FRACTION = 2.5 * MAX_BORDER_FRACTION


class Labels(NamedTuple):
    """Data that have been recognised as labels."""

    phases: Ints  # The phase of each of this rank's pixels or cells, from 1, or 0 without data.
    graph: ValueGraph


class _BorderCounts(NamedTuple):
    """Counts over all ranks' pixels that have data."""

    pixels: int
    lone: int  # Those that differ from all of their neighbours.
    between: int  # Those that have a lower and a higher neighbour.
    borders_by_axis: Ints


def is_busy(source: Source) -> bool:
    """Tell whether a glance at the middle already rules labels out. Not collective.

    That spares a photograph the counting, and with the option `scale` a reading at its full size.
    """
    size = source.layout.size
    box = [
        slice(max(length // 2 - reach, 0), min(length // 2 + reach, length))
        for length, reach in zip(size, GLANCE_REACH[-len(size) :], strict=True)
    ]
    differs = np.abs(np.diff(_scalar_keys(source.colour(*box)))) > 0
    return bool(differs.size > MIN_GLANCE_PAIRS and differs.mean() > BUSY_FRACTION)


def labels_in_grid(grid: GridGraph, values: Floats) -> Labels | None:
    """Return the labels that the (nodes, channels) `values` are, or else None. Collective."""
    comm = grid.comm
    keys = _scalar_keys(values)
    borders = grid.edges_between(keys)
    borders = borders[grid.are_owned(borders) & grid.present[borders].all(axis=1)]
    counts = _count_borders(grid, keys, borders)
    border_count = counts.borders_by_axis.sum()
    if border_count == 0 or counts.lone > MAX_LONE_PER_BORDER * border_count:
        return None
    is_sharp = counts.between <= MAX_BETWEEN_PER_BORDER * border_count
    is_layered = np.count_nonzero(counts.borders_by_axis) == 1  # Layers may be one pixel thin.
    if not (is_sharp or is_layered):
        return None

    phases, distinct_values = phases_of_values(comm, values)
    graph = ValueGraph.of(comm, distinct_values, phases[borders])
    value_count = len(distinct_values)
    if value_count == 2 or (is_layered and value_count < LONG_RAMP):
        return Labels(phases, graph)

    dimension = len(grid.size)
    if not is_sharp or border_count > MAX_BORDER_FRACTION * dimension * counts.pixels:
        return None
    own_areas = np.bincount(phases[grid.is_owned], minlength=value_count + 1)
    areas = allreduce(comm, own_areas[1:])  # Phase 0 stands for missing data.
    is_picture = (
        (dimension == 2 and _is_drawing_with_hot_pixels(graph, areas))
        or _is_enlarged_photograph(graph)
        or (is_chain(graph) and has_narrow_bands(graph, areas))
        or is_shading(graph)
        or has_faint_shading(graph)
    )
    return None if is_picture else Labels(phases, graph)


def labels_in_cells(comm: Comm, phases: Ints, values: Floats, beyond: Ints) -> Labels | None:
    """Return the labels that a field with one value on each cell is, or else None. Collective.

    Args:
        comm: The communicator.
        phases: The phase of each of this rank's cells.
        values: The (phases, channels) value of each phase.
        beyond: The (cells, facets) phase beyond each facet, or 0 on the boundary.
    """
    has_neighbour = beyond > 0
    is_lower = has_neighbour & (beyond < phases[:, None])
    is_higher = beyond > phases[:, None]
    is_lone = (is_lower | is_higher).all(axis=1)
    is_between = is_lower.any(axis=1) & is_higher.any(axis=1)
    own_counts = [marks.sum() for marks in (has_neighbour, is_higher, is_lone, is_between)]
    side_count, border_count, lone_count, between_count = allreduce(comm, np.array(own_counts))
    if border_count == 0 or lone_count > MAX_LONE_PER_BORDER * border_count:
        return None

    cell, facet = np.nonzero(is_higher)
    graph = ValueGraph.of(comm, values, np.column_stack([phases[cell], beyond[cell, facet]]))
    is_sharp = between_count <= MAX_BETWEEN_PER_BORDER_IN_CELLS * border_count
    # A coarse mesh has few values whatever the field is, so they must be few for its size too.
    has_few_values = len(values) < LONG_RAMP and len(values) ** 2 < side_count
    # A layer of one cell may be a material. In a vector, it is more likely a gradient's kink.
    is_scalar = values.shape[1] == 1
    if has_few_values and (is_sharp or is_scalar):
        return Labels(phases, graph)
    if is_sharp and not is_chain(graph):
        return Labels(phases, graph)
    return None


def _scalar_keys(values: Floats) -> Floats:
    """Mix the channels on the last axis, with weights that give each colour its own number."""
    channel_count = values.shape[-1]
    if channel_count == 1:
        return values[..., 0]
    weights = (1e3 * np.pi) ** np.linspace(0, 2, channel_count)  # Irrational, and far apart.
    keys: Floats = values @ weights
    return keys


def _count_borders(grid: GridGraph, keys: Floats, borders: Ints) -> _BorderCounts:
    """Count what lies at the `borders`, which are (n, 2) nodes whose `keys` differ. Collective."""
    first, second = borders.T
    rises = keys[first] < keys[second]
    lower_neighbours = _occurrences(grid, np.where(rises, second, first))
    higher_neighbours = _occurrences(grid, np.where(rises, first, second))
    is_lone = lower_neighbours + higher_neighbours == 2 * len(grid.size)
    is_between = (lower_neighbours > 0) & (higher_neighbours > 0)
    own_counts = [(marks & grid.is_owned).sum() for marks in (grid.present, is_lone, is_between)]
    pixels, lone, between = allreduce(grid.comm, np.array(own_counts))

    # The ids of two neighbours differ by the stride of the axis along which they lie.
    id_differences = np.diff(grid.ids[borders]).ravel()
    strides = np.cumprod([1, *grid.size[:0:-1]])
    own_by_axis = np.array([(id_differences == stride).sum() for stride in strides])
    return _BorderCounts(pixels, lone, between, allreduce(grid.comm, own_by_axis))


def _occurrences(grid: GridGraph, nodes: Ints) -> Ints:
    """Count how often each node of the grid is among all ranks' `nodes`. Collective."""
    counts = np.zeros(len(grid.present), np.int8)
    np.add.at(counts, nodes, np.int8(1))
    grid.reduce_copies(counts, np.add)
    return counts


def _is_drawing_with_hot_pixels(graph: ValueGraph, areas: Floats) -> bool:
    """Tell whether there are hot pixels, and a search that repairs them would find all borders."""
    repaired = graph.without_hot_pixels(areas)
    return len(repaired.values) < len(graph.values) and not repaired.has_faint_steps


def _is_enlarged_photograph(graph: ValueGraph) -> bool:
    """Tell whether the values are too many for labels, or each touches too many others."""
    value_count, channel_count = graph.values.shape
    may_be_numbers = channel_count == 1 and graph.has_whole_values
    if value_count > MAX_COLOURS and not may_be_numbers:
        return True
    return bool(len(graph.pairs) > MAX_PAIRS_PER_VALUE * value_count)
