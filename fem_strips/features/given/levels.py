"""The regions between the user's levels, for a function that is linear along each edge of a graph.

The values between two successive levels are a band. Each band is a phase, and its connected
components are the regions.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.regions.graphs.components import node_components
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box
from fem_strips.runtime.mpi.failures import failing_together

# A border stays this fraction of an edge away from its ends, so that no element is flat.
END_CLEARANCE = 1e-4
# A value that is within this fraction of the data's size of a level, or of 0, differs from it only
# by rounding.
ROUNDING_ERROR = 1e-12

THIN_BAND_WARNING = (
    "in places the data pass two levels within one cell, so the phase between those has gaps, in "
    "which its neighbours touch"
)


class BandLabelling(NamedTuple):
    """The nodes of a graph, divided at levels."""

    labelling: Labelling
    phases: PhaseMap
    warning: str | None  # It is given if a band is too thin for the cells.


def bands_of(values: Floats, levels: list[float]) -> Ints:
    """Number the band of each value from 1, or 0 if it is missing. One on a level lies below it."""
    bands = np.isfinite(values).astype(np.int32)
    for level in levels:
        bands += (values > level) & (bands > 0)
    return bands


def divide_at_levels(graph: NodeGraph, values: Floats, levels: list[float]) -> BandLabelling:
    """Label the nodes with these `values`, and find where levels cross the edges. Collective."""
    comm = graph.comm
    with failing_together(comm):
        bands = bands_of(values, levels) * graph.present
        edges = graph.edges_between(bands)
        border_nodes = np.unique(edges)
    margins = _margins(graph, values, levels, border_nodes)

    with failing_together(comm):
        diagonals, thin_cell_count = _examine_border_cells(graph, bands, margins, border_nodes)
        # Nodes are connected along the edges, and then across the saddles of faces too.
        along_edges = graph.local_components(bands)
        component_count = int(along_edges.max(initial=-1)) + 1
        component = components(component_count, along_edges[diagonals])[along_edges]
    # With the regions in the order of their bands, the borders' normals point uphill.
    labels, band_of_region = node_components(graph, bands, component, by_phase=True)

    fractions = _crossing_fractions(values[edges], bands[edges], levels)
    [thin_cell_count] = allreduce(comm, np.array([thin_cell_count]))
    return BandLabelling(
        labelling=Labelling(graph, labels, edges, fractions, margins),
        phases=PhaseMap(band_of_region, len(levels) + 1),
        warning=THIN_BAND_WARNING if thin_cell_count else None,
    )


def level_warning(
    levels: list[float], low: float, high: float, other_warning: str | None = None
) -> str | None:
    """Name the levels that data from `low` to `high` never cross, and add any `other_warning`."""
    missed = ", ".join(f"{level:g}" for level in levels if not low <= level < high)
    has_data = low <= high
    if not (missed and has_data):
        return other_warning
    rounding = ROUNDING_ERROR * (high - low)
    low = low if abs(low) > rounding else 0
    high = high if abs(high) > rounding else 0
    warning = f"the data never cross the level {missed}: they run from {low:g} to {high:g}"
    return f"{warning}; {other_warning}" if other_warning else warning


def _margins(graph: NodeGraph, values: Floats, levels: list[float], border_nodes: Ints) -> Floats:
    """Measure how far the value of each of the `border_nodes` is from a level. Collective.

    The greatest margin is 1, so that single precision holds them. All other nodes get 0.
    """
    with failing_together(graph.comm):
        margins = np.zeros(len(values), np.float32)
        distances = np.abs(values[border_nodes, None] - levels).min(axis=1)
    _, [greatest] = bounding_box(graph.comm, distances[np.isfinite(distances), None])
    unit = greatest if greatest > 0 else 1
    margins[border_nodes] = np.nan_to_num(distances / unit, posinf=0)
    return margins


def _crossing_fractions(values: Floats, bands: Ints, levels: list[float]) -> Floats:
    """Find how far along each edge its border lies, from the (edges, 2) data at its ends.

    On an edge that passes several levels, that is halfway between the first and the last. Toward
    missing data it is in the middle.
    """
    start, end = values.T
    lower_band, upper_band = np.sort(bands, axis=1).T
    first_level = np.take(levels, lower_band - 1, mode="clip")
    last_level = np.take(levels, upper_band - 2, mode="clip")
    level = (first_level + last_level) / 2
    with np.errstate(invalid="ignore"):
        fractions = np.where(lower_band > 0, (level - start) / (end - start), 0.5)
    return fractions.clip(END_CLEARANCE, 1 - END_CLEARANCE)


def _examine_border_cells(
    graph: NodeGraph, bands: Ints, margins: Floats, border_nodes: Ints
) -> tuple[Ints, int]:
    """Find the saddles and the thin bands in the cells round the `border_nodes`.

    Returns:
        The (n, 2) ends of the diagonals along which a band runs across a face, and the number of
        cells that span three bands or more.
    """
    is_on_border = np.zeros(len(bands), bool)
    is_on_border[border_nodes] = True
    square_faces = [face for face in graph.shape.faces if len(face) == 4]
    diagonals: list[Ints] = [np.empty((0, 2), np.int32)]
    thin_cell_count = 0
    for corners, _ in graph.cells_at(is_on_border):
        corner_bands = bands[corners.T]
        lowest = corner_bands.min(axis=0)
        highest = corner_bands.max(axis=0)
        thin_cell_count += int(((highest - lowest > 1) & (lowest > 0)).sum())
        for face in square_faces:
            a, b, c, d = (corner_bands[corner] for corner in face)
            has_saddle = (a == c) & (b == d) & (a != b)
            diagonals.append(_joined_diagonals(corners[has_saddle][:, face], bands, margins))
    return np.concatenate(diagonals), thin_cell_count


def _joined_diagonals(faces: Ints, bands: Ints, margins: Floats) -> Ints:
    """Choose the diagonal that is joined, on (n, 4) faces round which two bands alternate.

    This is the asymptotic decider: the saddle of a bilinear function lies in the band of the
    diagonal whose margins have the greater product. On the level it belongs to the lower band.
    """
    first = faces[:, 0::2]
    second = faces[:, 1::2]
    first_product = margins[first].prod(axis=1)
    second_product = margins[second].prod(axis=1)
    second_is_lower = bands[second[:, 0]] < bands[first[:, 0]]
    is_tie = second_product == first_product
    second_wins = np.where(is_tie, second_is_lower, second_product > first_product)
    return np.where(second_wins[:, None], second, first)
