"""The values that stand for black and white, estimated from the quantiles of all ranks' pixels.

The dtype plays no part. "Black and white" in `docs/parameters.md` states the rules for users.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import extremes, quantiles

# White in floats, and in 8, 12 and 16 bits.
USUAL_WHITES = (1.0, 255.0, 4095.0, 65535.0)

# Extreme values dwarf the scene if they widen its range by at least this factor.
MIN_DWARFING_FACTOR = 6.0
# A trimmed range has levelled off if it is at most this many times as wide as the next narrower.
MAX_PLATEAU_RATIO = 1.3
# The range of a scene exceeds this many standard deviations of the noise.
MIN_SCENE_TO_NOISE = 10.0
# It also exceeds this fraction of the whole range. The solves do not resolve a fainter scene.
MIN_SCENE_FRACTION = 1e-6
# Beside a wide halo, the scene reaches past the most trimmed range by this many times its width.
HALO_REACH = 2.0
# The user is warned if the whole range is more than this many times as wide as that of most values.
OUTLIER_WARNING_FACTOR = 50
# Nine tenths of white noise lie in a range of 3.3 standard deviations. A wider one holds a scene.
MAX_WIDTH_OF_NOISE = 4.0

# The fractions of the values that are trimmed from each end, in the search for the scene.
_TRIMMED_FRACTIONS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
# The levels of all quantiles that this module looks up.
_QUANTILE_LEVELS = (0, 0.25, 1, *_TRIMMED_FRACTIONS, *(1 - tail for tail in _TRIMMED_FRACTIONS))

# Quantiles by their level, from the least value under the key 0 to the greatest under 1.
type _Quantiles = dict[float, float]


def checked_range(value_range: Any) -> tuple[float, float] | None:
    """Return a user's `value_range` as two floats or as None, or raise a ValueError."""
    if value_range is None:
        return None
    ends = list(value_range) if np.iterable(value_range) else []
    if len(ends) == 2 and all(isinstance(end, Real) for end in ends):
        low, high = map(float, ends)
        if 0 < high - low < math.inf:
            return low, high
    raise ValueError(f"value_range must be two finite numbers, low then high, not {value_range!r}")


class RangeEstimate(NamedTuple):
    """The range of an image or a volume, and what was learnt about its extreme values."""

    value_range: tuple[float, float]  # Black and white.
    warning: str | None = None
    extreme_count: int = 0  # The number of values far beyond a range that leaves them out.
    max_contrast: float = math.inf  # The width of the scene's range, if extreme values dwarf it.


def estimate_range(
    comm: MPI.Comm,
    values: Floats,
    *,
    measure_noise: Callable[[], float],
    eight_bit_whites: set[float],
    given: tuple[float, float] | None,
    declared: tuple[float, float] | None,
) -> RangeEstimate:
    """Choose the values that stand for black and white. Collective.

    A few extreme values, such as a lamp's, may dwarf all others. The range is then taken from those
    others, which are called the scene.

    Args:
        comm: The communicator.
        values: The pixels that this rank owns, with NaN for missing data.
        measure_noise: Returns the standard deviation of the noise, and may be collective. Most
            8-bit images do without it.
        eight_bit_whites: The whites for which all values on all ranks are 8-bit levels.
        given: The user's range, which always wins.
        declared: The file's range. It counts unless some values exceed it, or dwarf the rest.
    """
    _, greatest = extremes(comm, values)
    stated_range = given
    if not given and declared and greatest <= declared[1]:
        stated_range = declared

    if eight_bit_whites:
        if stated_range:
            return RangeEstimate(stated_range)
        white = min(eight_bit_whites)
        half_level = white / (2 * 255)
        # Tiny physical values all round to the level 0, and are no 8-bit image for that.
        if greatest == 0 or greatest > half_level:
            return RangeEstimate((0.0, white))

    quantile = _finite_quantiles(comm, values)  # By level: 0 is the least, and 1 the greatest.
    warning = None if eight_bit_whites else _outlier_warning(quantile)
    noise = measure_noise()
    scene = _dwarfed_scene(quantile, noise)
    if scene is None:
        if _is_empty_background(quantile, noise):
            warning = None
        return RangeEstimate(stated_range or _guess_range(quantile), warning)

    # The extreme values cannot drown the scene once the contrast is bounded. But a flat floor far
    # below it is more likely a code for missing data than a shadow, and so keeps its warning.
    scene_low, scene_high = scene
    scene_width = scene_high - scene_low
    if not _has_floor_far_below(quantile, scene_low, scene_width):
        warning = None
    if given:
        return RangeEstimate(given, warning, max_contrast=given[1] - given[0])

    clipped = {level: np.clip(value, scene_low, scene_high) for level, value in quantile.items()}
    black, white = _guess_range(clipped)
    middle = (black + white) / 2
    is_extreme = np.abs(values - middle) > white - black
    return RangeEstimate(
        (float(black), float(white)),
        warning,
        extreme_count=comm.allreduce(int(is_extreme.sum())),
        max_contrast=scene_width,
    )


