"""The place of a front near the boundary of the domain, in a field without noise.

The boundary cuts off one side of a point's profile there, so the middle of the step cannot be
measured. If f has one level all along the rest of the front, the point is put on the contour of
that level. The profiles come from `fit.py`.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.ridges.crossings import INNER_REACH, PROFILE_REACH
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.statistics import extremes

# The middle of a step counts as measured if these samples of its profile have data.
_NEEDED_SAMPLES = slice(INNER_REACH - 1, 2 - INNER_REACH)

# A front has a level if the standard deviation of f along it is at most this fraction of its rise.
LEVEL_TOLERANCE = 0.03
# A value is that of a pure phase if it lies within this fraction of the range of f from either end.
PHASE_TOLERANCE = 0.03


class LevelFit(NamedTuple):
    """Where the points whose profiles are cut off meet the level of their front.

    Attributes:
        shift: The distance to the level, in samples along the profile. It is NaN if the profile is
            whole, if the front has no level, or if the profile does not reach the level.
        is_confirmed: Whether the point borders on a pure phase, and its front has whole profiles.
        is_stray: Whether the point is confirmed and yet does not reach the level. That happens
            under a droplet that overhangs.
    """

    shift: Floats
    is_confirmed: Bools
    is_stray: Bools


def follow_levels(
    comm: MPI.Comm, chains: Chains, wanted: Bools, profiles: Floats, signs: Floats, shift: Floats
) -> LevelFit:
    """Find where each profile that the boundary cuts off crosses its front's level. Collective.

    Args:
        comm: The communicator.
        chains: The links between all of this rank's ridge points.
        wanted: Which of those points have a row in the other arguments, and in the result.
        profiles: The rising profiles, which are NaN beyond the data.
        signs: The factor of ±1 that turns each profile back into values of f.
        shift: The middle of the step in each profile, in samples from its point, or NaN.
    """
    is_whole = np.isfinite(profiles[:, _NEEDED_SAMPLES]).all(axis=1) & np.isfinite(shift)
    f = signs[:, None] * profiles
    level, is_confirmed = _levels_of_fronts(comm, chains, wanted, f, shift, is_whole)

    excess = profiles - (signs * level)[:, None]
    # If a ridge goes on where its front has ended, this leads it out of the domain, to be dropped.
    _extrapolate(excess[:, PROFILE_REACH - 1 :])  # Forwards from the middle,
    _extrapolate(excess[:, PROFILE_REACH + 1 :: -1])  # and backwards.
    level_shift = _nearest_rising_zero(excess)
    level_shift[is_whole] = np.nan

    misses_level = ~is_whole & np.isfinite(level) & np.isnan(level_shift)
    return LevelFit(level_shift, is_confirmed, is_stray=is_confirmed & misses_level)


def _levels_of_fronts(
    comm: MPI.Comm, chains: Chains, wanted: Bools, f: Floats, shift: Floats, is_whole: Bools
) -> tuple[Floats, Bools]:
    """Average the value of f at the middle of the whole profiles along each chain. Collective.

    Returns:
        Two arrays over the `wanted` points. The first has the level of each one's front, or NaN if
        f varies along that. The second tells whether the front has whole profiles, which the
        boundary does not cut off, and the point's own profile ends near the least or greatest f.
    """
    low, high = extremes(comm, f)
    midrange = (low + high) / 2
    level = _values_at(f, np.nan_to_num(shift) + PROFILE_REACH) - midrange
    rise = np.abs(f[:, -1 - INNER_REACH] - f[:, INNER_REACH])

    # The first column finds the fraction of whole profiles, to which the means are then restricted.
    columns = [np.ones(len(f)), level, level**2, rise]
    columns_of_all = np.zeros((len(wanted), len(columns)))
    columns_of_all[wanted] = np.where(is_whole, columns, 0).T
    means_of_all, _ = chains.average(columns_of_all)
    means = means_of_all[wanted].T
    whole_fraction = means[0]
    has_whole = whole_fraction > 0
    mean_level, mean_square, mean_rise = means[1:] / np.where(has_whole, whole_fraction, np.nan)

    variance = mean_square - mean_level**2
    mean_level[variance > (LEVEL_TOLERANCE * mean_rise) ** 2] = np.nan

    ends_from_midrange = np.abs(f[:, [0, -1]] - midrange)
    borders_on_phase = (ends_from_midrange > (0.5 - PHASE_TOLERANCE) * (high - low)).any(axis=1)
    # A flat droplet has no part that is far from the boundary. It ends halfway between the phases.
    mean_level[~has_whole & borders_on_phase] = 0
    return mean_level + midrange, has_whole & borders_on_phase


def _values_at(profiles: Floats, index: Floats) -> Floats:
    """Interpolate each profile linearly at its own fractional `index`."""
    rows = np.arange(len(profiles))
    whole_index = index.astype(int)
    before = profiles[rows, whole_index]
    after = profiles[rows, whole_index + 1]
    values: Floats = before + index % 1 * (after - before)
    return values


def _extrapolate(rows: Floats) -> None:
    """Replace each NaN in place by the linear continuation of the two entries to its left."""
    for k in range(2, rows.shape[1]):
        continued = 2 * rows[:, k - 1] - rows[:, k - 2]
        np.copyto(rows[:, k], continued, where=np.isnan(rows[:, k]))


def _nearest_rising_zero(profiles: Floats) -> Floats:
    """Return how many samples from its middle each profile's nearest rising zero lies, or NaN."""
    before = profiles[:, :-1]
    after = profiles[:, 1:]
    has_zero = (before < 0) & (after >= 0)
    fraction_of_step = before / np.where(has_zero, before - after, np.nan)
    zeros = np.arange(-PROFILE_REACH, PROFILE_REACH) + fraction_of_step
    nearest = np.where(has_zero, np.abs(zeros), np.inf).argmin(axis=1)
    nearest_zero: Floats = zeros[np.arange(len(zeros)), nearest]
    return nearest_zero
