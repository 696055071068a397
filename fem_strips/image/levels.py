"""The range of values that stands for black and white. It depends on the values, not the dtype."""

import math
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.parallel import extremes, quantiles

# White in the encodings of an 8-bit picture, and in all usual encodings.
EIGHT_BIT_WHITES = (1.0, 255.0, 65535.0)
WHITES = (1.0, 255.0, 4095.0, 65535.0)
_SHARES = 0, 0.001, 0.005, 0.01, 0.05, 0.25, 0.95, 0.99, 0.995, 0.999, 1


def checked_range(value_range: Any) -> tuple[float, float] | None:
    if value_range is None:
        return None
    ends = list(value_range) if np.iterable(value_range) else []
    if len(ends) == 2 and all(isinstance(end, Real) for end in ends):
        low, high = map(float, ends)
        if 0 < high - low < math.inf:
            return low, high
    raise ValueError(f"value_range must be two finite numbers, low then high, not {value_range!r}")


def eight_bit_whites(values: Floats, whites: set[float]) -> set[float]:
    """Those of `whites` for which each value is one of 256 levels from 0 to white."""
    values = values.reshape(-1)
    return {
        white
        for white in whites
        if all(_lie_on_levels(values[part], white) for part in chunks(len(values)))
    }


def _lie_on_levels(values: Floats, white: float) -> bool:
    levels = np.where(np.isfinite(values), values, 0) * (255 / white)
    is_within = levels.min(initial=0) >= 0 and levels.max(initial=0) <= 255
    return bool(is_within and np.abs(levels - np.rint(levels)).max(initial=0) < 1e-3)


def judged_range(
    comm: MPI.Comm, values: Floats, whites: set[float], given: tuple[float, float] | None
) -> tuple[tuple[float, float], str | None]:
    """The range for all ranks' `values`, and a warning about them, if one is due. Collective.

    `whites` are the `eight_bit_whites` of all ranks' values.
    """
    if whites:
        high = extremes(comm, values)[1]
        if given or high == 0 or high > min(whites) / 510:  # Tiny physical values all round to 0.
            return given or (0.0, min(whites)), None
    at = dict(zip(_SHARES, quantiles(comm, values[np.isfinite(values)], *_SHARES), strict=True))
    return given or _guessed_range(at), None if whites else _outliers(at)


def _guessed_range(at: dict[float, float]) -> tuple[float, float]:
    low, high = at[0], at[1]
    for spread in at[0.999] - at[0.001], high - low:  # A hot pixel must not decide.
        for white in WHITES:
            # Noise may push values well past black and white.
            holds = at[0.01] >= -white / 2 and at[0.25] >= -white / 5 and at[0.99] <= 1.5 * white
            if holds and white / 8 <= spread <= 4 * white:
                return 0.0, white
    return (low, high) if high > low else (low, low + max(abs(low), 1.0))


def _outliers(at: dict[float, float]) -> str | None:
    """A warning if a few values dwarf the rest, as a code for missing data does."""
    low, high = at[0.05], at[0.95]
    if low == high:  # A flat background.
        low, high = at[0.005], at[0.995]
    if at[1] - at[0] > 50 * (high - low) > 0:
        return (
            f"most values lie from {low:g} to {high:g}, but some reach from {at[0]:g} to {at[1]:g} "
            "and may drown the edges of the rest; if those are no data, make them NaN or mask them"
        )
    return None
