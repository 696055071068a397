"""What profiles of f itself tell of a valley: its width at half depth, its middle and its ends."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.task import Profiles, Task
from fem_strips.features.thin.paths import TIP_DEPTH_FRACTION, TIP_LINKS
from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.strips import normals, tangents
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.compiling.kernels import kernel

# A profile has so many samples in each blur, which is the standard deviation of the smoothing.
SAMPLES_PER_BLUR = 4
# The samples to either side of a profile's point, and so the index of the middle one.
MIDDLE = 4 * SAMPLES_PER_BLUR
# A line that is deepest at some scale is so many blurs wide. This serves where none is measured.
USUAL_WIDTH = 2.0
# Profiles so many blurs behind and ahead are averaged in, against noise.
# Fitted by benchmarks/tune.py.
NEIGHBOUR_DISTANCE = 0.8
# If the user gives a field's range, a valley must have this fraction of it as its depth.
MIN_DEPTH_OF_RANGE = 0.15


class CrossSections(NamedTuple):
    """The shape of f across n points of valleys."""

    width: Floats
    depth: Floats
    middle: Floats  # The (n, 2) positions halfway between the flanks.


def measure_cross_sections(profiles: Profiles, valleys: Valleys) -> CrossSections:
    """Measure the valleys of the one channel that `profiles` samples. Collective."""
    blur = valleys.blur[:, None]
    normal = normals(valleys.heading)

    def profile_at(blurs_ahead: float) -> Floats:
        centre = valleys.centre + blurs_ahead * blur * tangents(valleys.heading)
        return _sample(profiles, centre, blur / SAMPLES_PER_BLUR * normal, MIDDLE)

    own = profile_at(0)
    _, heights = measure_flanks(own)  # Only the point's own profile shows a tip.
    mean = (profile_at(-NEIGHBOUR_DISTANCE) + own + profile_at(NEIGHBOUR_DISTANCE)) / 3
    is_whole = np.isfinite(mean).all(axis=1, keepdims=True)
    distances, _ = measure_flanks(np.where(is_whole, mean, own))

    before, after = distances.T
    shift = np.nan_to_num((after - before) / 2)
    return CrossSections(
        width=np.nan_to_num(before + after, nan=USUAL_WIDTH) * valleys.blur,
        depth=heights.min(axis=1),
        middle=valleys.centre + shift[:, None] * blur * normal,
    )


def limit_by_depth(task: Task, salience: Floats, depth: Floats) -> Floats:
    """Lower the salience of the valleys that are shallow within a range that the user has given."""
    if not task.has_range:
        return salience
    limited: Floats = np.minimum(salience, depth / (MIN_DEPTH_OF_RANGE * task.span))
    return limited


def measure_run_on(profiles: Profiles, valleys: Valleys, depth: Floats) -> Floats:
    """Measure how far f stays deep beyond some points, as it does into a junction. Collective.

    Returns:
        The (n, 2) distances behind and ahead.
    """
    step = valleys.blur[:, None] / 2
    f = _sample(profiles, valleys.centre, step * tangents(valleys.heading), MIDDLE)
    is_deep = f - f[:, [MIDDLE]] < depth[:, None] / 2
    outward = np.stack([is_deep[:, MIDDLE - 1 :: -1], is_deep[:, MIDDLE + 1 :]], axis=1)
    deep_counts = outward.cumprod(axis=2).sum(axis=2)

    first_shallow = MIDDLE + np.minimum(deep_counts + 1, MIDDLE) * [-1, 1]
    meets_boundary = np.isnan(np.take_along_axis(f, first_shallow, axis=1))
    distances: Floats = (deep_counts + meets_boundary) * step  # It lies within one more step.
    return distances


def are_in_ligaments(profiles: Profiles, centre: Floats, step: Floats, depth: Floats) -> Bools:
    """Mark the points of a line that are far shallower than both behind and ahead. Collective.

    In a crack, such a stretch is a ligament: a bridge of material that still holds.

    Args:
        profiles: The function that samples f.
        centre: The (n, 2) points.
        step: The (n, 2) steps of one cell along the line.
        depth: The depth of the line there.
    """
    f = _sample(profiles, centre, step, TIP_LINKS)
    floor_behind = np.fmin.reduce(f[:, :TIP_LINKS], axis=1)
    floor_ahead = np.fmin.reduce(f[:, TIP_LINKS:], axis=1)
    missing_depth = f[:, TIP_LINKS] - np.maximum(floor_behind, floor_ahead)
    is_shallow: Bools = depth < TIP_DEPTH_FRACTION * (depth + missing_depth)
    return is_shallow


@kernel
def measure_flanks(profiles: Floats) -> tuple[Floats, Floats]:
    """Measure both flanks of the valley in each of the (n, 2 MIDDLE + 1) profiles.

    Returns:
        The (n, 2) distances from the middle, in blurs, at which the flanks have half their height,
        or NaN. Then their (n, 2) heights above the floor.
    """
    distances = np.full((len(profiles), 2), np.nan)
    heights = np.zeros((len(profiles), 2))
    for i, f in enumerate(profiles):
        floor = MIDDLE
        for k in range(MIDDLE - SAMPLES_PER_BLUR // 2, MIDDLE + SAMPLES_PER_BLUR // 2 + 1):
            if f[k] < f[floor]:
                floor = k
        for side in range(2):
            sign = 2 * side - 1
            outward = range(floor + sign, MIDDLE + sign * (MIDDLE + 1), sign)
            top = f[floor]
            for k in outward:
                if f[k] > top:
                    top = f[k]
            heights[i, side] = top - f[floor]
            half_way = (top + f[floor]) / 2
            for k in outward:
                if f[k] > half_way:
                    overshoot = (f[k] - half_way) / (f[k] - f[k - sign])
                    distances[i, side] = (sign * (k - MIDDLE) - overshoot) / SAMPLES_PER_BLUR
                    break
    return distances, heights


def _sample(profiles: Profiles, centre: Floats, step: Floats, reach: int) -> Floats:
    """Sample the one channel at up to `reach` steps to either side of each centre. Collective."""
    return profiles(np.column_stack([centre, step, np.ones(len(step))]), reach)
