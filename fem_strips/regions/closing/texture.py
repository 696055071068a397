"""How the borders between basins are judged in a picture with texture.

Texture has strong edges within one object. So a border there also counts by the difference between
the mean colours of its two regions, and counts more if it is a narrow neck. The constants were
tuned on the training images of BSDS500.
"""

import numpy as np

from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.table import means_of
from fem_strips.runtime.arrays import Floats

# The powers of the difference in colour and of the narrowness, in a border's weight.
COLOUR_EXPONENT = 0.4
NECK_EXPONENT = 0.15
# Differences in colour, as fractions of the range of u, that mean nothing and that are enough.
NEGLIGIBLE_DIFFERENCE = 0.02
CLEAR_DIFFERENCE = 0.15
# Light and shadow change the brightness of an object more than its hue, so hue counts more.
HUE_WEIGHT = 1.35
BRIGHTNESS_WEIGHT = 0.3
# The weight of the brightness in a grey picture, which has no hue.
GREY_WEIGHT = 0.7


def texture_weights(graph: RegionGraph) -> Floats:
    """Compute the factor on each border's strength, for a picture that is full of texture.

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
    brightness_weight = BRIGHTNESS_WEIGHT if hue.any() else GREY_WEIGHT
    return np.hypot(HUE_WEIGHT * hue, brightness_weight * brightness)
