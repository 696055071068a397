"""Finds the blank areas of a noisy grid, such as a black strip beside a micrograph.

A blank area has exactly one value, reaches the outer boundary, and ends in a jump. It was pasted in
or masked out, and would make the noise of the rest seem far less than it is. Noise that is clipped
at black is no such area, since it fades into that value. A partition sets blank areas aside, and
the calibration of a search measures the noise beside them.
"""

import numpy as np

from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.particles import BACKGROUND
from fem_strips.grid.repair.padding import MIN_NOISY_FRACTION
from fem_strips.method.options import Options
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather, allreduce, bounding_box

# A blank area has at least this fraction of the nodes. A smaller one changes no statistic.
MIN_BLANK_FRACTION = 0.01
# The mean step out of a blank area is at least so many times that between the other nodes.
MIN_JUMP = 2.0
# A field of view fills at least this fraction of its bounding box. A disc or a cylinder has 0.79.
MIN_FIELD_FRACTION = 0.7
# The value of a blank area is looked for in a lattice with up to so many nodes along each axis.
LATTICE_SIDE = 64
# A blank value belongs to a phase if it lies within so many standard deviations of its mean.
MAX_DEVIATIONS_IN_PHASE = 2.0


def find_blank_nodes(field: NodalField, values: Floats) -> Bools | None:
    """Mark the blank areas in (channels, nodes) values, or return None if none is. Collective."""
    graph = field.graph
    if not isinstance(graph, GridGraph):  # A field has no noise.
        return None
    value = _commonest_on_sides(graph, values)
    if value is None:
        return None
    min_size = MIN_BLANK_FRACTION * _count(field, graph.present)
    has_value = graph.present.copy()
    for channel, blank_value in zip(values, value, strict=True):
        has_value &= channel == blank_value
    if _count(field, has_value) < min_size:
        return None
    labels = field.component_labels(has_value)
    rows, sums = field.spread_sums(labels, [field.at_outer_boundary()])
    sizes, outer_sizes = sums.T
    is_blank: Bools = rows.at((sizes >= min_size) & (outer_sizes > 0), labels)
    if not _count(field, is_blank):
        return None
    return is_blank if _ends_in_jump_to_noise(graph, values, is_blank) else None


def _count(field: NodalField, is_marked: Bools) -> int:
    """Count the marked nodes with data on all ranks. Collective."""
    return int(field.graph.comm.allreduce(np.count_nonzero(is_marked & field.is_counted)))


def _commonest_on_sides(graph: GridGraph, values: Floats) -> Floats | None:
    """Return the commonest of the (channels, nodes) values on the sides of a grid. Collective.

    Only evenly spaced nodes count, so that their number does not grow with the grid. If none of
    them has data, the result is None.
    """
    own_nodes = []
    lattice = [np.linspace(0, count - 1, LATTICE_SIDE).astype(int) for count in graph.size]
    for axis, count in enumerate(graph.size):
        on_two_sides = lattice.copy()
        on_two_sides[axis] = np.array([0, count - 1])
        in_box = [
            np.intersect1d(layers, np.arange(side.start, side.stop)) - side.start
            for layers, side in zip(on_two_sides, graph.box, strict=True)
        ]
        own_nodes.append(np.ravel_multi_index(np.ix_(*in_box), graph.box_shape).ravel())
    nodes = np.concatenate(own_nodes)
    nodes = nodes[graph.present[nodes] & graph.is_owned[nodes]]

    sample = allgather(graph.comm, np.ascontiguousarray(values[:, nodes].T))
    if len(sample) == 0:
        return None
    distinct, counts = np.unique(sample, axis=0, return_counts=True)
    commonest: Floats = distinct[counts.argmax()]
    return commonest


