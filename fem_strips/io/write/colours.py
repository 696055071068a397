"""The colours in which pictures show phases."""

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints

TINT = 0.45  # The share of a phase's colour, where it lies over the data.


def colours_of(phases: Ints) -> Floats:
    """RGB from 0 to 1, and black for 0. Hues a golden angle apart tell any near numbers apart."""
    hue = 0.58 + 0.381966 * (np.arange(phases.max(initial=0) + 1)[:, None] - 1)
    colours: Floats = 0.6 + 0.35 * np.cos(2 * np.pi * (hue - np.arange(3) / 3))
    colours[0] = 0
    return colours[phases]


def tinted(shades: Floats, phases: Ints) -> Floats:
    """For shades from 0 to 1, with a last axis of one or three channels."""
    return (1 - TINT) * shades + TINT * colours_of(phases)
