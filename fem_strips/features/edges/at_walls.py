"""A wall hides one side of a front. There it keeps the level that f has on the rest of it."""

from mpi4py import MPI

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.ridges.crossings import STEPS
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.statistics import extremes

EVEN = 0.03  # Of its rise: f varies by no more along a front that is one of its levels.


def shifts_to_levels(
    comm: MPI.Comm, chains: Chains, wanted: Bools, across: Floats, sides: Floats, shift: Floats
) -> tuple[Floats, Bools]:
    """For the `wanted` points, in steps; or NaN where the usual `shift` holds. Collective.

    The profiles `across` them rise, and are those of f times their `sides`. Also gives the sure
    points, which border on a phase, and whose front has a part that no wall hides. If such a point
    is far from its front's level, as under a droplet that overhangs, its shift is infinite.
    """
    is_whole = np.isfinite(across[:, STEPS - 1 : 2 - STEPS]).all(axis=1) & np.isfinite(shift)
    level, is_sure = _levels(comm, chains, wanted, sides[:, None] * across, shift, is_whole)
    excess = across - (sides * level)[:, None]
    # A ridge that outruns its front is led beyond the wall, and so dropped.
    for outward in excess[:, 2 * STEPS - 1 :].T, excess[:, 2 * STEPS + 1 :: -1].T:
        for k in range(2, len(outward)):
            np.copyto(outward[k], 2 * outward[k - 1] - outward[k - 2], where=np.isnan(outward[k]))
    below, above = excess[:, :-1], excess[:, 1:]
    passes = (below < 0) & (above >= 0) & ~is_whole[:, None]
    places = np.arange(-2 * STEPS, 2 * STEPS) + below / np.where(passes, below - above, np.nan)
    nearest: Floats = places[
        np.arange(len(places)), np.where(passes, abs(places), np.inf).argmin(1)
    ]
    nearest[is_sure & ~is_whole & np.isfinite(level) & ~passes.any(axis=1)] = np.inf
    return nearest, is_sure


def _levels(
    comm: MPI.Comm, chains: Chains, wanted: Bools, f: Floats, shift: Floats, is_whole: Bools
) -> tuple[Floats, Bools]:
    """NaN for a front that has none."""
    rows, at = np.arange(len(f)), np.nan_to_num(shift) + 2 * STEPS
    before, after = (f[rows, at.astype(int) + k] for k in (0, 1))
    level, rise = before + at % 1 * (after - before), np.abs(f[:, -1 - STEPS] - f[:, STEPS])
    moments = np.zeros((len(wanted), 4))
    low, high = extremes(comm, f)
    middle = (low + high) / 2
    columns = np.ones(len(rows)), level - middle, (level - middle) ** 2, rise
    moments[wanted] = np.where(is_whole, columns, 0).T
    weight, *sums = chains.average(moments, 0)[0][wanted].T
    level, square, rise = sums / np.where(weight, weight, np.nan)
    level[square - level**2 > (EVEN * rise) ** 2] = np.nan
    # A flat droplet has no part far from the wall. If it stands on a phase, it ends halfway.
    is_on_phase = (np.abs(f[:, [0, -1]] - middle) > (0.5 - EVEN) * (high - low)).any(axis=1)
    return np.where((weight == 0) & is_on_phase, 0, level) + middle, (weight > 0) & is_on_phase
