"""The growth of long strips from ridge points, the steepest first. No point serves two strips.

Each end of a strip takes the next free point that fits the strip's line. A point earns for the
strip, and a gap costs. So a strip may run into debt to cross a gap, and keeps what lies beyond only
once that has paid the debt off.

Lengths are in the points' units. In the kernels, positions and directions are complex numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.features.straight.points import LinePoints
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import inline, kernel

# The greatest angle between a point's tangent and its strip. Fitted by benchmarks/tune.py.
MAX_TURN_DEGREES = 27.0
# Along an unbroken ridge, points follow within this distance. It is about a cell's diagonal.
POINT_SPACING = 1.5
# What a unit of gap costs, where a unit of ridge earns 1. Fitted by benchmarks/tune.py.
GAP_COST = 0.8
# The debt at which a strip gives up. Fitted by benchmarks/tune.py.
MAX_DEBT = 7.0
# A point earns less if the logarithm of its gradient is more than this below the strip's mean.
# Fitted by benchmarks/tune.py.
FAINT_LOG_RATIO = 0.5
# A gap ends a strip if its length times the gradient of the edge that crosses there exceeds this,
# times a power of the strip's own gradient. That parts one window from the next.
# Fitted by benchmarks/tune.py.
MAX_CROSSING = 24.0
# That power. Fitted by benchmarks/tune.py.
CROSSING_EXPONENT = 0.3
# Two points are in line if each lies within this distance of the other's tangent.
# Fitted by benchmarks/tune.py.
IN_LINE_DISTANCE = 0.7
# That distance grows by this fraction of the gap between them. Fitted by benchmarks/tune.py.
IN_LINE_SPREAD = 0.15

MIN_ALIGNMENT = math.cos(math.radians(MAX_TURN_DEGREES))
WIDEST_GAP = POINT_SPACING + MAX_DEBT / GAP_COST
NO_POINT = -1


class _Pool(NamedTuple):
    """The points from which strips grow, with the arguments and the result of `grow`."""

    bins: Bins
    points: LinePoints
    component: Ints
    tolerance: Floats
    seed_of: Ints
    nearby: Ints  # Scratch space for the searches.


class _GrowingStrip(NamedTuple):
    """A strip's least-squares line, and the sums over its points from which that comes.

    The moments are taken about the seed, with the gradients as weights.
    """

    seed: int
    size: int
    centre: complex
    direction: complex
    weight: float
    first_moment: complex
    second_moment: complex
    log_gradient_sum: float


@kernel
def components_in_line(bins: Bins, points: LinePoints) -> Ints:
    """Number the connected components of the points that are in line with each other.

    No strip may join two components, so these can be shared out among the ranks.
    """
    count = len(points.unit)
    parent = np.arange(count, dtype=np.int32)
    nearby = np.empty(count, np.int32)
    for i in range(count):
        here = _row(bins.points, i)
        nearby_count = near(bins, here.real, here.imag, WIDEST_GAP * points.unit[i], nearby)
        for j in nearby[:nearby_count]:
            if j <= i or not _is_aligned(points, j, i, _row(points.tangent, i)):
                continue
            chord = (_row(bins.points, j) - here) * (1 / min(points.unit[i], points.unit[j]))
            gap = math.sqrt(chord.real**2 + chord.imag**2)
            aside_of_i = abs(_seen_along(chord, _row(points.tangent, i)).imag)
            aside_of_j = abs(_seen_along(chord, _row(points.tangent, j)).imag)
            is_in_line = max(aside_of_i, aside_of_j) <= IN_LINE_DISTANCE + IN_LINE_SPREAD * gap
            if gap <= WIDEST_GAP and is_in_line and not _is_crossed(points, i, j, gap):
                unite(parent, i, j)
    return number_components(parent)


@kernel
def grow(bins: Bins, points: LinePoints, component: Ints, order: Ints, tolerance: Floats) -> Ints:
    """Grow a strip from each point that is still free when its turn comes.

    Args:
        bins: The positions of the points.
        points: Their slopes.
        component: The number of each point's component, beyond which no strip grows.
        order: The points in the order of their turns.
        tolerance: How far from a strip's line the next point may lie, by the point at its end.

    Returns:
        For each point the seed of its strip, or `NO_POINT`.
    """
    count = len(order)
    seed_of = np.full(count, NO_POINT)
    pool = _Pool(bins, points, component, tolerance, seed_of, np.empty(count, np.int32))
    taken = np.empty(count, np.int64)
    for seed in order:
        if seed_of[seed] != NO_POINT:
            continue
        strip = _GrowingStrip(seed, 0, 0j, _row(points.tangent, seed), 0.0, 0j, 0j, 0.0)
        strip = _with_point(bins, points, strip, seed)
        seed_of[seed] = seed

        # The ends take turns, since one that has failed may succeed on a better line.
        tip = other_tip = seed
        sign = 1
        failures = 0
        while failures < 2:
            taken_count = _extend(pool, strip, tip, sign, taken)
            for j in taken[:taken_count]:
                strip = _with_point(bins, points, strip, j)
                seed_of[j] = seed
                tip = j
            failures = 0 if taken_count else failures + 1
            tip, other_tip = other_tip, tip
            sign = -sign
        if strip.size == 1:
            seed_of[seed] = NO_POINT
    return seed_of


@inline
def _extend(pool: _Pool, strip: _GrowingStrip, tip: int, sign: int, taken: Ints) -> int:
    """Walk on from the `tip` until the walk has paid for its gaps.

    It follows the strip's direction, times the `sign`. Its points are written into `taken`.

    Returns:
        The number of those points, or 0 if the walk does not pay.
    """
    points = pool.points
    usual_log_gradient = strip.log_gradient_sum / strip.size
    count = 0
    balance = 0.0
    while -MAX_DEBT <= balance <= 0:
        reach = (POINT_SPACING + (MAX_DEBT + balance) / GAP_COST) * points.unit[tip]
        j, step = _next_point(pool, strip, tip, sign, reach)
        if j == NO_POINT or _is_crossed(points, tip, j, step):
            break
        faintness = max(usual_log_gradient - np.log(points.gradient[j]) - FAINT_LOG_RATIO, 0.0)
        gap = max(step - POINT_SPACING, 0.0)
        balance += min(step, POINT_SPACING) * (1 - faintness) - GAP_COST * gap
        taken[count] = j
        count += 1
        tip = j
    return count if balance > 0 else 0


@kernel
def _next_point(
    pool: _Pool, strip: _GrowingStrip, tip: int, sign: int, reach: float
) -> tuple[int, float]:
    """Find the first free point beyond the `tip` that fits the strip, and its distance in units."""
    bins, points, component, tolerances, seed_of, nearby = pool
    tolerance = tolerances[tip]
    start = _seen_along(_row(bins.points, tip) - strip.centre, strip.direction).real
    best = NO_POINT
    nearest = np.inf
    # The short window nearly always serves, and is quicker to search.
    for window in (min(2 * points.unit[tip], reach), reach):
        middle = strip.centre + (start + sign * window / 2) * strip.direction
        nearby_count = near(bins, middle.real, middle.imag, window / 2 + tolerance, nearby)
        for j in nearby[:nearby_count]:
            place = _seen_along(_row(bins.points, j) - strip.centre, strip.direction)
            is_free = seed_of[j] == NO_POINT and component[j] == component[strip.seed]
            if not is_free or abs(place.imag) > tolerance:
                continue
            ahead = sign * (place.real - start)
            is_next = 1e-3 * window < ahead <= min(window, nearest)  # And not beside the tip.
            if is_next and _is_aligned(points, j, strip.seed, strip.direction):
                best = j
                nearest = ahead
        if best != NO_POINT:
            break
    return best, nearest / points.unit[tip]


@inline
def _with_point(bins: Bins, points: LinePoints, strip: _GrowingStrip, j: int) -> _GrowingStrip:
    """Return the strip with point j added, and with its line fitted anew.

    Each point counts as a short piece along its tangent, which steadies the line of a short strip.
    """
    origin = _row(bins.points, strip.seed)
    offset = _row(bins.points, j) - origin
    piece = points.unit[j] * _row(points.tangent, j)
    gradient = points.gradient[j]
    weight = strip.weight + gradient
    first_moment = strip.first_moment + gradient * offset
    second_moment = strip.second_moment + gradient * (offset * offset + piece * piece)

    mean = first_moment / weight
    axis = np.sqrt(second_moment / weight - mean * mean)
    signed_length = np.copysign(abs(axis), _seen_along(axis, strip.direction).real)
    return _GrowingStrip(
        seed=strip.seed,
        size=strip.size + 1,
        centre=origin + mean,
        direction=axis / signed_length,
        weight=weight,
        first_moment=first_moment,
        second_moment=second_moment,
        log_gradient_sum=strip.log_gradient_sum + np.log(gradient),
    )


@inline
def _is_aligned(points: LinePoints, j: int, reference: int, direction: complex) -> bool:
    """Tell whether point j runs in the `direction` of a `reference` point, with its bright side."""
    cosine = _seen_along(_row(points.tangent, j), direction).real
    if abs(cosine) < MIN_ALIGNMENT:
        return False
    agreement = 0.0
    for channel in range(points.slopes.shape[1]):
        agreement += points.slopes[reference, channel] * points.slopes[j, channel]
    return cosine * agreement > 0


@inline
def _is_crossed(points: LinePoints, i: int, j: int, distance: float) -> bool:
    """Tell whether another edge crosses in a gap between two points."""
    own_gradient = min(points.gradient[i], points.gradient[j])
    crossing = distance * max(points.crossing_gradient[i], points.crossing_gradient[j])
    is_gap = distance > POINT_SPACING
    return is_gap and bool(crossing > MAX_CROSSING * own_gradient**CROSSING_EXPONENT)


@inline
def _row(vectors: Floats, i: int) -> complex:
    """Return one of (n, 2) vectors as x + iy."""
    return complex(vectors[i, 0], vectors[i, 1])


@inline
def _seen_along(vector: complex, direction: complex) -> complex:
    """Return a vector's part along a unit `direction`, plus i times its part across."""
    return vector * direction.conjugate()
