"""Doubtful regions without a stroke, in a phase whose strokes show that it has few regions.

If each stroke of a phase lies in a region of its own, as with particles, there are surely more such
regions. If all lie in the same one, as in a layer, there are probably none. This is the estimate of
Good, "The population frequencies of species and the estimation of population parameters" (1953):
the chance of an unseen region is the fraction of the strokes that are alone in theirs.
"""

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.runtime.arrays import Bools, Floats, Ints

# The estimate counts this much of a further lone stroke, so that a few strokes prove little.
PSEUDO_COUNT = 0.5
# From this chance of an unseen region on, a phase keeps all its regions.
# Fitted by benchmarks/tune.py.
AMPLE_CHANCE = 0.5


def find_stray_nodes(field: NodalField, probabilities: Floats, classes: Ints, drawn: Ints) -> Bools:
    """Mark the regions whose class is no longer the likelier, given that they lack a stroke.

    Collective.

    Args:
        field: The nodes.
        probabilities: The (classes, nodes) probabilities.
        classes: The class of each node, which is its row of those counted from 1.
        drawn: The class that is drawn on each node, or 0.
    """
    labels, class_of_label = field.components(classes)
    own_probability = np.take_along_axis(probabilities, classes[None] - 1, axis=0)[0]
    probability = field.region_means(labels, own_probability)

    is_stray = np.zeros(len(class_of_label), bool)
    for each in range(1, 1 + len(probabilities)):
        stroke_counts = _strokes_in_regions(field, labels, drawn == each)
        lone_count = np.count_nonzero(np.rint(stroke_counts) == 1)
        chance = (lone_count + PSEUDO_COUNT) / (stroke_counts.sum() + PSEUDO_COUNT)
        # The root tempers the estimate, since strokes are not drawn at random.
        odds_factor = min(chance / AMPLE_CHANCE, 1) ** 0.5
        is_unlikely = odds_factor * probability < 1 - probability
        if odds_factor < 1:
            is_stray |= (class_of_label == each) & (stroke_counts == 0) & is_unlikely
    return is_stray[labels]


def _strokes_in_regions(field: NodalField, labels: Ints, is_drawn: Bools) -> Floats:
    """Count the strokes in each region. One that crosses several counts in parts. Collective."""
    # A thin stroke along a diagonal hangs together only once it is widened.
    strokes, _ = field.components(field.dilate(is_drawn, 1))
    stroke_sizes = field.region_sums(strokes, [is_drawn])[:, 1]
    parts = np.zeros(field.node_count)
    np.divide(1, stroke_sizes[strokes], out=parts, where=is_drawn & (strokes > 0))
    return field.region_sums(labels, [parts])[:, 1]
