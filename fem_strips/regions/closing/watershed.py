"""Labels for the nodes between surfaces, by a watershed of the distance from those surfaces.

Each node joins its neighbour that is furthest from the surfaces. That leaves basins, whose borders
run along the surfaces and across the holes in them. They merge on a distributed `RegionGraph`.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.regions.closing.basins import SIZE_RATIO, mean_strengths, merge_basins
from fem_strips.regions.closing.surface_distance import NEAR_DISTANCE, SurfaceDistance
from fem_strips.regions.graphs.basins import basins_under_peaks
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box, global_max
from fem_strips.runtime.mpi.spread_rows import own_sums

# The strength of a border where it lies on a surface. It stays if its mean strength is 1 or more.
# Fitted by benchmarks/tune.py.
SURFACE_STRENGTH = 1.7
# In a hole its strength is this at most, and falls with the distance from the hole's perimeter.
# Fitted by benchmarks/tune.py.
HOLE_STRENGTH = 0.8

# Data are like those on the sheets if they have this fraction of the sheets' mean contrast.
# Fitted by benchmarks/tune.py.
MIN_SHEET_CONTRAST = 0.8

# Two regions meet at a neck if both have at least so many nodes. Fitted by benchmarks/tune.py.
MIN_NODES_AT_NECK = 1000
# Their border must also be less than this fraction of a face of a cube as large as the smaller.
# Fitted by benchmarks/tune.py.
MAX_NECK_FRACTION = 0.4
# A neck stays if the two means differ by this fraction of the range of all large regions' means.
# Fitted by benchmarks/tune.py.
MIN_NECK_CONTRAST = 0.08


class _SheetContrast(NamedTuple):
    """How the data on thin sheets differ from those elsewhere, in the mean over the channels."""

    background: float
    contrast: float  # It is negative for dark sheets.

    def are_like_sheets(self, values: Floats) -> Bools:
        """Mark the (n, channels) `values` that are nearly as dark or as bright as the sheets."""
        deviation = values.mean(axis=1) - self.background
        is_like: Bools = deviation * self.contrast > MIN_SHEET_CONTRAST * self.contrast**2
        return is_like


def label_nodes(distances: SurfaceDistance, values: Floats, *, are_sheets: bool) -> Ints:
    """Find the region of each node. Collective.

    Args:
        distances: The nodes, and where they lie relative to the surfaces.
        values: The (nodes, channels) data.
        are_sheets: Whether the surfaces are thin dark or bright sheets, and not steps.

    Returns:
        Labels from 1, in the order of the regions' first nodes. A node without data gets 0.
    """
    # Sheets have no normal where they meet, and so leave a hole. The data show that it is none.
    sheets = _sheet_contrast(distances, values) if are_sheets else None
    is_in_sheet = np.zeros(len(values), bool) if sheets is None else sheets.are_like_sheets(values)
    height = np.where(is_in_sheet, np.minimum(distances.distance, 1), distances.distance)
    plateau = 0.999 * distances.reach  # All nodes out of reach of the surfaces lie above this.
    basin = basins_under_peaks(distances.graph, height, distances.are_cut, plateau)

    graph = _graph_of_basins(distances, basin, values, is_in_sheet)
    region = merge_basins(graph, _border_strengths)
    if sheets is not None:
        merged = graph.contracted(region)
        region = merged.at(_absorb_junctions(merged, sheets), region)
    return graph.at(region.astype(np.int32), basin)


def _sheet_contrast(distances: SurfaceDistance, values: Floats) -> _SheetContrast:
    """Compare the nodes within a cell of the sheets with those far from all sheets. Collective."""
    graph = distances.graph
    intensity = np.nan_to_num(values.mean(axis=1))
    on_and_off = np.array([distances.distance < 1, distances.distance >= NEAR_DISTANCE])
    on_and_off &= graph.is_owned & graph.present
    own_totals = np.array([on_and_off @ intensity, on_and_off.sum(axis=1)])
    sums, counts = allreduce(graph.comm, own_totals)
    on_sheets, background = sums / counts.clip(1)
    return _SheetContrast(background, on_sheets - background if counts.all() else 0.0)


def _graph_of_basins(
    distances: SurfaceDistance, basin: Ints, values: Floats, is_in_sheet: Bools
) -> RegionGraph:
    """Sum the data over each basin, and the strength over each border's edges. Collective."""
    graph = distances.graph

    def size_and_strength(edges: Ints) -> list[Floats]:
        is_on_surface = distances.are_cut(edges) | is_in_sheet[edges].any(axis=1)
        narrowness = 1 / (1 + distances.distance[edges].min(axis=1))
        strength = np.where(is_on_surface, SURFACE_STRENGTH, HOLE_STRENGTH * narrowness)
        return [np.ones(len(edges)), strength]

    is_counted = graph.is_owned & graph.present
    terms = [is_counted, *(np.nan_to_num(channel) * is_counted for channel in values.T)]
    sums = own_sums(graph.comm, global_max(graph.comm, basin) + 1, basin, terms)
    del terms  # The borders need their memory.
    return RegionGraph.from_labels(graph, basin, sums, size_and_strength)


def _border_strengths(graph: RegionGraph) -> Floats:
    """Return each border's mean strength, but infinity at a neck that must stay."""
    return np.where(_are_necks_between_grains(graph), np.inf, mean_strengths(graph))


def _are_necks_between_grains(graph: RegionGraph) -> Bools:
    """Mark the small borders between two large regions whose mean values differ. Collective.

    Two grains may share so small a face that the edges round it hide it from the search.
    """
    is_large = graph.sizes >= MIN_NODES_AT_NECK
    if not graph.rows.total(is_large):
        return np.zeros(len(graph.pairs), bool)
    smaller_size = graph.sizes[graph.pairs].min(axis=1)
    is_narrow = graph.border_sizes < MAX_NECK_FRACTION * smaller_size ** (2 / 3)

    means = graph.means
    value_range = np.ptp(bounding_box(graph.rows.comm, means[is_large]), axis=0).max()
    contrast = np.abs(means[graph.pairs[:, 0]] - means[graph.pairs[:, 1]]).max(axis=1)
    is_distinct = contrast > MIN_NECK_CONTRAST * value_range
    is_neck: Bools = (smaller_size >= MIN_NODES_AT_NECK) & is_narrow & is_distinct
    return is_neck


def _absorb_junctions(graph: RegionGraph, sheets: _SheetContrast) -> Ints:
    """Merge each region inside a junction of sheets into the larger neighbour it touches most.

    Returns:
        For each region, the label of the merged one that it is part of.
    """

    def costs(graph: RegionGraph) -> Floats:
        first, second = graph.pairs.T
        smaller = np.where(graph.sizes[first] <= graph.sizes[second], first, second)
        is_junction = sheets.are_like_sheets(graph.means)[smaller]
        may_go = is_junction & ~_are_necks_between_grains(graph)
        return np.where(may_go, -graph.border_sizes, np.inf)

    merged_into, _ = graph.merge_cheapest(costs, np.inf, SIZE_RATIO)
    return merged_into
