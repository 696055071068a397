"""The watershed, the distance transform and the removal of small objects, on a `NodalField`.

They work on the graph of the nodes, so they serve grids and meshes, on any number of ranks.
"""

from collections.abc import Callable

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.regions.graphs.basins import basins_under_peaks
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import global_max, rank_offsets
from fem_strips.runtime.mpi.halo import with_nearby
from fem_strips.runtime.mpi.spread_rows import SpreadRows
from fem_strips.runtime.mpi.statistics import extremes

# The watershed rounds the heights to this many levels, so that plateaus are exactly level.
HEIGHT_LEVELS = 2**16
# The distance transform first looks this many cells far into the parts of other ranks.
FIRST_REACH = 32.0
# If that is too little, it tries again with a reach that is greater by this factor.
REACH_GROWTH = 4


def watershed(
    field: NodalField, height: Floats, are_cut: Callable[[Ints], Bools] | None = None
) -> Ints:
    """Label each node with the basin of the minimum that it descends to. Collective.

    Args:
        field: The nodes.
        height: The height of each node.
        are_cut: A function that tells which of some edges no node may descend along.
    """
    graph = field.graph
    low, high = extremes(graph.comm, height[field.is_counted])
    levels_per_unit = HEIGHT_LEVELS / (high - low or 1.0)
    inverted = np.rint((high - height) * levels_per_unit).astype(float)
    # A tilt of under half a level drains a plateau, whose nodes would each be a basin.
    order = graph.order
    inverted -= order / (2.0 * (global_max(graph.comm, order) + 1))
    return basins_under_peaks(graph, inverted, are_cut)


def distance_transform(field: NodalField, inside: Bools) -> Floats:
    """Return the distance from each node to the nearest that is not `inside`. Collective."""
    graph = field.graph
    crossing = field.edges_between(inside)
    outline = graph.points(np.unique(crossing[~inside[crossing]]))
    inner_nodes = np.flatnonzero(inside)
    inner_points = graph.points(inner_nodes)
    reach = FIRST_REACH
    while True:
        unstretched_reach = reach / float(field.stretch.min())
        targets = with_nearby(graph.comm, outline, outline, unstretched_reach, inner_points)
        distances = _distances_to(field, targets, inner_nodes, reach)
        distances = np.minimum(distances, reach) * inside
        if not field.integral(distances >= reach):
            return distances
        outline_count = rank_offsets(graph.comm, len(outline))[-1]
        if outline_count == 0:  # All nodes are inside, so no reach would be enough.
            return distances
        reach *= REACH_GROWTH


def _distances_to(field: NodalField, targets: Floats, nodes: Ints, reach: float) -> Floats:
    """Return a field of distances to the nearest target, valid at `nodes` up to `reach`."""
    from scipy.spatial import KDTree  # Only here, since it is slow to import.

    distances = field.graph.rough_distances(targets, reach, field.stretch)
    if distances is None:
        distances = np.zeros(field.node_count, np.float32)
        tree = KDTree(targets * field.stretch)
        distances[nodes] = tree.query(field.graph.points(nodes) * field.stretch)[0]
    return distances


def without_small_components(field: NodalField, classes: Ints, min_side: float) -> Ints:
    """Merge each small connected component of a class across its longest border. Collective.

    Args:
        field: The nodes.
        classes: The class of each node. Class 0 is left out.
        min_side: A component is small if a square or a cube with this side is larger.

    Returns:
        The new class of each node, which is that of the largest component in its merged group.
    """
    if min_side == 0:
        return classes
    min_size = min_side**field.dimension
    labels = field.component_labels(classes)
    regions = field.region_graph(labels, [classes])
    group = regions.absorb(lambda each: each.sizes < min_size, lambda each: -each.border_sizes)

    groups = SpreadRows(field.graph.comm, field.label_count(group), group)
    group_row = groups.index(group)
    sizes = regions.sizes.round(3)  # This hides the order of the ranks' sums.
    is_largest = sizes == groups.reduce_at(group_row, sizes, np.maximum, 0)[group_row]
    # Of equally large members, the last counts.
    leader = groups.reduce_at(group_row, regions.rows.numbers * is_largest, np.maximum, 0)

    class_of_label = np.rint(regions.sums[:, 1] / regions.sizes.clip(MIN_DIVISOR))
    new_class = regions.at(class_of_label.astype(np.int32), leader[group_row])
    return regions.at(new_class, labels)