def _ends_in_jump_to_noise(graph: GridGraph, values: Floats, is_marked: Bools) -> bool:
    """Tell whether the unmarked nodes are noisy, and the step to them is far larger. Collective."""

    def pairs(of_nodes: Array, axis: int) -> tuple[Array, Array]:
        """View the first and the second node of each pair of neighbours along an axis."""
        layers = np.moveaxis(of_nodes.reshape(graph.box_shape), axis, 0)
        return layers[:-1], layers[1:]

    within_rest = np.zeros(3)
    on_outline = np.zeros(3)
    for axis in range(len(graph.size)):
        changes = [np.subtract(*pairs(channel, axis)) for channel in values]
        steps = np.abs(changes).sum(axis=0)
        # A pair counts where its second node does, since a shared layer is the earlier rank's.
        _, is_owned = pairs(graph.is_owned, axis)
        is_counted = is_owned & np.logical_and(*pairs(graph.present, axis))
        first, second = pairs(is_marked, axis)
        within_rest += _step_sums(steps[is_counted & ~(first | second)])
        on_outline += _step_sums(steps[is_counted & (first != second)])
    count, changing_count, total_step = allreduce(graph.comm, within_rest)
    outline_count, _, total_jump = allreduce(graph.comm, on_outline)
    if not count or not outline_count:
        return False
    is_noisy = changing_count >= MIN_NOISY_FRACTION * count
    return bool(is_noisy and total_jump / outline_count >= MIN_JUMP * total_step / count)


def _step_sums(steps: Floats) -> Floats:
    """Count the steps and those that are not 0, and add them up."""
    return np.array([len(steps), np.count_nonzero(steps), steps.sum()])


def frames_the_rest(field: NodalField, is_blank: Bools) -> bool:
    """Tell whether blank areas lie round a field of view, and not round a specimen. Collective."""
    is_inside = field.graph.present & ~is_blank
    low, high = bounding_box(field.graph.comm, field.graph.points(np.flatnonzero(is_inside)))
    return bool(field.integral(is_inside) >= MIN_FIELD_FRACTION * np.prod(high - low + 1))


def with_blank_regions(
    field: NodalField, rest: InitialSegmentation, is_blank: Bools, values: Floats, options: Options
) -> InitialSegmentation:
    """Add the blank areas to a segmentation of the `rest` of the `values`. Collective.

    Among grains or cells they become regions of their own. Among particles they join the
    background, and among phases the one that `_choose_phase` gives them.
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
        phases = rest.phases
        phase = BACKGROUND
        if "phases" in options:
            may_be_new = options["phases"] == "auto"
            phases, phase = _choose_phase(field, rest, is_blank, values, may_be_new=may_be_new)
        of_regions = np.append(phases.of_regions, np.int32(phase))
        whole = whole._replace(phases=phases._replace(of_regions=of_regions))
        gets_new_label = is_blank | (phases.at(rest.labels) == phase)
    new_label = field.label_count(rest.labels)
    return whole.renumbered(field, np.where(gets_new_label, new_label, rest.labels))


def _choose_phase(
    field: NodalField,
    rest: InitialSegmentation,
    is_blank: Bools,
    values: Floats,
    *,
    may_be_new: bool,
) -> tuple[PhaseMap, int]:
    """Choose the phase of the blank areas. Collective.

    It is the one whose mean is the nearest. If the blank value lies beyond the scatter of that
    phase and `may_be_new`, it is a further one.

    Returns:
        The phases of the `rest`, which are still numbered from dark to bright, and the choice.
    """
    phases = rest.phases
    assert phases is not None
    phase_of_node = np.where(is_blank, phases.phase_count + 1, phases.at(rest.labels))
    finite_values = np.where(field.graph.present, values, 0)
    sums = field.region_sums(phase_of_node, finite_values)[1:]
    sizes = sums[:, 0]
    means = sums[:, 1:] / sizes[:, None]
    distances = np.linalg.norm(means[:-1] - means[-1], axis=1)
    nearest = int(distances.argmin())
    if not may_be_new:
        return phases, 1 + nearest

    squares = np.square(finite_values - means[nearest, :, None]).sum(axis=0)
    variance = field.integral(squares * (phase_of_node == 1 + nearest)) / sizes[nearest]
    if distances[nearest] <= MAX_DEVIATIONS_IN_PHASE * variance**0.5:
        return phases, 1 + nearest
    brightness = means.mean(axis=1)
    new_phase = 1 + int(np.count_nonzero(brightness[:-1] < brightness[-1]))
    of_regions = phases.of_regions + (phases.of_regions >= new_phase)
    return PhaseMap(of_regions, phases.phase_count + 1), new_phase
