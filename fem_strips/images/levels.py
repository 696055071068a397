"""The range of values that stands for black and white. It depends on the values, not the dtype."""

import math
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.arrays import Floats
from fem_strips.parallel import extremes, quantiles

# White in the encodings of an 8-bit picture, and in all usual encodings.
EIGHT_BIT_WHITES = (1.0, 255.0, 65535.0)
WHITES = (1.0, 255.0, 4095.0, 65535.0)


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
    values = values[np.isfinite(values)]
    fitting = set()
    for white in whites:
        if values.min(initial=0) >= 0 and values.max(initial=0) <= white:
            levels = values * (255 / white)
            if np.abs(levels - np.rint(levels)).max(initial=0) < 1e-3:
                fitting.add(white)
    return fitting


def guess_range(comm: MPI.Comm, values: Floats, whites: set[float]) -> tuple[float, float]:
    """The range for all ranks' `values`, given the `eight_bit_whites` of all. Collective."""
    low, high = extremes(comm, values)
    # Tiny physical values all round to level 0.
    if whites and (high == 0 or high > min(whites) / 510):
        return 0.0, min(whites)
    levels = 0.001, 0.01, 0.25, 0.99, 0.999
    bottom, first, quartile, last, top = quantiles(comm, values[np.isfinite(values)], *levels)
    for spread in top - bottom, high - low:  # A hot pixel must not decide.
        for white in WHITES:
            # Noise may push values well past black and white.
            holds = first >= -white / 2 and quartile >= -white / 5 and last <= 1.5 * white
            if holds and white / 8 <= spread <= 4 * white:
                return 0.0, white
    return (low, high) if high > low else (low, low + max(abs(low), 1.0))


def outliers(comm: MPI.Comm, values: Floats) -> str | None:
    """A warning if a few values dwarf the rest, as a code for missing data does. Collective."""
    levels = 0, 0.005, 0.05, 0.95, 0.995, 1
    least, lower, low, high, higher, most = quantiles(comm, values[np.isfinite(values)], *levels)
    if low == high:  # A flat background.
        low, high = lower, higher
    if most - least > 50 * (high - low) > 0:
        return (
            f"most values lie from {low:g} to {high:g}, but some reach from {least:g} to {most:g} "
            "and may drown the edges of the rest; if those are no data, make them NaN or mask them"
        )
    return None
