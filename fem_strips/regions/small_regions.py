"""The joining of small regions to their neighbours, for a mesh's option `min_region`.

It works on finished `Regions`, in the plane and in space, whole or distributed. The adjacency graph
comes from the inner borders alone, so regions that meet only at a corner are no neighbours.
"""

from dataclasses import replace

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.contacts import inner_contacts
from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.failures import failing_together

# A region may lack this fraction of the least volume, which is more than rounding can take from it.
SIZE_TOLERANCE = 1e-6


def without_small_regions(regions: Regions, min_volume: float) -> Regions:
    """Join each region below `min_volume` to the neighbour with which it shares the largest border.

    Small regions may join each other, until together they are large enough. The largest region of
    each group survives, with its label and its phase. Two regions that are large enough never
    become one. What stays too small for want of any neighbour gets the label 0.

    Collective over the ranks that hold the borders.

    Returns:
        Regions with the same rows in their table. Only its volumes, or in the plane its areas, are
        new. They are 0 for the regions that have gone.
    """
    comm = regions.borders.comm
    # Single precision hides the order in which the ranks' parts were summed.
    sizes = (regions.table.volumes / min_volume).astype(np.float32).astype(float)
    graph = _adjacency_graph(regions.borders, sizes)
    with failing_together(comm):
        new_label = _surviving_labels(graph)
        return Regions(
            labels=new_label.astype(regions.labels.dtype)[regions.labels],
            borders=_relabelled(regions.borders, new_label),
            table=_with_joined_volumes(regions.table, new_label),
        )


def _adjacency_graph(borders: Borders, sizes: Floats) -> RegionGraph:
    """Find the neighbours among regions with these `sizes`, from the label 1 on. Collective."""
    pairs, border_sums = inner_contacts(borders)
    return RegionGraph(np.append(0, sizes)[:, None], pairs, border_sums)


def _surviving_labels(graph: RegionGraph) -> Ints:
    """Return the label that each label from 0 is to become, if no size is to be less than 1."""
    group = graph.absorb(
        are_unwanted=lambda each: ~_are_large_enough(each.sizes),
        costs=lambda each: -each.jittered(each.border_sizes),
    )
    by_size = graph.sizes.argsort(kind="stable")
    survivor_of_group = np.empty(group.max() + 1, np.int32)
    survivor_of_group[group[by_size]] = by_size  # The last one written stays.
    survivor_of_group[~_are_large_enough(np.bincount(group, graph.sizes))] = 0
    return survivor_of_group[group]


def _are_large_enough(sizes: Floats) -> Bools:
    """Mark the sizes that reach 1, or that miss it only because their parts were rounded."""
    return sizes > 1 - SIZE_TOLERANCE


def _relabelled(borders: Borders, new_label: Ints) -> Borders:
    """Give the borders the new labels, and drop those between regions that have become one."""
    joined = replace(borders, sides=new_label[borders.sides])
    stays_crack = borders.is_crack & joined.is_inner
    joined = joined.selected(stays_crack | ~joined.is_crack)
    if joined.dimension == 3:  # A triangle must have the lesser label behind it.
        is_reversed = joined.sides[:, 0] > joined.sides[:, 1]
        joined.sides[is_reversed] = joined.sides[is_reversed, ::-1]
        joined.elements[is_reversed] = joined.elements[is_reversed, ::-1]
    return joined


def _with_joined_volumes(table: RegionTable, new_label: Ints) -> RegionTable:
    """Copy the table, and move each region's volume to the row of its new label."""
    joined = table._replace(regions=table.regions.copy())
    joined.volumes[:] = np.bincount(new_label[1:], table.volumes, len(new_label))[1:]
    return joined
