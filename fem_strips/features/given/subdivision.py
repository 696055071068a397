"""Divides the cells that a level crosses, until a field of any degree is nearly linear on each."""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.features.given.levels import bands_of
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

FOR_A_DEGREE, MOST_PARTS = 4, {2: 24, 3: 8}  # Along an edge.
# The small cells may be as many as the mesh's, or as these: for accuracy, and for a thin band.
MOST_CELLS, MOST_FOR_A_BAND = 60_000, 3_000_000
ROUNDING = 1e-12  # Of the values' size. One so near a level is on it.


class Subdivided(NamedTuple):
    network: MeshGraph
    values: Floats  # At its nodes.
    parents: Ints  # For each of its cells, the mesh's.
    middles: Ints  # For each of the mesh's cells, the one at its midpoint.


def subdivided(mesh: MeshGraph, field: CellField, levels: list[float], size: float) -> Subdivided:
    """Collective. `size` is that of the greatest value."""
    f = _continuous(mesh, field) if field.f.element.discontinuous else field.f
    ranges, rounding = f.ranges(), ROUNDING * size
    division = division_of(mesh.shape, _parts(mesh, field, *ranges, levels))
    points, k = division.points(field.reference_corners), mesh.shape.corners
    with failing_together(
        mesh.comm,
    ):
        is_crossed = np.zeros(len(mesh.corners), bool)
        if len(points) > k:
            is_crossed = _are_crossed(f, ranges, points, levels, rounding)
        near, far = np.flatnonzero(is_crossed), np.flatnonzero(~is_crossed)
        network, added = _divided(mesh, field, division, near, far)
        values = np.full(len(mesh.x), np.nan)
        values[mesh.corners] = f.at(points[:k])[..., 0]
        values = np.append(values, f.at(points, near)[:, k:].ravel()[added])
    network.reduce_copies(values, np.fmax)

    each, middles = len(division.cells), np.empty(len(is_crossed), np.int64)
    middles[far] = np.arange(len(far))
    middles[near] = len(far) + each * np.arange(len(near)) + division.middle
    parents = np.append(far, near.repeat(each))
    return Subdivided(network, _snapped(values, levels, rounding), parents, middles)


def _snapped(values: Floats, levels: list[float], rounding: float) -> Floats:
    for level in levels:
        values[np.abs(values - level) <= rounding] = level
    return values


def _are_crossed(
    f: Polynomials,
    ranges: tuple[Floats, Floats],
    points: Floats,
    levels: list[float],
    rounding: float,
) -> Bools:
    """The cells on which f, at these reference `points`, lies in several bands."""
    (low, high), basis = ranges, f.element.tabulate(0, points)[0]
    # Between its nodes, a polynomial passes their range by no more than this.
    beyond = (high - low) * (np.abs(basis).sum(axis=1).max() - 1) / 2 + 2 * rounding
    are_crossed: Bools = bands_of(low - beyond, levels) != bands_of(high + beyond, levels)
    cells = np.flatnonzero(are_crossed)
    for part in chunks(len(cells), 2**17 // len(points)):
        bands = bands_of(_snapped(f.at(points, cells[part])[..., 0], levels, rounding), levels)
        are_crossed[cells[part]] = (bands != bands[:, :1]).any(axis=1)
    return are_crossed


def _divided(
    mesh: MeshGraph, field: CellField, division: Division, near: Ints, far: Ints
) -> tuple[MeshGraph, Ints]:
    """The `far` cells, and then the parts of the `near` ones. No border reaches a hanging node.

    Also gives the place of each new node among the near cells' points, less their corners.
    """
    k, points = mesh.shape.corners, division.points(field.reference_corners)
    ids, added, number = np.unique(division.ids(mesh, near)[:, k:], True, True)
    nodes = np.c_[mesh.corners[near], len(mesh.x) + number.reshape(len(near), len(points) - k)]
    corners = mesh.corners.take(far, axis=0), nodes[:, division.cells].reshape(-1, k)
    x = field.geometry.at(points, near)[:, k:].reshape(-1, mesh.x.shape[1])[added]
    is_wall = mesh.boundary_facet_masks[near, None, None] & division.on_facets > 0
    network = MeshGraph(
        mesh.comm,
        np.concatenate([mesh.x, x]),
        np.concatenate(corners, dtype=np.int32),
        np.append(scrambled(mesh.ids) * division.weights[0, 0], ids),
        np.append(mesh.is_shared, division.are_shared(mesh, near)[:, k:].ravel()[added]),
        np.append(
            mesh.boundary_facet_masks[far], is_wall @ 2 ** np.arange(is_wall.shape[2])
        ).astype(np.uint8),
        mesh.box,
    )
    return network, added


def _parts(
    mesh: MeshGraph, field: CellField, low: Floats, high: Floats, levels: list[float]
) -> int:
    """Into how many an edge is divided, given f's range on each cell. Collective."""
    d, degree = mesh.shape.dimension, max(field.f.element.degree, field.geometry.element.degree)
    is_linear = degree == 1 and mesh.shape.corners == d + 1
    if is_linear and len(levels) == 1:
        return 1
    crossed = bands_of(high, levels) - bands_of(low, levels)
    near, cells = allreduce(mesh.comm, np.array([np.count_nonzero(crossed), len(crossed)]))
    bands_in_a_cell = (high - low)[crossed > 1] / np.diff(levels).min(initial=np.inf)
    for_bands = math.ceil(
        degree * d * max(bounding_box(mesh.comm, bands_in_a_cell[:, None])[1, 0], 0)
    )
    wishes = (1 if is_linear else FOR_A_DEGREE * degree, MOST_CELLS), (for_bands, MOST_FOR_A_BAND)
    parts = max(
        min(wish, int((max(most, cells) / max(near, 1)) ** (1 / d))) for wish, most in wishes
    )
    return int(max(min(parts, MOST_PARTS[d]), degree))


def _continuous(mesh: MeshGraph, field: CellField) -> Polynomials:
    """Where f jumps, each node gets the mean of its cells. Collective."""
    f, division = field.f, division_of(mesh.shape, field.f.element.degree)
    points = division.points(field.reference_corners)
    ids, first, number = np.unique(division.ids(mesh, np.s_[:]), True, True)
    shared = division.are_shared(mesh, np.s_[:]).ravel()[first]
    number = number.ravel()
    sums = sums_by(number, np.c_[np.ones(len(number)), f.at(points).ravel()]).astype(float)
    sums[shared] = SharedItems(mesh.comm, ids[shared, None]).reduce(sums[shared], np.add)
    means = (sums[:, 1] / sums[:, 0])[number].reshape(-1, len(points))
    values = means @ np.linalg.inv(f.element.tabulate(0, points)[0, :, :, 0]).T
    dofs = np.arange(values.size).reshape(values.shape)
    return Polynomials(f.element, values.reshape(-1, 1), dofs)
