"""The regions between surfaces, whose small holes are closed."""

import numpy as np

from fem_strips.geometry.regions.graph import pair_keys
from fem_strips.geometry.regions.merging import Basins, merged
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
    """From 1, in the order of their first nodes; and 0 for nodes that are missing.

    Each node joins its neighbour that is furthest from the surfaces. That leaves basins, whose
    borders run along the surfaces and across their holes. Those merge as they do in the plane.
    `values` are the (nodes, channels) data.
    """
    network, count = distances.network, len(distances.distance)
    parent, uphill = np.arange(count + 1, dtype=np.int32), np.arange(count, dtype=np.int32)
    for links in network.links():
        _climb(links, distances.are_cut(links), distances.distance, distances.reach, parent, uphill)
    basin = _basins(parent, uphill, network.present)

    keys, totals = [], []
    for links in network.links():
        links = links[basin[links[:, 0]] != basin[links[:, 1]]]
        narrowness = 1 / (1 + distances.distance[links].min(axis=1))
        strength = np.where(distances.are_cut(links), ON_SURFACE, IN_HOLE * narrowness)
        key, which = np.unique(pair_keys(basin[links]), return_inverse=True)
        keys.append(key)
        totals.append(np.column_stack([np.bincount(which), np.bincount(which, strength)]))
    pairs, (length, total) = np.divmod(np.concatenate(keys), 1 << 32), np.concatenate(totals).T
    size = np.bincount(basin).astype(float)
    sums = [np.bincount(basin, np.nan_to_num(channel)) for channel in values.T]
    basins = Basins(size, np.column_stack([size, *sums]))
    region = merged(basins, np.column_stack(pairs), length, total / length, 0, _may_take)
    _, first, region = np.unique(region, return_index=True, return_inverse=True)
    labels: Ints = first.argsort().argsort().astype(np.int32)[region][basin]
    return labels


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
    links: Ints, cut: Bools, distance: Floats, reach: float, parent: Ints, uphill: Ints
) -> None:
    for i in range(len(links)):
        a, b = links[i, 0], links[i, 1]
        if min(distance[a], distance[b]) > 0.999 * reach:
            unite(parent, a + 1, b + 1)
        elif not cut[i]:
            uphill[a] = b if distance[b] > distance[uphill[a]] else uphill[a]
            uphill[b] = a if distance[a] > distance[uphill[b]] else uphill[b]


@kernel
def _basins(parent: Ints, uphill: Ints, present: Bools) -> Ints:
    """Numbered from 1. Node 0 of `parent` stands for the missing ones."""
    for node in range(len(uphill)):
        unite(parent, node + 1, (uphill[node] + 1) * present[node])
    return numbered(parent)[1:]
