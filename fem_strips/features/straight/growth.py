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
from fem_strips.runtime.arrays.bins import Bins, near_rectangle, sort_into_bins
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import bare_kernel, exact_subroutine, inline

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
WIDEST_ASIDE = IN_LINE_DISTANCE + IN_LINE_SPREAD * WIDEST_GAP
NO_POINT = -1
NO_STRIP = -1


class _Pool(NamedTuple):
    """The points from which strips grow, with the arguments and the result of `grow`."""

    bins: Bins
    points: LinePoints
    component: Ints
    tolerance: Floats
    strip_of: Ints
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


def components_in_line(positions: Floats, points: LinePoints) -> Ints:
    """Number the connected components of the points that are in line with each other.

    No strip may join two components, so these can be shared out among the ranks.
    """
    parent = np.arange(len(positions), dtype=np.int32)
    _unite_in_line(sort_into_bins(positions), points, parent, nearby=np.empty_like(parent))
    return number_components(parent)


@bare_kernel
def _unite_in_line(bins: Bins, points: LinePoints, parent: Ints, nearby: Ints) -> None:
    """Unite each two points that are in line. The one with the lesser y looks for the other."""
    for i in range(len(parent)):
        here = _row(bins.points, i)
        tangent = _row(points.tangent, i)
        reach = points.unit[i] * _bounding_reach(tangent, WIDEST_GAP, WIDEST_ASIDE)
        half_height = 0.5j * reach.imag
        # The margin keeps a point of the same y, whatever the rounding.
        half_reach = reach.real + 1.001 * half_height
        for k in range(near_rectangle(bins, here + half_height, half_reach, nearby)):
            j = nearby[k]
            if parent[j] != parent[i] and _are_in_line(bins, points, i, j):
                unite(parent, i, j)


@exact_subroutine
def _are_in_line(bins: Bins, points: LinePoints, i: int, j: int) -> bool:
    """Tell whether two points may follow each other in a strip. Their order does not matter."""
    chord = _row(bins.points, j) - _row(bins.points, i)
    chord *= 1 / min(points.unit[i], points.unit[j])
    gap = _length(chord)
    aside_of_i = abs(_seen_along(chord, _row(points.tangent, i)).imag)
    aside_of_j = abs(_seen_along(chord, _row(points.tangent, j)).imag)
    if max(aside_of_i, aside_of_j) > IN_LINE_DISTANCE + IN_LINE_SPREAD * gap or gap > WIDEST_GAP:
        return False
    is_aligned = _is_aligned(points, j, i, _row(points.tangent, i))
    return is_aligned and not _is_crossed(points, i, j, gap)


def grow(
    positions: Floats, points: LinePoints, component: Ints, order: Ints, tolerance: Floats
) -> Ints:
    """Grow a strip from each point that is still free when its turn comes.

    Args:
        positions: The (n, 2) positions of the points.
        points: Their slopes.
        component: The number of each point's component, beyond which no strip grows.
        order: The points in the order of their turns.
        tolerance: How far from a strip's line the next point may lie, by the point at its end.

    Returns:
        For each point the number of its strip, counted from 0, or `NO_STRIP`.
    """
    strip_of = np.full(len(positions), NO_STRIP)
    nearby = np.empty(len(positions), np.int32)
    pool = _Pool(sort_into_bins(positions), points, component, tolerance, strip_of, nearby)
    _grow_from_seeds(pool, order, taken=np.empty_like(strip_of))
    return strip_of


@bare_kernel
def _grow_from_seeds(pool: _Pool, seeds: Ints, taken: Ints) -> None:
    """Fill in the pool's `strip_of`. `taken` is scratch space."""
    bins = pool.bins
    points = pool.points
    strip_of = pool.strip_of
    strip_count = 0
    for seed in seeds:
        if strip_of[seed] != NO_STRIP:
            continue
        strip = _GrowingStrip(seed, 0, 0j, _row(points.tangent, seed), 0.0, 0j, 0j, 0.0)
        strip = _with_point(bins, points, strip, seed)
        strip_of[seed] = strip_count

        # The ends take turns, since one that has failed may succeed on a better line.
        tip = other_tip = seed
        sign = 1
        failures = 0
        while failures < 2:
            taken_count = _extend(pool, strip, tip, sign, taken)
            for j in taken[:taken_count]:
                strip = _with_point(bins, points, strip, j)
                strip_of[j] = strip_count
                tip = j
            failures = 0 if taken_count else failures + 1
            tip, other_tip = other_tip, tip
            sign = -sign
        if strip.size == 1:
            strip_of[seed] = NO_STRIP
        else:
            strip_count += 1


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


