"""The steps that all partitions share, from the values at the nodes to a `Labelling`.

The pipeline passes the values. They are normalised, the rule for what the picture shows labels the
nodes, and then each border is placed between its nodes by linear interpolation.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.colour import opponent_matrix
from fem_strips.features.partitions.grains import find_grains
from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.networks import find_network
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.particles import find_particles
from fem_strips.features.partitions.phases import find_phases
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.sample import Sample
from fem_strips.method.options import Options, phase_count
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allreduce

# The rule for each value of the option `feature`. Phases have an option of their own.
RULES = {"grains": find_grains, "network": find_network, "particles": find_particles}
# The weight of the two chroma channels of a colour image, where luma has the weight 1.
CHROMA_WEIGHT = 0.7
# Data whose standard deviation is at most this fraction of their mean count as constant.
CONSTANT_TOLERANCE = 1e-11
# A border stays this fraction of an edge away from both of its nodes.
MIN_EDGE_FRACTION = 0.02
# If the margins put the border beyond an end of more than this fraction of its edges, they are
# ignored altogether.
MAX_UNPLACED_FRACTION = 0.1


class FoundPartition(NamedTuple):
    """This rank's part of a partition.

    Attributes:
        labelling: The region of each node, and where the borders cross the edges.
        phases: The phase of each region. Grains and networks have none.
        u: The (channels, nodes) smoothed data, in the input's units. NaN where data are missing.
        warning: What the user should be told, if less was found than was asked for.
        has_stairs: Whether the borders merely lie halfway between the nodes, and need smoothing.
        has_few_classes: Whether the values fall into a few classes, and vary little within them.
    """

    labelling: Labelling
    phases: PhaseMap | None
    u: Floats
    warning: str | None
    has_stairs: bool
    has_few_classes: bool


class _Normalisation(NamedTuple):
    """The map from the given values to the data f = mixing (values − means) / deviation."""

    means: Floats  # (channels, 1)
    mixing: Floats  # (channels, channels)
    deviation: float

    @property
    def varies(self) -> bool:
        """Whether the values differ by more than rounding errors."""
        return bool(self.deviation > CONSTANT_TOLERANCE * np.abs(self.means).max())

    def undo(self, u: Floats) -> Floats:
        """Map normalised values back to the channels and units of the given ones."""
        restored: Floats = np.linalg.inv(self.mixing) @ u * self.deviation + self.means
        return restored


@timed("regions")
def find_partition(
    field: NodalField, values: Floats, options: Options, *, is_rgb: bool
) -> FoundPartition:
    """Divide the nodes into phases, grains, the cells of a network, or particles. Collective.

    Args:
        field: The nodes.
        values: The (channels, nodes) data, not finite where they are missing. They are overwritten.
        options: The user's options, of which `phases`, `feature` and `coarseness` matter here.
        is_rgb: Whether the channels are red, green and blue.
    """
    has_data = np.isfinite(values).all(axis=0)
    f, normalisation = _normalise(field, values, has_data, is_rgb=is_rgb)
    if normalisation.varies:
        initial = _label_nodes(field, f, options)
    else:
        initial = _segmentation_of_constant(field, f, options)
    u = normalisation.undo(initial.u)
    u[:, ~has_data] = np.nan
    warning = _shortfall_warning(field, initial, options, varies=normalisation.varies)
    labelling, has_stairs = _place_borders(field, initial)
    return FoundPartition(
        labelling, initial.phases, u, warning, has_stairs, initial.has_few_classes
    )


def _normalise(
    field: NodalField, values: Floats, has_data: Bools, *, is_rgb: bool
) -> tuple[Floats, _Normalisation]:
    """Centre the values in place, turn RGB into opponent colours, and scale them. Collective.

    Returns:
        The data f in single precision, whose variances add up to 1, and the map that gave them.
        f is 0 where data are missing, and everywhere if they are constant.
    """
    volume = field.integral(field.graph.present) or 1.0
    values[:, ~has_data] = 0
    means = np.array([[field.integral(channel) / volume] for channel in values])
    np.subtract(values, means, out=values, where=has_data)

    mixing = opponent_matrix(CHROMA_WEIGHT) if is_rgb else np.eye(len(values))
    mixed = mixing @ values
    variance = sum(field.integral(channel**2) for channel in mixed) / volume
    normalisation = _Normalisation(means, mixing, deviation=variance**0.5)
    if not normalisation.varies:
        return np.zeros(mixed.shape, np.float32), normalisation
    return (mixed / normalisation.deviation).astype(np.float32), normalisation


def _label_nodes(field: NodalField, f: Floats, options: Options) -> InitialSegmentation:
    """Label the nodes as phases, grains, a network or particles, as the options ask. Collective.

    `f` has the (channels, nodes) data, normalised to the mean 0 and the variance 1.
    """
    coarseness = options.get("coarseness") or 1.0
    picture = Picture(field, Sample.draw(field, f), f, coarseness)
    if "phases" in options:
        return find_phases(picture, phase_count(options))
    rule = RULES[str(options.get("feature"))]
    return rule(picture)


def _segmentation_of_constant(
    field: NodalField, f: Floats, options: Options
) -> InitialSegmentation:
    """Make a region of phase 1 from each connected part of constant data. Collective."""
    labels, class_of_label = field.components(np.ones(field.node_count, np.int32))
    phases = None
    if "phases" in options:
        phases = PhaseMap(class_of_label[1:], phase_count=1)
    elif options.get("feature") == "particles":
        phases = PhaseMap(class_of_label[1:], phase_count=2)
    field.reset_smoother(alpha=1.0)  # Nothing is solved, but a result reports α and the solver.
    return InitialSegmentation(labels, u=f, margins=None, phases=phases)


def _place_borders(field: NodalField, initial: InitialSegmentation) -> tuple[Labelling, bool]:
    """Find where the borders cross the edges, by interpolating the nodes' margins. Collective.

    An edge joins two neighbouring nodes. A node's margin is the greater the more clearly it lies on
    its own side, and would be 0 on the border.

    Returns:
        The labelling, and whether the margins failed so often that all crossings were left halfway.
    """
    graph = field.graph
    edges = graph.edges_between(initial.labels)
    has_data = graph.present[edges.T].all(axis=0)
    margins = np.zeros(edges.shape) if initial.margins is None else initial.margins(edges)
    margins = margins.clip(0)
    first, second = margins.T

    is_counted = has_data & graph.are_owned(edges)
    # A margin that was clipped to 0 would put the border at its node, or beyond it.
    is_unplaced = is_counted & (first * second == 0)
    own_counts = np.array([is_counted.sum(), is_unplaced.sum()])
    edge_count, unplaced_count = allreduce(graph.comm, own_counts)
    has_stairs = bool(unplaced_count > MAX_UNPLACED_FRACTION * edge_count)

    fractions = np.full(len(edges), 0.5)
    if not has_stairs:
        np.divide(first, first + second, out=fractions, where=has_data & (first + second > 0))
        fractions = fractions.clip(MIN_EDGE_FRACTION, 1 - MIN_EDGE_FRACTION)

    # A node's distance from the borders is that to its nearest crossing, as a fraction of the edge.
    distances = np.ones(field.node_count, np.float32)
    to_crossings = np.concatenate([fractions, 1 - fractions], dtype=np.float32)
    np.minimum.at(distances, edges.T.ravel(), to_crossings)
    graph.reduce_copies(distances, np.minimum)
    return Labelling(graph, initial.labels, edges, fractions, distances), has_stairs


def _shortfall_warning(
    field: NodalField, initial: InitialSegmentation, options: Options, *, varies: bool
) -> str | None:
    """Describe how the result falls short of what the options ask for, if it does. Collective."""
    has_borders = field.integral(initial.labels > 1) > 0  # There is a second region.
    if not varies:
        return "the data are constant or missing, so they have no borders"
    asked = phase_count(options) or 0
    found = initial.phases.phase_count if initial.phases else 0
    if found < asked:
        warning = f"only {found} of the {asked} phases can be told apart"
        if found == 1:
            warning += "; for data that vary smoothly, give a level"
        return warning
    if options.get("phases") == "auto" and found == 1:
        return "found only one phase; for data that vary smoothly, give a level"
    if "phases" not in options and not has_borders:
        return "found no borders; a lower coarseness finds fainter ones"
    return None
