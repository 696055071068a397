"""The regions between surfaces, whose small holes are closed."""

from collections.abc import Callable

import numpy as np

from fem_strips.regions.closing.basins import Basins, merged
from fem_strips.regions.closing.surface_distance import NEAR, SurfaceDistance
from fem_strips.regions.graphs.basins import basins_under_peaks
from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.table import label_sums
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce, global_max

# The radius, in cells, of a hole that can be closed. A crack must leave a field's last ligament.
WIDEST_HOLE, WIDEST_HOLE_IN_A_FIELD = 20.0, NEAR
# The strength of a border on a surface, and at most in a hole. One whose mean is below 1 goes.
ON_SURFACE, IN_HOLE = 1.7, 0.8
AS_DEEP = 0.8  # A hole in a sheet is closed where the data have this share of its mean depth.
# Regions of so many nodes stay apart if their border is under this share of a face of the smaller,
# and their means differ by this share of the range of all such means.
LARGE, NECK, DISTINCT = 1000, 0.4, 0.08


def node_labels(distances: SurfaceDistance, values: Floats, of_sheets: bool) -> Ints:
    """From 1, in the order of their first nodes; and 0 for nodes that are missing. Collective.

    Each node joins its neighbour that is furthest from the surfaces. That leaves basins, whose
    borders run along the surfaces and across their holes. Those merge as they do in the plane, and
    every rank does that alike. `values` are the (nodes, channels) data.
    """
    network, distance = distances.network, distances.distance
    are_deep = _as_deep_as_sheets(distances, values) if of_sheets else None
    is_deep = are_deep(values) if are_deep else np.zeros(len(distance), bool)
    height = np.where(is_deep, np.minimum(distance, 1), distance)
    basin = basins_under_peaks(network, height, distances.are_cut, 0.999 * distances.reach)

    def strengths(links: Ints) -> list[Floats]:
        narrowness = 1 / (1 + distance[links].min(axis=1))
        is_closed = distances.are_cut(links) | is_deep[links].any(axis=1)
        strength = np.where(is_closed, ON_SURFACE, IN_HOLE * narrowness)
        return [np.ones(len(links)), strength]

    comm, own = network.comm, basin * network.is_own
    sums = allreduce(comm, label_sums(global_max(comm, basin), own, np.nan_to_num(values)))
    graph = RegionGraph.of(network, basin, np.pad(sums, [(1, 0), (0, 0)]), strengths)
    basins, strength = Basins(graph.sizes, graph.sums), graph.border_means[:, 0]
    region = merged(basins, graph.pairs, graph.border_sizes, strength, 0, _may_take)
    if are_deep:

        def are_pockets(basins: Basins, pairs: Ints, length: Floats) -> Bools:
            """Those that lie within the junction of some sheets."""
            return are_deep(_means(basins))[pairs] & _may_take(basins, pairs, length)

        borders = region[graph.pairs], graph.border_sizes, np.zeros_like(strength)
        region = merged(basins.joined(region), *borders, 0, are_pockets)[region]
    _, first, region = np.unique(region, return_index=True, return_inverse=True)
    labels: Ints = first.argsort().argsort().astype(np.int32)[region][basin]
    return labels


def _as_deep_as_sheets(distances: SurfaceDistance, values: Floats) -> Callable[[Floats], Bools]:
    """Sheets leave a hole where they meet, for want of a normal. The data are deep there."""
    network, shade = distances.network, np.nan_to_num(values.mean(axis=1))
    kinds = np.array([distances.distance < 1, distances.distance >= NEAR])
    kinds &= network.is_own & network.present
    sums, counts = allreduce(network.comm, np.array([kinds @ shade, kinds.sum(axis=1)]))
    on, off = sums / counts.clip(1)
    depth = (on - off) * counts.all()
    return lambda data: (data.mean(axis=1) - off) * depth > AS_DEEP * depth**2


def _means(basins: Basins) -> Floats:
    return basins.shade_sums[:, 1:] / np.maximum(basins.area, 1)[:, None]


def _may_take(basins: Basins, pairs: Ints, length: Floats) -> Bools:
    """Only the smaller may, or a small basin in a hole could join the regions on its two sides."""
    volume = basins.area[pairs]
    is_smaller = volume <= volume[:, ::-1]
    if not (is_large := basins.area >= LARGE)[1:].any():
        return is_smaller
    # Two grains may share so small a face that the edges round it hide it. Their values tell.
    means = _means(basins)
    span = np.ptp(means[1:][is_large[1:]], axis=0).max()
    differ = np.abs(means[pairs[:, 0]] - means[pairs[:, 1]]).max(axis=1) > DISTINCT * span
    is_neck = is_large[pairs].all(axis=1) & (length < NECK * volume.min(axis=1) ** (2 / 3))
    allowed: Bools = is_smaller & ~(differ & is_neck)[:, None]
    return allowed