@exact_subroutine
def _next_point(
    pool: _Pool, strip: _GrowingStrip, tip: int, sign: int, reach: float
) -> tuple[int, float]:
    """Find the first free point beyond the `tip` that fits the strip, and its distance in units."""
    bins, points, component, tolerances, strip_of, nearby = pool
    tolerance = tolerances[tip]
    start = _seen_along(_row(bins.points, tip) - strip.centre, strip.direction).real
    best = NO_POINT
    nearest = np.inf
    # The short window nearly always serves, and is quicker to search.
    for window in (min(2 * points.unit[tip], reach), reach):
        middle = strip.centre + (start + sign * window / 2) * strip.direction
        half_sides = _bounding_reach(strip.direction, window / 2, tolerance)
        for k in range(near_rectangle(bins, middle, half_sides, nearby)):
            j = nearby[k]
            if component[j] != component[strip.seed] or strip_of[j] != NO_STRIP:
                continue
            place = _seen_along(_row(bins.points, j) - strip.centre, strip.direction)
            if abs(place.imag) > tolerance:
                continue
            ahead = sign * (place.real - start)
            is_next = 1e-3 * window < ahead <= min(window, nearest)  # And not beside the tip.
            if is_next and _is_aligned(points, j, strip.seed, strip.direction):
                best = j
                nearest = ahead
        if best != NO_POINT:
            break
    return best, nearest / points.unit[tip]


@exact_subroutine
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

    mean = first_moment * (1 / weight)
    covariance = second_moment * (1 / weight) - mean * mean
    # The line must turn by half the angle of this. Adding a number's length halves its angle.
    double_turn = _seen_along(covariance, strip.direction * strip.direction)
    axis = strip.direction * (double_turn + _length(double_turn))
    return _GrowingStrip(
        seed=strip.seed,
        size=strip.size + 1,
        centre=origin + mean,
        direction=axis * (1 / _length(axis)),
        weight=weight,
        first_moment=first_moment,
        second_moment=second_moment,
        log_gradient_sum=strip.log_gradient_sum + np.log(gradient),
    )


@exact_subroutine
def _is_aligned(points: LinePoints, j: int, reference: int, direction: complex) -> bool:
    """Tell whether point j runs in the `direction` of a `reference` point, with its bright side."""
    cosine = _seen_along(_row(points.tangent, j), direction).real
    if abs(cosine) < MIN_ALIGNMENT:
        return False
    agreement = 0.0
    for channel in range(points.slopes.shape[1]):
        agreement += points.slopes[reference, channel] * points.slopes[j, channel]
    return cosine * agreement > 0


@exact_subroutine
def _is_crossed(points: LinePoints, i: int, j: int, distance: float) -> bool:
    """Tell whether another edge crosses in a gap between two points."""
    if distance <= POINT_SPACING:
        return False
    own_gradient = min(points.gradient[i], points.gradient[j])
    crossing = distance * max(points.crossing_gradient[i], points.crossing_gradient[j])
    return bool(crossing > MAX_CROSSING * own_gradient**CROSSING_EXPONENT)


@exact_subroutine
def _bounding_reach(direction: complex, along: float, across: float) -> complex:
    """Return how far in x and in y a rectangle reaches, given its `direction` and half-sides."""
    cos = abs(direction.real)
    sin = abs(direction.imag)
    return complex(cos * along + sin * across, sin * along + cos * across)


@exact_subroutine
def _row(vectors: Floats, i: int) -> complex:
    """Return one of (n, 2) vectors as x + iy."""
    return complex(vectors[i, 0], vectors[i, 1])


@exact_subroutine
def _length(vector: complex) -> float:
    """Return `abs(vector)`, without that function's slow guard against overflow."""
    return math.sqrt(vector.real * vector.real + vector.imag * vector.imag)


@exact_subroutine
def _seen_along(vector: complex, direction: complex) -> complex:
    """Return a vector's part along a unit `direction`, plus i times its part across."""
    return vector * direction.conjugate()