def _finite_quantiles(comm: MPI.Comm, values: Floats) -> _Quantiles:
    """Take the quantiles of all ranks' finite values at `_QUANTILE_LEVELS`. Collective."""
    found = quantiles(comm, values[np.isfinite(values)], *_QUANTILE_LEVELS)
    return dict(zip(_QUANTILE_LEVELS, found, strict=True))


def _dwarfed_scene(quantile: _Quantiles, noise: float) -> tuple[float, float] | None:
    """Return the range of a scene that a beam, a lamp or a code dwarfs, if there is such a scene.

    As more and more values are trimmed from both ends, the width of the range then falls steeply,
    and levels off well above the standard deviation of the `noise`.
    """
    whole_width = quantile[1] - quantile[0]
    min_width = max(MIN_SCENE_TO_NOISE * noise, MIN_SCENE_FRACTION * whole_width)
    max_width = whole_width / MIN_DWARFING_FACTOR
    for tail, next_tail in pairwise(_TRIMMED_FRACTIONS):
        width = _trimmed_width(quantile, tail)
        levels_off = width <= MAX_PLATEAU_RATIO * _trimmed_width(quantile, next_tail)
        if levels_off and min_width < width <= max_width:
            return quantile[tail], quantile[1 - tail]

    # A wide halo leaves no plateau. The scene is then judged from the most trimmed range alone,
    # and must be dwarfed far more.
    tail = _TRIMMED_FRACTIONS[-1]
    reach = HALO_REACH * _trimmed_width(quantile, tail)
    if min_width < reach <= whole_width / MIN_DWARFING_FACTOR**2:
        low = max(quantile[0], quantile[tail] - reach)
        high = min(quantile[1], quantile[1 - tail] + reach)
        return low, high
    return None


def _is_empty_background(quantile: _Quantiles, noise: float) -> bool:
    """Tell whether most values have no edges to drown, so that the extreme ones are the subject.

    They are then mere `noise`, as round a few bright beads, or the tail of a smooth peak.
    """
    width = _trimmed_width(quantile, 0.05)
    if _has_floor_far_below(quantile, quantile[0.05], width):
        return False
    fades_out = width > MIN_DWARFING_FACTOR * _trimmed_width(quantile, 0.1)
    has_flat_top = quantile[1] == quantile[0.999]  # It may be a code for missing data.
    return width < MAX_WIDTH_OF_NOISE * noise or (fades_out and not has_flat_top)


def _has_floor_far_below(quantile: _Quantiles, low: float, width: float) -> bool:
    """Tell whether many values are one and the same, which is more than `width` below `low`."""
    return quantile[0] == quantile[0.001] and quantile[0] < low - width


def _trimmed_width(quantile: _Quantiles, tail: float) -> float:
    """Return the width of the range without the fraction `tail` of the values at each end."""
    return quantile[1 - tail] - quantile[tail]


def _guess_range(quantile: _Quantiles) -> tuple[float, float]:
    """Return 0 and a usual white if the values suit one, or else their least and greatest."""
    least = quantile[0]
    greatest = quantile[1]
    # The trimmed width is tried first, so that a hot pixel does not decide.
    for width in _trimmed_width(quantile, 0.001), greatest - least:
        for white in USUAL_WHITES:
            # Noise may push values well past black and white.
            fits_black = quantile[0.01] >= -white / 2 and quantile[0.25] >= -white / 5
            fits_white = quantile[0.99] <= 1.5 * white
            fits_width = white / 8 <= width <= 4 * white
            if fits_black and fits_white and fits_width:
                return 0.0, white
    if greatest > least:
        return least, greatest
    return least, least + max(abs(least), 1.0)  # Even a constant image needs a range.


def _outlier_warning(quantile: _Quantiles) -> str | None:
    """Return a warning if a few values dwarf the rest, as a code for missing data does."""
    tail = 0.05
    if quantile[tail] == quantile[1 - tail]:  # Nearly all of the image is a flat background.
        tail = 0.005
    low = quantile[tail]
    high = quantile[1 - tail]
    least = quantile[0]
    greatest = quantile[1]
    if high > low and greatest - least > OUTLIER_WARNING_FACTOR * (high - low):
        return (
            f"most values lie from {low:g} to {high:g}, but some reach from {least:g} to "
            f"{greatest:g} and may drown the edges of the rest; if those are no data, make them "
            "NaN or mask them"
        )
    return None
