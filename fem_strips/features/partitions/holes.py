"""The filling of the particles' own holes, which must leave the gaps between particles open."""

from itertools import chain

import numpy as np

from fem_strips.features.partitions.ellipses import ellipse_sizes, moment_integrands
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.weighted_statistics import weighted_quantile
from fem_strips.runtime.arrays import Bools, Floats

# A node is dark if it lies less than this fraction of the contrast above the background.
# Fitted by benchmarks/tune.py.
DARK_LEVEL = 0.35
# A hole belongs to its particle if less than this fraction of it is dark.
MAX_DARK_FRACTION = 0.1
# It also does if it is round, which means that its ellipse is less than this many times its size,
MAX_ELLIPSE_RATIO = 1.1
# and it has more than this fraction of the size of the foreground round it, which a pore has not.
MIN_ROUND_HOLE_FRACTION = 0.02


def fill_holes(field: NodalField, inside: Bools, intensity: Floats) -> Bools:
    """Add to a foreground the holes that are bright, or else round and large. Collective."""
    labels, class_of_label = field.components(1 + inside)
    is_background = class_of_label == 1
    is_foreground = class_of_label == 2
    if not is_background.any() or not is_foreground.any():
        return inside
    regions = field.region_graph(labels, [intensity])
    sizes = regions.sizes
    background = weighted_quantile(regions.means[is_background, 0], sizes[is_background])
    contrast = regions.sums[is_foreground, 1].sum() / sizes[is_foreground].sum() - background

    masks = [field.at_outer_boundary(), intensity < background + DARK_LEVEL * contrast]
    sums = field.region_sums(labels, chain(masks, moment_integrands(field)))
    is_enclosed = is_background & (sums[:, 1] == 0)
    is_bright = sums[:, 2] < MAX_DARK_FRACTION * sizes
    is_round = ellipse_sizes(sizes, sums[:, 3:], field.dimension) < MAX_ELLIPSE_RATIO * sizes

    largest_neighbour = np.zeros(len(sizes))
    np.maximum.at(largest_neighbour, regions.pairs, sizes[regions.pairs[:, ::-1]])
    is_large = sizes > MIN_ROUND_HOLE_FRACTION * largest_neighbour
    is_hole = is_enclosed & (is_bright | (is_round & is_large))
    filled: Bools = inside | is_hole[labels]
    return filled
