"""The subdivision of the cells that a level crosses, until a field is nearly linear on each part.

`levels.py` can then treat a field of any degree, and a band that is thinner than a cell. The other
cells stay whole. That leaves hanging nodes, but no border reaches one.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.features.given.levels import ROUNDING_ERROR, bands_of
from fem_strips.fem.cell_polynomials import CellField, Polynomials
from fem_strips.geometry.edge_lists import sums_by
from fem_strips.regions.graphs.division import Division, division_of
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.shared_items import SharedItems

# An edge is divided into so many intervals for each degree of the field or of the geometry,
INTERVALS_PER_DEGREE = 4
# but into no more than these, by dimension. A cell then has about 500 parts.
MAX_INTERVALS = {2: 24, 3: 8}
# The parts may be as many as the mesh's cells, or else as many as these: the first for the sake of
# accuracy, and the second to keep a thin band whole.
PART_BUDGET = 60_000
PART_BUDGET_FOR_THIN_BANDS = 3_000_000
# The field is evaluated at so many points at once, which bounds the temporary arrays.
POINTS_PER_CHUNK = 2**17


class Subdivided(NamedTuple):
    """A mesh whose crossed cells have been replaced by their parts."""

    graph: MeshGraph
    values: Floats  # The field at the graph's nodes.
    parents: Ints  # For each cell of the graph, the cell of the mesh in which it lies.
    middles: Ints  # For each cell of the mesh, the cell of the graph at its midpoint.


def subdivided(
    mesh: MeshGraph, field: CellField, levels: list[float], magnitude: float
) -> Subdivided:
    """Divide the cells in which a scalar field crosses one of the `levels`. Collective.

    `magnitude` is the field's greatest absolute value.
    """
    f = _made_continuous(mesh, field) if field.f.element.discontinuous else field.f
    ranges = f.ranges()
    rounding = ROUNDING_ERROR * magnitude
    division = division_of(mesh.shape, _interval_count(mesh, field, ranges, levels))
    points = division.points(field.reference_corners)
    corner_count = mesh.shape.corners

    with failing_together(mesh.comm):
        is_divided = np.zeros(len(mesh.corners), bool)
        if len(points) > corner_count:
            is_divided = _are_crossed(f, ranges, points, levels, rounding)
        divided = np.flatnonzero(is_divided)
        whole = np.flatnonzero(~is_divided)
        graph, new_points = _divided_graph(mesh, field, division, divided, whole)
        at_old_nodes = np.full(len(mesh.x), np.nan)
        at_old_nodes[mesh.corners] = f.at(points[:corner_count])[..., 0]
        at_new_nodes = f.at(points, divided)[:, corner_count:].ravel()[new_points]
        values = np.append(at_old_nodes, at_new_nodes)
    graph.reduce_copies(values, np.fmax)  # The ranks may have rounded differently.
    _snap_to_levels(values, levels, rounding)

    parts_per_cell = len(division.cells)
    middles = np.empty(len(is_divided), np.int64)
    middles[whole] = np.arange(len(whole))
    middles[divided] = len(whole) + parts_per_cell * np.arange(len(divided)) + division.middle
    parents = np.append(whole, divided.repeat(parts_per_cell))
    return Subdivided(graph, values, parents, middles)


def _snap_to_levels(values: Floats, levels: list[float], rounding: float) -> None:
    """Put the `values` that are within `rounding` of a level onto it, in place."""
    for level in levels:
        values[np.abs(values - level) <= rounding] = level


def _are_crossed(
    f: Polynomials,
    ranges: tuple[Floats, Floats],
    points: Floats,
    levels: list[float],
    rounding: float,
) -> Bools:
    """Mark the cells on which f lies in several bands, at these reference `points`.

    `ranges` has the least and the greatest of f's nodal values on each cell.
    """
    low, high = ranges
    # Between its nodes, a polynomial passes their range by no more than its Lebesgue constant lets
    # it. So most cells need not be evaluated.
    lebesgue_constant = np.abs(f.element.tabulate(0, points)[0]).sum(axis=1).max()
    overshoot = (high - low) * (lebesgue_constant - 1) / 2 + 2 * rounding
    is_crossed: Bools = bands_of(low - overshoot, levels) != bands_of(high + overshoot, levels)

    candidates = np.flatnonzero(is_crossed)
    for chunk in chunks(len(candidates), POINTS_PER_CHUNK // len(points)):
        cells = candidates[chunk]
        values = f.at(points, cells)[..., 0]
        _snap_to_levels(values, levels, rounding)
        bands = bands_of(values, levels)
        is_crossed[cells] = (bands != bands[:, :1]).any(axis=1)
    return is_crossed


def _divided_graph(
    mesh: MeshGraph, field: CellField, division: Division, divided: Ints, whole: Ints
) -> tuple[MeshGraph, Ints]:
    """Make a graph of the `whole` cells, followed by the parts of the `divided` ones.

    Returns:
        The graph, whose new nodes follow those of the mesh. Then the index of each new node in the
        flattened (divided cells, points but the corners) array.
    """
    corner_count = mesh.shape.corners
    points = division.points(field.reference_corners)
    ids = division.ids(mesh, divided)[:, corner_count:]
    new_ids, new_points, new_node = np.unique(ids, return_index=True, return_inverse=True)
    nodes = np.hstack([mesh.corners[divided], len(mesh.x) + new_node.reshape(ids.shape)])
    part_corners = nodes[:, division.cells].reshape(-1, corner_count)

    positions = field.geometry.at(points, divided)[:, corner_count:]
    new_positions = positions.reshape(-1, mesh.x.shape[1])[new_points]
    is_shared = division.are_shared(mesh, divided)[:, corner_count:].ravel()[new_points]
    old_ids = scrambled(mesh.ids) * division.weights[0, 0]  # As `Division.ids` has the corners.

    # A part's facet is on the boundary if it lies in a facet of its cell that is. Bit k of a mask
    # stands for facet k.
    is_on_boundary = (mesh.boundary_facet_masks[divided, None, None] & division.on_facets) > 0
    part_masks = is_on_boundary @ 2 ** np.arange(is_on_boundary.shape[2])
    masks = np.append(mesh.boundary_facet_masks[whole], part_masks)
    graph = MeshGraph(
        mesh.comm,
        x=np.concatenate([mesh.x, new_positions]),
        corners=np.concatenate([mesh.corners.take(whole, axis=0), part_corners], dtype=np.int32),
        ids=np.append(old_ids, new_ids),
        is_shared=np.append(mesh.is_shared, is_shared),
        boundary_facet_masks=masks.astype(np.uint8),
        box=mesh.box,
    )
    return graph, new_points


def _interval_count(
    mesh: MeshGraph, field: CellField, ranges: tuple[Floats, Floats], levels: list[float]
) -> int:
    """Choose into how many intervals to divide an edge, given f's `ranges`. Collective."""
    dimension = mesh.shape.dimension
    degree = max(field.f.element.degree, field.geometry.element.degree)
    is_linear = degree == 1 and mesh.shape.corners == dimension + 1
    if is_linear and len(levels) == 1:
        return 1

    low, high = ranges
    levels_crossed = bands_of(high, levels) - bands_of(low, levels)
    own_counts = np.array([np.count_nonzero(levels_crossed), len(levels_crossed)])
    crossed_count, cell_count = allreduce(mesh.comm, own_counts)

    def affordable(part_budget: int) -> int:
        parts_per_cell = max(part_budget, cell_count) / max(crossed_count, 1)
        return int(parts_per_cell ** (1 / dimension))

    for_accuracy = 1 if is_linear else INTERVALS_PER_DEGREE * degree
    for_accuracy = min(for_accuracy, affordable(PART_BUDGET))

    thinnest_band = np.diff(levels).min(initial=np.inf)
    bands_in_cell = (high - low)[levels_crossed > 1] / thinnest_band
    _, [most_bands] = bounding_box(mesh.comm, bands_in_cell[:, None])
    for_bands = math.ceil(degree * dimension * max(most_bands, 0))
    for_bands = min(for_bands, affordable(PART_BUDGET_FOR_THIN_BANDS))

    wanted = min(max(for_accuracy, for_bands), MAX_INTERVALS[dimension])
    return int(max(wanted, degree))


def _made_continuous(mesh: MeshGraph, field: CellField) -> Polynomials:
    """Give each Lagrange node of a discontinuous field the mean of its cells there. Collective."""
    f = field.f
    division = division_of(mesh.shape, f.element.degree)
    points = division.points(field.reference_corners)
    all_cells = slice(None)
    ids, first_use, node = np.unique(
        division.ids(mesh, all_cells).ravel(), return_index=True, return_inverse=True
    )
    is_shared = division.are_shared(mesh, all_cells).ravel()[first_use]

    ones_and_values = np.column_stack([np.ones(len(node)), f.at(points).ravel()])
    totals = sums_by(node, ones_and_values).astype(float)
    shared_nodes = SharedItems(mesh.comm, ids[is_shared, None])
    totals[is_shared] = shared_nodes.reduce(totals[is_shared], np.add)
    counts, sums = totals.T
    means = (sums / counts)[node].reshape(-1, len(points))

    basis_at_points = f.element.tabulate(0, points)[0, :, :, 0]
    coefficients = means @ np.linalg.inv(basis_at_points).T
    dofs = np.arange(coefficients.size).reshape(coefficients.shape)
    return Polynomials(f.element, coefficients.reshape(-1, 1), dofs)
