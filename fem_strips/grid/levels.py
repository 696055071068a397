"""The range of values that stands for black and white. It depends on the values, not the dtype."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import extremes, quantiles

WHITES = (1.0, 255.0, 4095.0, 65535.0)  # In all usual encodings.
DWARFING, PLATEAU, ABOVE_NOISE, HALO = 6.0, 1.3, 10.0, 2.0
FINEST = 1e-6  # Of the whole range. The solves do not resolve a fainter scene.
_TAILS = 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2
_SHARES = 0, 0.25, 1, *_TAILS, *(1 - tail for tail in _TAILS)


def checked_range(value_range: Any) -> tuple[float, float] | None:
    if value_range is None:
        return None
    ends = list(value_range) if np.iterable(value_range) else []
    if len(ends) == 2 and all(isinstance(end, Real) for end in ends):
        low, high = map(float, ends)
        if 0 < high - low < math.inf:
            return low, high
    raise ValueError(f"value_range must be two finite numbers, low then high, not {value_range!r}")


class Levels(NamedTuple):
    value_range: tuple[float, float]
    warning: str | None = None
    extreme: int = 0  # How many values lie far beyond a range that leaves them out.
    most_contrast: float = math.inf  # That of the other values.


def judged_levels(
    comm: MPI.Comm,
    values: Floats,
    noise: Callable[[], float],
    whites: set[float],
    given: tuple[float, float] | None,
    declared: tuple[float, float] | None,
) -> Levels:
    """For all ranks' `values`, whose `eight_bit_whites` are `whites`. Collective."""
    greatest = extremes(comm, values)[1]
    known = given or (declared if declared and greatest <= declared[1] else None)
    # Tiny physical values all round to 0, and so are no 8-bit picture.
    if whites and (known or greatest == 0 or greatest > min(whites) / 510):
        return Levels(known or (0.0, min(whites)))
    at = dict(zip(_SHARES, quantiles(comm, values[np.isfinite(values)], *_SHARES), strict=True))
    warning = None if whites else _outliers(at)
    bulk = _bulk(at, noise())
    if bulk is None:
        return Levels(known or _guessed_range(at), warning)
    # A flat floor far below the rest is more likely a code for missing data than a shadow.
    warning = warning if at[0] == at[0.001] < 2 * bulk[0] - bulk[1] else None
    if given:
        return Levels(given, warning, 0, given[1] - given[0])
    black, white = _guessed_range({share: np.clip(value, *bulk) for share, value in at.items()})
    extreme = comm.allreduce(int((np.abs(values - (black + white) / 2) > white - black).sum()))
    return Levels((float(black), float(white)), warning, extreme, bulk[1] - bulk[0])


def _bulk(at: dict[float, float], noise: float) -> tuple[float, float] | None:
    """The ends of a scene that a beam, a lamp or a code dwarfs, if there is one.

    The range then falls steeply as the extremes are left out, and levels off well above the noise.
    """
    whole, spreads = at[1] - at[0], [at[1 - tail] - at[tail] for tail in _TAILS]
    least = max(ABOVE_NOISE * noise, FINEST * whole)
    for tail, spread, next_spread in zip(_TAILS, spreads, spreads[1:], strict=False):
        if least < spread <= min(PLATEAU * next_spread, whole / DWARFING):
            return at[tail], at[1 - tail]
    reach = HALO * spreads[-1]  # A wide halo leaves no plateau.
    if least < reach <= whole / DWARFING**2:
        return max(at[0], at[_TAILS[-1]] - reach), min(at[1], at[1 - _TAILS[-1]] + reach)
    return None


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
