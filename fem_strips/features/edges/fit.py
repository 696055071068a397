"""The fit that moves ridge points in the plane to where the front lies in f itself.

Smoothing pulls a curved ridge towards its centre. So f is sampled along the normal of each point
from the survey, and `ridges/crossings.py` finds the middle of the step in that profile. The
channels are weighted so that every profile rises. A field without noise gets further corrections:
at jumps, near the boundary, and for the chords between the points.

A profile has `PROFILE_REACH` samples to either side of its point, and its inner part `INNER_REACH`.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.edges.at_boundary import follow_levels
from fem_strips.features.edges.chains import Chains
from fem_strips.features.ridges.crossings import (
    INNER_REACH,
    INNER_REACH_IN_BLURS,
    PROFILE_REACH,
    are_truly_steepest,
    crossings,
)
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.task import Task
from fem_strips.geometry.strips import TINY, normals
from fem_strips.runtime.arrays import Array, Bools, Floats

# The amount of unsharp masking for a smooth field. Interpolation alone would shrink a droplet.
SHARPENING = 0.5
# A step that is so many standard deviations of the noise high moves its point only half as far.
DOUBTFUL_RISE = 2.0
CURVE_SMOOTHING_REACH = 4.5  # In edge widths: how far the moved points are smoothed along a chain.

# A chain whose mean sharpness is above this lies on a jump of f. A smooth field has 0.45.
JUMP_SHARPNESS = 0.6
# A jump is fully lopsided if f changes more on one side of it by this fraction of its height.
LOPSIDED_FRACTION = 0.07

# A profile holds two steps if the slope between them is under this fraction of the lesser one's,
MAX_PLATEAU_SLOPE = 0.5
# if the lesser one has more than this fraction of the greatest slope,
MIN_SECOND_STEP_SLOPE = 0.25
# and if the profile nowhere falls by this fraction of the greatest slope.
MAX_FALLING_SLOPE = 0.1


class FrontFit(NamedTuple):
    """What the profiles of f tell about each of this rank's ridge points.

    Attributes:
        centre: The (n, 2) new positions. A point that was not fitted keeps its old one.
        is_valid: False for a point that has left the data, that is far from its front's level, or
            that is not where the data are steepest on the user's own mesh.
        bend: The lesser of the two opposite bends of the step, over its rise. It is near 0 for a
            profile that bends only one way, and NaN where it was not measured.
        sharpness: The greatest fraction of the rise that falls on a third of its length, or NaN.
        follows_level: Whether the boundary hides one side of the point, so that it was put on the
            level that f has on its front.
        is_confirmed: Whether it follows that level, and the rest of its front confirms the level.
        double_step_count: The number of points between two steps that were blurred into one ridge.
    """

    centre: Floats
    is_valid: Bools
    bend: Floats
    sharpness: Floats
    follows_level: Bools
    is_confirmed: Bools
    double_step_count: int


def fit_to_data(
    task: Task, points: RidgePoints, chains: Chains, normal_slopes: Floats, wanted: Bools
) -> FrontFit:
    """Move some ridge points along their normals, to the middle of the step in f. Collective.

    Args:
        task: The task, which gives f.
        points: This rank's n ridge points.
        chains: The links between them.
        normal_slopes: The (channels, n) slopes of the smoothed data along their normals.
        wanted: Whether to fit each point.
    """
    sample_f = task.profiles_of(_sharpened_f(task))

    # Unless they are said to be for all points, the arrays here have a row for each wanted one.
    lines = profile_lines(points.only(wanted), normal_slopes[:, wanted])
    sample_step = lines[:, 2:4]
    channel_weights = lines[:, 4:].T
    profiles = sample_f(lines, PROFILE_REACH)
    doubtful_rise = DOUBTFUL_RISE * (task.parameters.noise or 0)
    shift, bend, sharpness = crossings(profiles, doubtful_rise).T  # The shift counts samples.
    sharpness_of_all = _for_all_points(wanted, sharpness, np.nan)

    is_valid = np.ones(len(lines), bool)
    if task.true_coordinates is not None:
        positions = true_positions(task, task.true_coordinates, lines, PROFILE_REACH)
        is_valid = are_truly_steepest(profiles, positions)
        del positions
        bend *= is_valid

    if task.is_clean and task.is_discontinuous:
        is_on_jump = chains.mean(np.nan_to_num(sharpness_of_all - JUMP_SHARPNESS))[wanted] > 0
        shift = np.where(is_on_jump, _shifted_towards_kinks(profiles, shift), shift)

    follows_level = np.zeros(len(lines), bool)
    is_confirmed = np.zeros(len(lines), bool)
    if task.is_clean:  # Where the boundary cuts a profile off, follow a contour of f instead.
        signs = _signs_of_greatest(channel_weights)
        on_level = follow_levels(task.loop.cells.comm, chains, wanted, profiles, signs, shift)
        follows_level = np.isfinite(on_level.shift)
        is_confirmed = follows_level & on_level.is_confirmed
        is_valid &= ~on_level.is_stray
        shift = np.where(follows_level, on_level.shift, shift)
    follows_level_of_all = _for_all_points(wanted, follows_level, fill=False)

    centre_of_all = points.centre.copy()
    centre_of_all[wanted] += np.nan_to_num(shift)[:, None] * sample_step
    _smooth_curves(task, chains, centre_of_all, wanted, follows_level_of_all)

    lines[:, :2] = centre_of_all[wanted]
    f_at_centres = sample_f(lines, 0)[:, 0]  # With a reach of 0, only the centre is sampled.
    is_valid &= np.isfinite(f_at_centres)
    return FrontFit(
        centre=centre_of_all,
        is_valid=_for_all_points(wanted, is_valid, fill=True),
        bend=_for_all_points(wanted, bend, np.nan),
        sharpness=sharpness_of_all,
        follows_level=follows_level_of_all,
        is_confirmed=_for_all_points(wanted, is_confirmed, fill=False),
        double_step_count=int(_have_two_steps(profiles).sum()),
    )


def profile_lines(points: RidgePoints, normal_slopes: Floats) -> Floats:
    """Lay a rising profile across each point, given the (channels, n) slopes along its normal.

    Returns:
        A row for each, with its centre, the vector between its samples, and the channels' weights.
    """
    sample_spacing = INNER_REACH_IN_BLURS / INNER_REACH * points.blur
    sample_step = sample_spacing[:, None] * normals(points.heading)
    channel_weights = normal_slopes / (np.linalg.norm(normal_slopes, axis=0) + TINY)
    return np.column_stack([points.centre, sample_step, channel_weights.T])


def true_positions(task: Task, true_nodes: Floats, lines: Floats, reach: int) -> Floats:
    """Locate the samples of `lines` on the user's mesh, as (2, n, samples). Collective."""
    centres_and_steps = lines[:, :4]
    unweighted = np.column_stack([centres_and_steps, np.ones(len(lines))])
    return np.array(
        [task.profiles_of(coordinate[None])(unweighted, reach) for coordinate in true_nodes]
    )


