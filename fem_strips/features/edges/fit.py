"""Moves ridge points in the plane to where the front lies in f itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.ridges.crossings import SPAN, STEPS, crossings
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.task import Task
from fem_strips.geometry.strips import normals
from fem_strips.runtime.arrays import Bools, Floats

SMOOTHING = 4.5  # The moved points are smoothed along their curve, this many edge widths far.
NOISE_AS_RISE = 2.0  # A step of so many deviations of the noise moves only half as far.
SHARP = 0.6  # A curve on which f itself is this sharp is not soft. A smooth field has 0.45.
LOPSIDED = 0.07  # Of its rise: by so much more, f changes on one side of a jump than on the other.
EVEN_LEVEL = 0.03  # Of its rise: f varies by no more along a front that is one of its levels.

type Profiles = Callable[[Floats, int], Floats]


class Fit(NamedTuple):
    centre: Floats
    is_inside: Bools  # Whether the centre still lies among the data.
    bend: Floats  # The lesser of the two, over the rise. NaN where it was not measured.
    sharpness: Floats  # The most of that rise that falls on a third of its way.


def fit_to_data(
    profiles: Profiles,
    points: RidgePoints,
    chains: Chains,
    rising: Floats,
    wanted: Bools,
    task: Task,
) -> Fit:
    """Move the `wanted` points. `rising` is the (channels, n) slope along normals. Collective."""
    normal = normals(points.heading[wanted])
    step = SPAN / STEPS * points.blur[wanted]
    weights = rising[:, wanted] / (np.linalg.norm(rising[:, wanted], axis=0) + 1e-300)
    lines = np.column_stack([points.centre[wanted], step[:, None] * normal, weights.T])
    found = np.full((len(wanted), 3), np.nan)
    across = profiles(lines, 2 * STEPS)
    found[wanted] = crossings(across, NOISE_AS_RISE * (task.parameters.noise or 0))
    shift, bend, sharpness = found.T
    if task.is_clean and task.may_jump:
        is_jump = chains.average(np.nan_to_num(sharpness - SHARP)[:, None], 0)[0][wanted, 0] > 0
        shift[wanted] = np.where(is_jump, _drawn_to_kinks(across, shift[wanted]), shift[wanted])
    if task.is_clean:
        shift[wanted] = _led_to_walls(chains, wanted, across, shift[wanted])
    shift[wanted] *= step

    centre = points.centre.copy()
    centre[wanted] += np.nan_to_num(shift[wanted, None]) * normal
    centre[wanted] = chains.smoothed(centre, SMOOTHING)[wanted]
    if task.is_clean:
        centre[wanted] = chains.bowed(centre)[wanted]
    lines[:, :2] = centre[wanted]
    is_inside = ~wanted
    is_inside[wanted] = np.isfinite(profiles(lines, 0)[:, 0])
    return Fit(centre, is_inside, bend, sharpness)


def _drawn_to_kinks(across: Floats, shift: Floats) -> Floats:
    """A stress has a slope on one side of its jump, so it lies where f bends most sharply."""
    weights = np.diff(across, 2) ** 4
    kinks = weights @ np.arange(1 - 2 * STEPS, 2 * STEPS) / (weights.sum(axis=1) + 1e-300)
    first, below, above, last = across[:, [0, STEPS, -1 - STEPS, -1]].T
    share = np.abs(last - above - below + first) / (LOPSIDED * np.abs(above - below) + 1e-300)
    drawn: Floats = shift + np.nan_to_num(share.clip(max=1) * (kinks - shift))
    return drawn


def _led_to_walls(chains: Chains, wanted: Bools, across: Floats, shift: Floats) -> Floats:
    """A wall hides one side of a front. There it keeps the level that f has on the rest of it."""
    rows, at = np.arange(len(across)), np.nan_to_num(shift) + 2 * STEPS
    is_whole = np.isfinite(across[:, STEPS - 1 : 2 - STEPS]).all(axis=1) & np.isfinite(shift)
    before, after = (across[rows, at.astype(int) + k] for k in (0, 1))
    level = before + at % 1 * (after - before)
    rise = across[:, -1 - STEPS] - across[:, STEPS]
    moments = np.zeros((len(wanted), 4))
    moments[wanted] = np.where(is_whole, [np.ones(len(rows)), level, level**2, rise], 0).T
    weight, *sums = chains.average(moments, 0)[0][wanted].T
    level, square, rise = sums / np.where(weight, weight, np.nan)
    is_level = square - level**2 < (EVEN_LEVEL * rise) ** 2

    across = across.copy()  # A ridge that outruns its front is led beyond the wall, and so dropped.
    for outward in across[:, 2 * STEPS - 1 :].T, across[:, 2 * STEPS + 1 :: -1].T:
        for k in range(2, len(outward)):
            np.copyto(outward[k], 2 * outward[k - 1] - outward[k - 2], where=np.isnan(outward[k]))
    below, above = (across[:, :-1] - level[:, None]), (across[:, 1:] - level[:, None])
    passes = (below < 0) & (above >= 0)
    places = np.arange(-2 * STEPS, 2 * STEPS) + below / np.where(passes, below - above, np.nan)
    nearest = places[rows, np.where(passes, np.abs(places), np.inf).argmin(axis=1)]
    return np.where(~is_whole & is_level & passes.any(axis=1), nearest, shift)
