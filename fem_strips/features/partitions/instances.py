"""The recognition of a label image, in which each particle has a value of its own.

Its values are names and not intensities, so a low one must count as much as a high one. Such an
image consists of plateaus that meet without any blur, and most of which touch the background.
"""

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather


def find_instances(field: NodalField, values: Floats) -> Ints | None:
    """Number the values from 1, and give 0 to the background, if they are labels. Collective.

    The background is the least or the greatest value, whichever has the longer border.

    Returns:
        The number of each node's value, or None if the values are intensities.
    """
    if not _has_sharp_plateaus(field, values):
        return None
    own_values = np.unique(values[field.graph.present])
    distinct = np.unique(allgather(field.graph.comm, own_values))
    classes = np.int32(1) + distinct.searchsorted(values).astype(np.int32)
    classes *= field.graph.present
    regions = field.region_graph(classes)
    perimeters = regions.perimeters.round(3)  # This hides the order of the ranks' sums.
    of_least, of_greatest = regions.at(perimeters, np.array([1, len(distinct)]))
    background = 1 if of_least >= of_greatest else len(distinct)

    # A smooth picture with few grey levels has plateaus too, but those lie inside each other.
    neighbour_counts = regions.sum_round_regions(np.ones(regions.pairs.shape))
    (touching_count,) = regions.at(neighbour_counts, np.array([background]))
    other_count = len(distinct) - 1
    if touching_count <= other_count / 2:
        return None
    instances: Ints = np.where(classes == background, 0, classes)
    return instances


def _has_sharp_plateaus(field: NodalField, values: Floats) -> bool:
    """Tell whether the values mostly change from one plateau straight to another. Collective."""
    edges = field.graph.edges_between(values)

    def ends_of(chosen: Ints) -> Bools:
        is_end = np.zeros(field.node_count, bool)
        is_end[chosen] = True
        field.graph.reduce_copies(is_end, np.maximum)
        return is_end

    is_at_change = ends_of(edges)
    half_of_changes = field.integral(is_at_change) / 2
    is_on_plateau = field.dilate(~is_at_change & field.graph.present, 1)
    if field.integral(is_on_plateau & is_at_change) <= half_of_changes:  # This saves time only.
        return False
    is_sharp = is_on_plateau[edges[:, 0]] & is_on_plateau[edges[:, 1]]
    return field.integral(ends_of(edges[is_sharp])) > half_of_changes
