"""The regions between surfaces, whose small holes are closed."""

import numpy as np

from fem_strips.geometry.labelling.network import parts_of
from fem_strips.geometry.labelling.pieces import node_pieces
from fem_strips.geometry.regions.graph import pair_keys
from fem_strips.geometry.regions.merging import Basins, merged
from fem_strips.geometry.regions.table import label_sums
from fem_strips.geometry.solids.surface_distance import NEAR, SurfaceDistance
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.kernels import kernel
from fem_strips.runtime.union_find import numbered, unite

# The radius, in cells, of a hole that can be closed. A crack must leave a field's last ligament.
WIDEST_HOLE, WIDEST_HOLE_IN_A_FIELD = 20.0, NEAR
# The strength of a border on a surface, and at most in a hole. One whose mean is below 1 goes.
ON_SURFACE, IN_HOLE = 1.7, 0.8
# Regions of so many nodes stay apart if their border is under this share of a face of the smaller,
# and their means differ by this share of the range of all such means.
LARGE, NECK, DISTINCT = 1000, 0.4, 0.08


def node_labels(distances: SurfaceDistance, values: Floats) -> Ints:
    """From 1, in the order of their first nodes; and 0 for nodes that are missing. Collective.

    Each node joins its neighbour that is furthest from the surfaces. That leaves basins, whose
    borders run along the surfaces and across their holes. Those merge as they do in the plane, and
    every rank does that alike. `values` are the (nodes, channels) data.
    """
    network, ranks = distances.network, distances.network.ranks
    basin, phases = node_pieces(network, network.present.view(np.int8), _basin_parts(distances))
    between = network.links_between(basin)
    between = between[network.counts_here(between) & network.present[between].all(axis=1)]
    keys, totals = [], []
    for links in parts_of(between):
        narrowness = 1 / (1 + distances.distance[links].min(axis=1))
        strength = np.where(distances.are_cut(links), ON_SURFACE, IN_HOLE * narrowness)
        key, which = np.unique(pair_keys(basin[links]), return_inverse=True)
        keys.append(key)
        totals.append(np.column_stack([np.bincount(which), np.bincount(which, strength)]))
    pairs = np.column_stack(np.divmod(ranks.joined(np.concatenate(keys)), 1 << 32))
    length, total = ranks.joined(np.concatenate(totals)).T
    sums = label_sums(len(phases), [(basin * network.is_own, np.nan_to_num(values), None)])
    sums = np.pad(ranks.summed(sums), [(1, 0), (0, 0)])
    region = merged(Basins(sums[:, 0], sums), pairs, length, total / length, 0, _may_take)
    _, first, region = np.unique(region, return_index=True, return_inverse=True)
    labels: Ints = first.argsort().argsort().astype(np.int32)[region][basin]
    return labels


def _basin_parts(distances: SurfaceDistance) -> Ints:
    """As far as this rank's links join them. Collective."""
    network, distance = distances.network, distances.distance
    parent, uphill = np.tile(np.arange(len(distance), dtype=np.int32), (2, 1))
    with network.ranks.together():
        for links in network.links():
            cut = distances.are_cut(links)
            _climb(links, cut, distance, network.order, distances.reach, parent, uphill)
    # A shared node climbs on the rank that has its best neighbour.
    shared, is_best = network.shared, np.ones(len(network.shared), bool)
    step = network.order[uphill[shared]] - network.order[shared]
    for merit in distance[uphill[shared]], np.abs(step), -step:
        lowest = np.full_like(merit, -(2**62))
        is_best &= merit == network.copies.combined(np.where(is_best, merit, lowest), np.maximum)
    uphill[shared[~is_best]] = shared[~is_best]
    return _joined(parent, uphill, network.present)


def _may_take(basins: Basins, pairs: Ints, length: Floats) -> Bools:
    """Only the smaller may, or a small basin in a hole could join the regions on its two sides."""
    volume = basins.area[pairs]
    is_smaller = volume <= volume[:, ::-1]
    if not (is_large := basins.area >= LARGE)[1:].any():
        return is_smaller
    # Two grains may share so small a face that the edges round it hide it. Their values tell.
    means = basins.shade_sums[:, 1:] / np.maximum(basins.area, 1)[:, None]
    span = np.ptp(means[1:][is_large[1:]], axis=0).max()
    differ = np.abs(means[pairs[:, 0]] - means[pairs[:, 1]]).max(axis=1) > DISTINCT * span
    is_neck = is_large[pairs].all(axis=1) & (length < NECK * volume.min(axis=1) ** (2 / 3))
    allowed: Bools = is_smaller & ~(differ & is_neck)[:, None]
    return allowed


@kernel
def _climb(
    links: Ints, cut: Bools, distance: Floats, order: Ints, reach: float, parent: Ints, uphill: Ints
) -> None:
    """Of equally high neighbours, the furthest in `order` wins, and then the earlier one."""
    for i in range(len(links)):
        if min(distance[links[i, 0]], distance[links[i, 1]]) > 0.999 * reach:
            unite(parent, links[i, 0], links[i, 1])
            continue
        for k in range(0 if cut[i] else 2):
            node, new = links[i, k], links[i, 1 - k]
            old = uphill[node]
            step, before = order[new] - order[node], order[old] - order[node]
            is_better = (distance[new], abs(step), -step) > (distance[old], abs(before), -before)
            if is_better and distance[new] > distance[node]:
                uphill[node] = new


@kernel
def _joined(parent: Ints, uphill: Ints, present: Bools) -> Ints:
    for node in range(len(uphill)):
        if present[node]:
            unite(parent, node, uphill[node])
    return numbered(parent)
