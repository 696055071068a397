"""The steps that all partitions share, from the values at the nodes to a `Labelling`.

The pipeline passes the values. Any blank areas are set aside, and the rest is normalised. Unless it
is mere noise, the rule for what the picture shows labels its nodes. Each border is then placed
between its nodes.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.blank_areas import (
    find_blank_nodes,
    frames_the_rest,
    with_blank_regions,
)
from fem_strips.features.partitions.crossings import place_borders
from fem_strips.features.partitions.enlargement import at_original_scale
from fem_strips.features.partitions.grains import find_grains
from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.mere_noise import is_mere_noise
from fem_strips.features.partitions.networks import find_network
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.normalisation import normalise
from fem_strips.features.partitions.orientation import in_standard_orientation
from fem_strips.features.partitions.particles import find_particles
from fem_strips.features.partitions.phases import find_phases
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.sample import Sample
from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.method.options import Options, phase_count
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.costs import timed

# The rule for each value of the option `feature`. Phases have an option of their own.
RULES = {"grains": find_grains, "network": find_network, "particles": find_particles}


class FoundPartition(NamedTuple):
    """This rank's part of a partition.

    Attributes:
        labelling: The region of each node, and where the borders cross the edges.
        phases: The phase of each region. Grains and networks have none.
        u: The (channels, nodes) smoothed data, in the input's units. NaN where data are missing.
        warning: What the user should be told, if less was found than was asked for.
        has_stairs: Whether the borders merely lie halfway between the nodes, and need smoothing.
        has_few_classes: Whether the values fall into a few classes, and vary little within them.
        classifier: What has told the phases apart, if they were learned from strokes.
    """

    labelling: Labelling
    phases: PhaseMap | None
    u: Floats
    warning: str | None
    has_stairs: bool
    has_few_classes: bool = False
    classifier: Classifier | None = None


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
    is_blank = find_blank_nodes(field, values)
    found = None
    # Round a specimen, a blank area is the background of particles, or one of a number of phases.
    may_be_sought = options.get("feature") == "particles" or phase_count(options) is not None
    if is_blank is not None and (not may_be_sought or frames_the_rest(field, is_blank)):
        found = _segmentation_beside_blank(field, values, is_blank, options, is_rgb)
    initial, varies = found or _segmentation(field, values, options, is_rgb)

    warning = _shortfall_warning(field, initial, options, varies=varies)
    labelling, has_stairs = place_borders(field, initial)
    return FoundPartition(
        labelling, initial.phases, initial.u, warning, has_stairs, initial.has_few_classes
    )


def _segmentation(
    field: NodalField, values: Floats, options: Options, is_rgb: bool
) -> tuple[InitialSegmentation, bool]:
    """Label the nodes, and tell whether the values vary. These are overwritten. Collective.

    The result has u in the units of the values.
    """
    has_data = np.isfinite(values).all(axis=0)
    f, normalisation = normalise(field, values, has_data, is_rgb=is_rgb)
    if normalisation.varies:
        initial = _label_nodes(in_standard_orientation(field, f), f, options)
        initial = initial.renumbered(field, initial.labels)
    else:
        initial = _one_region(field, f, options)
    u = normalisation.undo(initial.u)
    u[:, ~has_data] = np.nan
    return initial._replace(u=u), normalisation.varies


def _segmentation_beside_blank(
    field: NodalField, values: Floats, is_blank: Bools, options: Options, is_rgb: bool
) -> tuple[InitialSegmentation, bool] | None:
    """Label the nodes as if the blank areas were missing, and then add those. Collective.

    Returns:
        What `_segmentation` does, or None if the other nodes fall short of what the options ask
        for. The blank areas may then be what is lacking.
    """
    rest = field.with_only(field.graph.present & ~is_blank)
    initial, varies = _segmentation(rest, np.where(is_blank, np.nan, values), options, is_rgb)
    if _shortfall_warning(rest, initial, options, varies=varies):
        field.with_only(field.graph.present)  # The smoother must see all nodes again.
        return None
    initial.u[:, is_blank] = values[:, is_blank]
    return with_blank_regions(field, initial, is_blank, values, options), varies


def _label_nodes(field: NodalField, f: Floats, options: Options) -> InitialSegmentation:
    """Label the nodes as phases, grains, a network or particles, as the options ask. Collective.

    `f` has the (channels, nodes) data, normalised to the mean 0 and the variance 1.
    """
    coarseness = options.get("coarseness") or 1.0
    picture = at_original_scale(Picture(field, Sample.draw(field, f), f, coarseness))
    if "phases" in options:
        return find_phases(picture, phase_count(options))
    if is_mere_noise(picture):
        return _one_region(picture.field, f, options)
    return RULES[str(options.get("feature"))](picture)


def _one_region(field: NodalField, f: Floats, options: Options) -> InitialSegmentation:
    """Make one region of phase 1 from the data, or from each of their parts. Collective."""
    labels, class_of_label = field.components(np.ones(field.node_count, np.int32))
    phases = None
    if "phases" in options:
        phases = PhaseMap(class_of_label[1:], phase_count=1)
    elif options.get("feature") == "particles":
        phases = PhaseMap(class_of_label[1:], phase_count=2)
    field.reset_smoother(alpha=1.0)  # Nothing is solved, but a result reports α and the solver.
    return InitialSegmentation(labels, u=f, margins=None, phases=phases)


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
        return "found no borders: the data are noise, or their borders need a lower coarseness"
    return None
