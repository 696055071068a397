"""Smooths the data as far as the size of their parts calls for."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.draft import Picture
from fem_strips.features.partitions.sample import Sample
from fem_strips.runtime.arrays import Floats

LEAST_WIDTH, MOST_WIDTH = 1.2, 16.0
CLEANEST = 0.05  # No picture's usual slope counts as less than this share of its mean slope.
NEAR_ENOUGH, MOST_STEPS = 1.1, 4


class Smoothed(NamedTuple):
    u: Floats
    steepness: Floats
    width: float  # The deviation of the kernel.
    deviation: float  # Of u, less the trend that uneven light would give it.
    mean_slope: float  # The root mean square of the steepness.
    usual_slope: float  # That which noise and texture give.

    @property
    def length(self) -> float:
        """Over which u typically changes by its deviation."""
        return self.deviation / self.mean_slope

    def flatness(self) -> Floats:
        """From 1 down to 0 on a border."""
        flatness: Floats = 1 / (1 + np.square(self.steepness / self.usual_slope))
        return flatness

    @classmethod
    def of(cls, sample: Sample, u: Floats, width: float) -> "Smoothed":
        steepness = sample.canvas.steepness(u)
        slopes, rest = sample.take(steepness), sample.without_trend(sample.take(u), 2)
        deviation, mean_slope = (
            max(sample.mean(x) ** 0.5, 1e-6) for x in (np.square(rest).sum(0), slopes**2)
        )
        return cls(u, steepness, width, deviation, mean_slope, usual_slope(sample, slopes))


def usual_slope(sample: Sample, slopes: Floats) -> float:
    return max(sample.quantile(slopes), CLEANEST * sample.mean(slopes**2) ** 0.5, 1e-9)


def smoothed(picture: Picture, share: float) -> Smoothed:
    """Until the width is this `share` of the parts' length. Collective.

    A clean picture, whose slopes all lie on its borders, needs less.
    """
    canvas, sample, f, _ = picture
    found = Smoothed.of(sample, canvas.smooth(f, LEAST_WIDTH, 2), LEAST_WIDTH)
    for _ in range(MOST_STEPS):
        roughness = (found.usual_slope / found.mean_slope) ** 0.5
        wanted = min(share * found.length * roughness, MOST_WIDTH)
        if wanted < NEAR_ENOUGH * found.width:
            break
        wanted = 2 ** (np.ceil(8 * np.log2(wanted)) / 8)  # In steps, which rounding leaves alone.
        further = (wanted**2 - found.width**2) ** 0.5
        found = Smoothed.of(sample, canvas.smooth(found.u, further), float(wanted))
    return found
