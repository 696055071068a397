"""How the borders between basins are judged in a picture with texture.

Texture has strong edges within one object. So a border there also counts by the difference between
the mean colours of its two regions, and counts more if it is a narrow neck.
"""

import numpy as np

from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.table import means_of
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.collectives import on_any_rank

# The power of the difference in colour, in a border's weight. Fitted by benchmarks/tune.py.
COLOUR_EXPONENT = 0.4
# The power of the border's narrowness. Fitted by benchmarks/tune.py.
NECK_EXPONENT = 0.15
# This fraction of the range of u is added to each difference in colour, so that a strong border can
# stay between two cells of one colour. Fitted by benchmarks/tune.py.
NEGLIGIBLE_DIFFERENCE = 0.02
# A difference of this fraction leaves a border's strength as it is. Fitted by benchmarks/tune.py.
CLEAR_DIFFERENCE = 0.15
# Light and shadow change the brightness of an object more than its hue, so hue counts more.
# Fitted by benchmarks/tune.py.
HUE_WEIGHT = 1.35
# The weight of the brightness beside that of the hue. Fitted by benchmarks/tune.py.
BRIGHTNESS_WEIGHT = 0.3
# The weight of the brightness in a grey picture, which has no hue. Fitted by benchmarks/tune.py.
GREY_WEIGHT = 0.7


def texture_weights(graph: RegionGraph) -> Floats:
    """Compute the factor on each border's strength, for a picture full of texture. Collective.

    After its area, each region must have the sum of some weights, and the weighted sum of each
    channel of u over its range.
    """
    distinctness = (_colour_differences(graph) + NEGLIGIBLE_DIFFERENCE) / CLEAR_DIFFERENCE
    smaller_area = graph.sizes[graph.pairs].min(axis=1)
    narrowness = np.sqrt(smaller_area + 1) / graph.border_sizes
    weights: Floats = distinctness**COLOUR_EXPONENT * narrowness**NECK_EXPONENT
    return weights


def _colour_differences(graph: RegionGraph) -> Floats:
    """Measure how much the mean colours on the two sides of each border differ."""
    colours = means_of(graph.sums[:, 1:])
    difference = colours[graph.pairs[:, 0]] - colours[graph.pairs[:, 1]]
    brightness = difference.mean(axis=1)
    hue = np.linalg.norm(difference - brightness[:, None], axis=1)
    has_hue = on_any_rank(graph.rows.comm, hue > 0)
    brightness_weight = BRIGHTNESS_WEIGHT if has_hue else GREY_WEIGHT
    return np.hypot(HUE_WEIGHT * hue, brightness_weight * brightness)
