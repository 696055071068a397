"""Moves ridge points in the plane to where the front lies in f itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.features.edges.at_walls import shifts_to_levels
from fem_strips.features.edges.chains import Chains
from fem_strips.features.ridges.crossings import SPAN, STEPS, are_truly_steepest, crossings
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.task import Task
from fem_strips.fem.profiles import profiles as along_lines
from fem_strips.geometry.strips import normals
from fem_strips.runtime.arrays import Bools, Floats

SMOOTHING = 4.5  # The moved points are smoothed along their curve, this many edge widths far.
NOISE_AS_RISE = 2.0  # A step of so many deviations of the noise moves only half as far.
SHARP = 0.6  # A curve on which f itself is this sharp is not soft. A smooth field has 0.45.
LOPSIDED = 0.07  # Of its rise: by so much more, f changes on one side of a jump than on the other.
TREAD = 0.5  # Between two steps, f has less than this share of their slope.

type Profiles = Callable[[Floats, int], Floats]


class Fit(NamedTuple):
    centre: Floats
    holds: Bools  # Whether the centre still lies among the data, and where they are steepest.
    bend: Floats  # The lesser of the two, over the rise. NaN where it was not measured.
    sharpness: Floats  # The most of that rise that falls on a third of its way.
    is_led: Bools  # Whether a wall hides a side of it, so that it follows its front's level.
    is_sure: Bools  # Whether it is led, and the rest of its front vouches for it.
    double_steps: int  # So many of this rank's points lie between two steps, which look like one.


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
    holds = np.ones(len(wanted), bool)
    if task.true_places is not None:
        loop, alone = task.loop, np.column_stack([lines[:, :4], np.ones(len(lines))])
        where = loop.cells, loop.smoother.midpoints.corners, loop.smoother.known
        places = [along_lines(*where, axis[None], alone, 2 * STEPS) for axis in task.true_places]
        holds[wanted] = are_truly_steepest(across, np.array(places))
        bend *= holds
    if task.is_clean and task.may_jump:
        is_jump = chains.average(np.nan_to_num(sharpness - SHARP)[:, None], 0)[0][wanted, 0] > 0
        shift[wanted] = np.where(is_jump, _drawn_to_kinks(across, shift[wanted]), shift[wanted])
    is_led, is_sure = np.zeros((2, len(wanted)), bool)
    if task.is_clean:
        sides = np.sign(weights[np.abs(weights).argmax(axis=0), np.arange(len(lines))])
        led, is_sure[wanted] = shifts_to_levels(
            task.loop.cells.comm, chains, wanted, across, sides, shift[wanted]
        )
        is_led[wanted] = np.isfinite(led)
        holds[wanted] &= ~np.isinf(led)
        shift[is_led] = led[np.isfinite(led)]
    shift[wanted] *= step

    centre = points.centre.copy()
    centre[wanted] += np.nan_to_num(shift[wanted, None]) * normal
    is_free = wanted & (~is_led | task.may_jump)  # A level is smooth already.
    centre[is_free] = chains.smoothed(centre, SMOOTHING)[is_free]
    if task.is_clean:
        centre[wanted] = chains.bowed(centre)[wanted]
    lines[:, :2] = centre[wanted]
    holds[wanted] &= np.isfinite(profiles(lines, 0)[:, 0])
    double_steps = int(_are_double(across).sum())
    return Fit(centre, holds, bend, sharpness, is_led, is_led & is_sure, double_steps)


def _are_double(across: Floats) -> Bools:
    slopes = np.diff(across)
    before, after = np.maximum.accumulate(slopes, 1), np.maximum.accumulate(slopes[:, ::-1], 1)
    lesser, steepest = np.minimum(before, after[:, ::-1]), before[:, -1:]
    is_tread = (slopes < TREAD * lesser) & (lesser > steepest / 4)
    are_double: Bools = is_tread.any(axis=1) & (slopes > -steepest / 10).all(axis=1)
    return are_double


def _drawn_to_kinks(across: Floats, shift: Floats) -> Floats:
    """A stress has a slope on one side of its jump, so it lies where f bends most sharply."""
    weights = np.diff(across, 2) ** 4
    kinks = weights @ np.arange(1 - 2 * STEPS, 2 * STEPS) / (weights.sum(axis=1) + 1e-300)
    first, below, above, last = across[:, [0, STEPS, -1 - STEPS, -1]].T
    share = np.abs(last - above - below + first) / (LOPSIDED * np.abs(above - below) + 1e-300)
    drawn: Floats = shift + np.nan_to_num(share.clip(max=1) * (kinks - shift))
    return drawn
