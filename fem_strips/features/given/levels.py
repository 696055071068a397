"""The regions between levels of a function that is linear along each link."""

import numpy as np

from fem_strips.regions.graphs.components import node_components
from fem_strips.regions.graphs.node_graph import NodeGraph
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box
from fem_strips.runtime.mpi.failures import failing_together

CLEAR = 1e-4  # A border keeps this share of a link clear of its ends, so that no element is flat.


def bands_of(values: Floats, levels: list[float]) -> Ints:
    """From 1, and 0 for missing values. One that equals a level lies below it."""
    bands = np.isfinite(values).astype(np.int32)
    for level in levels:
        bands += (values > level) & (bands > 0)
    return bands


def level_labelling(
    network: NodeGraph, values: Floats, levels: list[float]
) -> tuple[Labelling, PhaseMap, str | None]:
    """Also gives a warning if a band is too thin for the cells. Collective."""
    with failing_together(
        network.comm,
    ):
        bands = bands_of(values, levels) * network.present
        links = network.edges_between(bands)
        ends, depths = np.unique(links), np.zeros(len(values), np.float32)
        distances = np.abs(values[ends, None] - levels).min(axis=1)
    greatest = bounding_box(network.comm, distances[np.isfinite(distances), None])[1, 0]
    with failing_together(
        network.comm,
    ):
        depths[ends] = np.nan_to_num(distances / (greatest if greatest > 0 else 1), posinf=0)
        bridges, skips = _saddles_and_skips(network, bands, depths, ends)
        parts = network.local_components(bands)
        parts = components(int(parts.max(initial=-1)) + 1, parts[bridges])[parts]
    labels, of_regions = node_components(
        network, bands, parts, by_phase=True
    )  # So normals point up.

    (start, end), (low, high) = values[links.T], np.sort(bands[links], axis=1).T
    level = (np.take(levels, low - 1, mode="clip") + np.take(levels, high - 2, mode="clip")) / 2
    with np.errstate(invalid="ignore"):
        shares = np.where(low > 0, (level - start) / (end - start), 0.5).clip(CLEAR, 1 - CLEAR)
    warning = None
    if allreduce(network.comm, np.array([skips]))[0]:
        warning = (
            "in places the data pass two levels within one cell, so the phase between those has "
            "gaps, in which its neighbours touch"
        )
    labelling = Labelling(network, labels, links, shares, depths)
    return labelling, PhaseMap(of_regions, len(levels) + 1), warning


def unreached(levels: list[float], low: float, high: float) -> str | None:
    """A warning, for data of this range."""
    beyond = ", ".join(f"{level:g}" for level in levels if not low <= level < high)
    if not (beyond and low <= high):
        return None
    low, high = (end if abs(end) > 1e-12 * (high - low) else 0 for end in (low, high))
    return f"the data never cross the level {beyond}: they run from {low:g} to {high:g}"


def _saddles_and_skips(
    network: NodeGraph, bands: Ints, depths: Floats, ends: Ints
) -> tuple[Ints, int]:
    """The diagonals along which a band crosses a face; and how many cells span three bands.

    A bilinear function's saddle lies on the side of the diagonal whose depths have more product.
    """
    marked, bridges, skips = np.zeros(len(bands), bool), [np.empty((0, 2), np.int32)], 0
    marked[ends] = True
    for corners, _ in network.cells_at(marked):
        at = bands[corners.T]
        low, high = at.min(axis=0), at.max(axis=0)
        skips += int(((high - low > 1) & (low > 0)).sum())
        for p, q, r, s in (face for face in network.shape.faces if len(face) == 4):
            cell = np.flatnonzero((at[p] == at[r]) & (at[q] == at[s]) & (at[p] != at[q]))
            first, second = corners[cell[:, None], [p, r]], corners[cell[:, None], [q, s]]
            one, other = depths[first].prod(axis=1), depths[second].prod(axis=1)
            second_wins = (other > one) | ((other == one) & (at[q, cell] < at[p, cell]))
            bridges.append(np.where(second_wins[:, None], second, first))
    return np.concatenate(bridges), skips
