"""Merge neighbouring basins while their common border is weak on average."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import pair_keys, sums_by
from fem_strips.regions.closing.planar_graph import FULL_STRENGTH
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

# Tuned on BSDS500 `train`.
LEAST_STRENGTH = 1.0  # The mean along a border that stays.
LEAST_AREA = 20.0
LEVELS = 8  # Borders go in so many steps, the weakest first.
# Texture has strong edges within one object. There a border also counts by the difference of its
# regions' mean colours, and more if it is a narrow neck. These are the powers of the two.
LIKENESS, NECK = 0.4, 0.15
ALIKE, DISTINCT = 0.02, 0.15  # Differences, over the range of u, that mean nothing and enough.
# Light and shadow change the brightness of an object more than its hue.
HUE, BRIGHTNESS, GREY = 1.35, 0.3, 0.7


class Basins(NamedTuple):
    area: Floats  # In units.
    shade_sums: Floats  # For each: a weight, and the weighted sum of each channel.

    def joined(self, group: Ints) -> "Basins":
        return Basins(np.bincount(group, self.area), sums_by(group, self.shade_sums))


def merged(
    basins: Basins,
    pairs: Ints,
    length: Floats,
    strength: Floats,
    texture: float,
    may_take: Callable[[Basins, Ints, Floats], Bools] | None = None,
) -> Ints:
    """The region of each basin, given the `pairs` of basins along each stretch of border.

    `texture` runs from 0, for plain data, to 1. All regions take their weakest border at once, so
    the regions depend on no order. `may_take` gets the regions, their pairs and those borders'
    lengths, and tells for both regions of each pair whether it may take that border.
    """
    region: Ints = np.arange(len(basins.area))
    total = length * strength
    stages = [(level, np.inf) for level in np.linspace(0, LEAST_STRENGTH, LEVELS + 1)[1:]]
    for level, small in [*stages, (2 * FULL_STRENGTH, LEAST_AREA), stages[-1]]:
        while True:
            parted = pairs[:, 0] != pairs[:, 1]
            keys, which = np.unique(pair_keys(pairs[parted]), return_inverse=True)
            pairs = np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
            length, total = (np.bincount(which, values[parted]) for values in (length, total))
            mean, weakest = total / length, np.full(len(basins.area), len(keys))
            if texture and small == np.inf:
                mean *= _weights(basins, pairs, length) ** texture
            place = np.empty((len(keys), 1), int)  # Of equally strong borders the longest goes.
            place[np.lexsort([-length, mean.round(6)]), 0] = np.arange(len(keys))
            np.minimum.at(weakest, pairs, place)
            goes = (place == weakest[pairs]) & (basins.area[pairs] < small)
            if may_take is not None:
                goes &= may_take(basins, pairs, length)
            goes = goes.any(axis=1) & (mean < level)
            if not goes.any():
                break
            group = components(len(basins.area), pairs[goes])
            region, pairs, basins = group[region], group[pairs], basins.joined(group)
    return region


def _weights(basins: Basins, pairs: Ints, length: Floats) -> Floats:
    means = basins.shade_sums[:, 1:] / (basins.shade_sums[:, :1] + 1e-300)
    apart = means[pairs[:, 0]] - means[pairs[:, 1]]
    brightness = apart.mean(axis=1)
    hue = np.linalg.norm(apart - brightness[:, None], axis=1)
    difference = np.hypot(HUE * hue, (BRIGHTNESS if hue.any() else GREY) * brightness)
    neck = np.sqrt(basins.area[pairs].min(axis=1) + 1) / length
    weights: Floats = ((difference + ALIKE) / DISTINCT) ** LIKENESS * neck**NECK
    return weights
