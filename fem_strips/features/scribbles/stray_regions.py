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
    labels = field.component_labels(classes)
    own_probability = np.take_along_axis(probabilities, classes[None] - 1, axis=0)[0]
    regions = field.spread_sums(labels, [own_probability, classes])
    probability, mean_class = regions.means.T
    class_of_region = np.rint(mean_class)

    is_stray = np.zeros(len(regions.rows), bool)
    for each in range(1, 1 + len(probabilities)):
        stroke_counts = _strokes_in_regions(field, labels, drawn == each)
        lone_count = regions.rows.total(np.rint(stroke_counts) == 1)
        chance = (lone_count + PSEUDO_COUNT) / (regions.rows.total(stroke_counts) + PSEUDO_COUNT)
        # The root tempers the estimate, since strokes are not drawn at random.
        odds_factor = min(chance / AMPLE_CHANCE, 1) ** 0.5
        is_unlikely = odds_factor * probability < 1 - probability
        if odds_factor < 1:
            is_stray |= (class_of_region == each) & (stroke_counts == 0) & is_unlikely
    return regions.rows.at(is_stray, labels)


def _strokes_in_regions(field: NodalField, labels: Ints, is_drawn: Bools) -> Floats:
    """Count the strokes in each region whose label this rank owns. Collective.

    A stroke that crosses several regions counts in parts.
    """
    # A thin stroke along a diagonal hangs together only once it is widened.
    stroke_of_node = field.component_labels(field.dilate(is_drawn, 1))
    strokes = field.spread_sums(stroke_of_node, [is_drawn])
    is_counted = is_drawn & (stroke_of_node > 0)
    parts = np.zeros(field.node_count)
    parts[is_counted] = 1 / strokes.rows.at(strokes.sums[:, 1], stroke_of_node[is_counted])
    return field.spread_sums(labels, [parts]).sums[:, 1]
