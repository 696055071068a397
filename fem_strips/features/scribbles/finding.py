"""The steps from the values at the nodes and a user's strokes to a partition into phases.

The pipeline passes the values, and either the strokes or a classifier from an earlier result.
"""

from dataclasses import replace

import numpy as np

from fem_strips.features.partitions.crossings import place_borders
from fem_strips.features.partitions.finding import FoundPartition
from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.morphology import without_small_components
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.normalisation import Normalisation
from fem_strips.features.partitions.revision import SMOOTHING_LENGTH
from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.features.scribbles.description import Describer, Description, principal_components
from fem_strips.features.scribbles.diffusion import diffuse, diffusivity, weighed_by_fractions
from fem_strips.features.scribbles.reach import choose_alpha
from fem_strips.features.scribbles.stray_regions import find_stray_nodes
from fem_strips.features.scribbles.training import phases_of_strokes, require_scikit_learn, train
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.failures import failing_together

# A region that is smaller than a square or a cube with this side joins a neighbour. In cells.
MIN_REGION_SIDE = 2.0
# Other data are unlike those that were drawn on if their root mean square, as a multiple of the
# deviation of those and from their mean, is above this or below its inverse.
MAX_VALUE_RATIO = 2.0


@timed("regions")
def find_scribbled_phases(
    field: NodalField,
    values: Floats,
    scribbles: Ints | Classifier,
    describer: Describer,
    coarseness: float,
) -> FoundPartition:
    """Divide the nodes into the phases that a user has drawn. Collective.

    Args:
        field: The nodes.
        values: The (channels, nodes) data, not finite where they are missing.
        scribbles: The phase that is drawn on each node, with 0 for none, or an earlier classifier.
        describer: The cache of the filters' responses, which spares a correction the filtering.
        coarseness: The user's option, a factor of the smoothing length.
    """
    if field.volume == 0:
        raise ValueError("all data are missing, so the scribbles have nothing to tell apart")

    # A class is a row of the probabilities, counted from 1. `drawn` has that of each node, or 0.
    warning = None
    if isinstance(scribbles, Classifier):
        classifier = scribbles
        classifier.require_data(field.dimension, len(values))
        normalisation = Normalisation(classifier.value_means, classifier.value_mixing, deviation=1)
        described = describer.describe(field, values, normalisation)
        warning = _unlike_values_warning(field, described.f)
        drawn = np.zeros(field.node_count, np.int32)
    else:
        classifier, described = _learn(field, values, scribbles, describer)
        class_of_number = np.zeros(1 + classifier.phases[-1], np.int32)
        class_of_number[classifier.phases] = 1 + np.arange(len(classifier.phases))
        drawn = class_of_number[scribbles]

    responses = described.responses
    probabilities = weighed_by_fractions(field, classifier.probabilities(responses.values))
    v = diffusivity(field, responses)
    if not isinstance(scribbles, Classifier):
        chosen_alpha = choose_alpha(field, probabilities, drawn, v, responses)
        classifier = replace(classifier, alpha=np.array(chosen_alpha))
    alpha = float(classifier.alpha) * coarseness**2
    probabilities = diffuse(field, probabilities, drawn, v, alpha)
    initial = _likeliest_phases(field, probabilities, drawn, classifier.phases, described)
    labelling, has_stairs = place_borders(field, initial)
    return FoundPartition(
        labelling, initial.phases, initial.u, warning, has_stairs, classifier=classifier
    )


def _learn(
    field: NodalField, values: Floats, strokes: Ints, describer: Describer
) -> tuple[Classifier, Description]:
    """Check the strokes, describe the data, and fit a classifier. Collective."""
    with failing_together(field.graph.comm):
        require_scikit_learn()
    phases = phases_of_strokes(field, strokes)
    normalisation = principal_components(field, values)
    if not normalisation.varies:
        raise ValueError("the data are constant, so the scribbles have nothing to tell apart")
    described = describer.describe(field, values, normalisation)
    return train(field, described, strokes, phases), described


def _likeliest_phases(
    field: NodalField, probabilities: Floats, drawn: Ints, phases: Ints, described: Description
) -> InitialSegmentation:
    """Give each node the phase that is drawn on it, or else its likeliest. Collective."""
    is_drawn = drawn > 0
    classes = np.where(is_drawn, drawn, 1 + probabilities.argmax(axis=0))
    # A node of a stray region takes its second likeliest phase.
    strays = np.flatnonzero(find_stray_nodes(field, probabilities, classes, drawn))
    probabilities[classes[strays] - 1, strays] = -1
    classes[strays] = 1 + probabilities[:, strays].argmax(axis=0)

    classes = without_small_components(field, classes, MIN_REGION_SIDE)
    classes = np.where(is_drawn, drawn, classes)  # Even a dot keeps its phase.
    labels, class_of_label = field.components(classes)
    phase_map = PhaseMap(phases[class_of_label[1:] - 1], phase_count=int(phases[-1]))

    def margins(edges: Ints) -> Floats:
        """Tell for each node how much likelier its own phase is than that across the border."""
        rows = class_of_label[labels[edges]] - 1
        return np.asarray(probabilities[rows, edges] - probabilities[rows[:, ::-1], edges], float)

    field.reset_smoother(alpha=SMOOTHING_LENGTH**2)
    field.cut_along_borders(labels)
    u = described.normalisation.undo(field.solve(described.f))
    u[:, ~field.graph.present] = np.nan
    return InitialSegmentation(labels, u, margins, phase_map)


def _unlike_values_warning(field: NodalField, f: Floats) -> str | None:
    """Warn if the values are far from those that a classifier has learned from. Collective."""
    ratio = field.mean(np.square(f).sum(axis=0)) ** 0.5  # It is 1 for the data that were drawn on.
    if 1 / MAX_VALUE_RATIO < ratio < MAX_VALUE_RATIO:
        return None
    return (
        "the values are unlike those that the classifier was learned on, as with another bit depth "
        "or exposure; scale them alike, or draw on these data"
    )
