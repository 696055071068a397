"""Finds the blank areas of a noisy grid, such as a black strip beside a micrograph.

A blank area has exactly one value, reaches the outer boundary, and ends in a jump. It was pasted in
or masked out, and would make the noise of the rest seem far less than it is. Noise that is clipped
at black is no such area, since it fades into that value.
"""

import numpy as np

from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.particles import BACKGROUND
from fem_strips.grid.repair.padding import MIN_NOISY_FRACTION
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import allgather, allreduce, bounding_box

# A blank area has at least this fraction of the nodes. A smaller one changes no statistic.
MIN_BLANK_FRACTION = 0.01
# The mean step out of a blank area is at least so many times that between the other nodes.
MIN_JUMP = 2.0
# A field of view fills at least this fraction of its bounding box. A disc or a cylinder has 0.79.
MIN_FIELD_FRACTION = 0.7


def find_blank_nodes(field: NodalField, values: Floats) -> Bools | None:
    """Mark the blank areas in (channels, nodes) values, or return None if none is. Collective."""
    graph = field.graph
    if not isinstance(graph, GridGraph):  # A field has no noise.
        return None
    is_outer = field.at_outer_boundary()
    if not field.integral(is_outer):
        return None
    min_size = MIN_BLANK_FRACTION * field.integral(graph.present)
    value = _commonest(field, values[:, is_outer & field.is_counted])
    has_value = (values == value[:, None]).all(axis=0) & graph.present
    if field.integral(has_value) < min_size:
        return None
    labels = field.component_labels(has_value)
    rows, sums = field.spread_sums(labels, [is_outer])
    sizes, outer_sizes = sums.T
    is_blank: Bools = rows.at((sizes >= min_size) & (outer_sizes > 0), labels)
    if not field.integral(is_blank):
        return None
    return is_blank if _ends_in_jump_to_noise(field, values, is_blank) else None


def _ends_in_jump_to_noise(field: NodalField, values: Floats, is_marked: Bools) -> bool:
    """Tell whether the unmarked nodes are noisy, and the step to them is far larger. Collective."""

    def step_sums(edges: Ints) -> Floats:
        """Count the edges and those along which the values change, and add up the changes."""
        steps = np.abs(values[:, edges[:, 0]] - values[:, edges[:, 1]]).sum(axis=0)
        return np.array([len(steps), np.count_nonzero(steps), steps.sum()])

    within_rest = np.zeros(3)
    on_outline = np.zeros(3)
    for edges in field.graph.owned_edges():
        first, second = is_marked[edges.T]
        within_rest += step_sums(edges[~(first | second)])
        on_outline += step_sums(edges[first != second])
    count, changing_count, total_step = allreduce(field.graph.comm, within_rest)
    outline_count, _, total_jump = allreduce(field.graph.comm, on_outline)
    if not count or not outline_count:
        return False
    is_noisy = changing_count >= MIN_NOISY_FRACTION * count
    return bool(is_noisy and total_jump / outline_count >= MIN_JUMP * total_step / count)


def frames_the_rest(field: NodalField, is_blank: Bools) -> bool:
    """Tell whether blank areas lie round a field of view, and not round a specimen. Collective."""
    is_inside = field.graph.present & ~is_blank
    low, high = bounding_box(field.graph.comm, field.graph.points(np.flatnonzero(is_inside)))
    return bool(field.integral(is_inside) >= MIN_FIELD_FRACTION * np.prod(high - low + 1))


def with_blank_regions(
    field: NodalField, rest: InitialSegmentation, is_blank: Bools, is_background: bool
) -> InitialSegmentation:
    """Add the blank areas to a segmentation of the `rest`, whose u has their values. Collective.

    Without phases they become regions of their own. Otherwise they join the particles' background
    if `is_background`, and else the phase whose mean is the nearest.
    """

    def margins(edges: Ints) -> Floats:
        """Put the outlines of the blank areas halfway between their nodes."""
        assert rest.margins is not None
        is_inner = ~is_blank[edges].any(axis=1)
        of_edges = np.ones(edges.shape)
        of_edges[is_inner] = rest.margins(edges[is_inner])
        return of_edges

    whole = rest._replace(margins=margins if rest.margins else None)
    gets_new_label = is_blank
    if rest.phases is not None:
        phase_of_node = rest.phases.at(rest.labels)
        phase = (
            BACKGROUND if is_background else _nearest_phase(field, phase_of_node, is_blank, rest.u)
        )
        of_regions = np.append(rest.phases.of_regions, np.int32(phase))
        whole = whole._replace(phases=rest.phases._replace(of_regions=of_regions))
        gets_new_label = is_blank | (phase_of_node == phase)
    new_label = field.label_count(rest.labels)
    return whole.renumbered(field, np.where(gets_new_label, new_label, rest.labels))


def _nearest_phase(field: NodalField, phase_of_node: Ints, is_blank: Bools, u: Floats) -> int:
    """Return the phase in which the mean of u is nearest to its blank value. Collective."""
    after_phases = field.label_count(phase_of_node)
    sums = field.region_sums(np.where(is_blank, after_phases, phase_of_node), np.nan_to_num(u))[1:]
    means = sums[:, 1:] / sums[:, :1]
    return 1 + int(np.linalg.norm(means[:-1] - means[-1], axis=1).argmin())


def _commonest(field: NodalField, values: Floats) -> Floats:
    """Return the commonest column in all ranks' (channels, n) values. Collective."""
    comm = field.graph.comm
    own_distinct, own_kind = distinct_rows(np.ascontiguousarray(values.T))
    distinct, kind = distinct_rows(allgather(comm, own_distinct))
    counts = np.bincount(kind, allgather(comm, np.bincount(own_kind)))
    commonest: Floats = distinct[counts.argmax()]
    return commonest