def _sharpened_f(task: Task) -> Floats:
    """Return f at the nodes, with unsharp masking if it is a smooth field. Collective."""
    f = task.nodal_values()
    if task.is_smooth:
        for channel in f:
            finite = np.nan_to_num(channel)
            channel += SHARPENING * (finite - task.loop.smoother.local_mean(finite))
    return f


def _for_all_points(wanted: Bools, values: Array, fill: float | bool) -> Array:
    """Spread the `values` of the `wanted` points over all points, with `fill` for the others."""
    of_all = np.full(len(wanted), fill)
    of_all[wanted] = values
    return of_all


def _signs_of_greatest(channel_weights: Floats) -> Floats:
    """Return for each column of a (channels, n) array the sign of its entry of greatest size."""
    greatest = np.abs(channel_weights).argmax(axis=0)
    signs: Floats = np.sign(channel_weights[greatest, np.arange(len(greatest))])
    return signs


def _shifted_towards_kinks(profiles: Floats, shift: Floats) -> Floats:
    """Correct the `shift` of each point on a lopsided jump, in samples along its profile.

    A stress has a slope on one side of its jump, so the jump is not at the middle of the rise. It
    is where the profile bends most sharply.
    """
    weights = np.diff(profiles, 2) ** 4
    positions = np.arange(1 - PROFILE_REACH, PROFILE_REACH)
    kink = weights @ positions / (weights.sum(axis=1) + TINY)

    first, inner_first, inner_last, last = profiles[:, [0, INNER_REACH, -1 - INNER_REACH, -1]].T
    asymmetry = np.abs(last - inner_last - inner_first + first)
    height = np.abs(inner_last - inner_first)
    lopsidedness = (asymmetry / (LOPSIDED_FRACTION * height + TINY)).clip(max=1)
    corrected: Floats = shift + np.nan_to_num(lopsidedness * (kink - shift))
    return corrected


def _smooth_curves(
    task: Task, chains: Chains, centres: Floats, wanted: Bools, follows_level: Bools
) -> None:
    """Smooth the `centres` of the `wanted` points along their chains, in place. Collective."""
    # A level of a continuous field is smooth already.
    is_rough = wanted if task.is_discontinuous else wanted & ~follows_level
    centres[:] = chains.smoothed(centres, CURVE_SMOOTHING_REACH, is_rough)
    if task.is_clean:
        centres[wanted] = chains.chord_corrected(centres)[wanted]


def _have_two_steps(profiles: Floats) -> Bools:
    """Mark the profiles that rise in two steps, with a plateau between them."""
    slopes = np.diff(profiles)
    steepest_before = np.maximum.accumulate(slopes, axis=1)
    steepest_after = np.maximum.accumulate(slopes[:, ::-1], axis=1)[:, ::-1]
    steepest = steepest_before[:, -1:]
    lesser_step = np.minimum(steepest_before, steepest_after)

    is_plateau = slopes < MAX_PLATEAU_SLOPE * lesser_step
    is_plateau &= lesser_step > MIN_SECOND_STEP_SLOPE * steepest
    never_falls = (slopes > -MAX_FALLING_SLOPE * steepest).all(axis=1)
    have_two_steps: Bools = is_plateau.any(axis=1) & never_falls
    return have_two_steps
