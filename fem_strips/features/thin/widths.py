"""The width of a valley of f itself, at half its depth, and where its middle lies."""

import numpy as np

from fem_strips.features.task import Profiles
from fem_strips.features.thin.paths import AT_A_TIP, BEHIND_A_TIP
from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.strips import normals, tangents
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.compiling.kernels import kernel

STEPS, REACH = 4, 16  # Samples for each blur, and to either side.
BESIDE = 0.8  # Profiles this many blurs behind and ahead are averaged in, against noise.
USUAL_WIDTH = 2.0  # In blurs, for where none can be measured.
DEEP = 0.15  # A line must have this share of a range that is given for a field.
PAST_A_TIP = 1.2  # In blurs. So far f stays deep beyond an end that leads nowhere.


def measure_widths(profiles: Profiles, valleys: Valleys) -> tuple[Floats, Floats, Floats]:
    """The widths, depths and middles, from the `profiles` of one channel. Collective."""
    blur, normal = valleys.blur[:, None], normals(valleys.heading)

    def profile(along: float) -> Floats:
        centre = valleys.centre + along * blur * tangents(valleys.heading)
        return profiles(np.hstack([centre, blur / STEPS * normal, np.ones_like(blur)]), REACH)

    own = profile(0)
    depths = half_depths(own)[1]  # Only the point's own profile shows a tip.
    mean = (profile(-BESIDE) + own + profile(BESIDE)) / 3
    is_whole = np.isfinite(mean).all(axis=1, keepdims=True)
    before, after = half_depths(np.where(is_whole, mean, own))[0].T / STEPS
    width = np.nan_to_num(before + after, nan=USUAL_WIDTH) * valleys.blur
    shift = np.nan_to_num((after - before) / 2).clip(-0.5, 0.5)
    return width, depths.min(axis=1), valleys.centre + shift[:, None] * blur * normal


def measure_run_on(profiles: Profiles, valleys: Valleys, centre: Floats, depth: Floats) -> Floats:
    """(n, 2): how far behind and ahead f stays deep, as it does into a junction. Collective."""
    step = valleys.blur / 2
    lines = np.column_stack([centre, step[:, None] * tangents(valleys.heading), np.ones(len(step))])
    f = profiles(lines, REACH)
    is_deep = f - f[:, [REACH]] < depth[:, None] / 2
    sides = np.stack([is_deep[:, REACH - 1 :: -1], is_deep[:, REACH + 1 :]], axis=1)
    counts = sides.cumprod(axis=2).sum(axis=2)
    stop = np.take_along_axis(f, REACH + np.minimum(counts + 1, REACH) * [-1, 1], axis=1)
    distances: Floats = (counts + np.isnan(stop)) * step[:, None]  # A wall lies within one more.
    return np.where(np.isnan(stop) | (distances > PAST_A_TIP * valleys.blur[:, None]), distances, 0)


def are_in_gaps(profiles: Profiles, centre: Floats, step: Floats, depth: Floats) -> Bools:
    """Where a line is far shallower than both behind and ahead, as in a ligament. Collective."""
    f = profiles(np.column_stack([centre, step, np.ones(len(step))]), BEHIND_A_TIP)
    floors = (np.fmin.reduce(side, axis=1) for side in np.split(f, [BEHIND_A_TIP], axis=1))
    lacking = f[:, BEHIND_A_TIP] - np.maximum(*floors)
    are_shallow: Bools = depth < AT_A_TIP * (depth + lacking)
    return are_shallow


@kernel
def half_depths(profiles: Floats) -> tuple[Floats, Floats]:
    """How many steps from the middle each flank rises half way to its rim, and how high that is."""
    distances, depths = np.full((len(profiles), 2), np.nan), np.zeros((len(profiles), 2))
    for i, f in enumerate(profiles):
        lowest = REACH
        for k in range(REACH - STEPS // 2, REACH + STEPS // 2 + 1):
            lowest = k if f[k] < f[lowest] else lowest
        for side in range(2):
            sign, rim = 2 * side - 1, f[lowest]
            outward = range(lowest + sign, REACH + sign * (REACH + 1), sign)
            for k in outward:
                rim = f[k] if f[k] > rim else rim
            half, depths[i, side] = (rim + f[lowest]) / 2, rim - f[lowest]
            for k in outward:
                if f[k] > half:
                    distances[i, side] = sign * (k - REACH) - (f[k] - half) / (f[k] - f[k - sign])
                    break
    return distances, depths
