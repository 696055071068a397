"""Grow long strips from the points of ridges, the steepest first. No point serves two strips."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near
from fem_strips.runtime.arrays.union_find import number_components, unite
from fem_strips.runtime.compiling.kernels import inline, kernel

# Tuned on a third of the York Urban images. Lengths are in the points' units.
ALIGNED = float(np.cos(np.radians(27)))
STEP = 1.5  # Along an unbroken ridge, points follow within this distance.
# A strip may run into debt to cross a gap: for each point that it has, and at most.
GAP_COST, CREDIT, MOST_DEBT = 0.8, 0.4, 7.0
WIDEST_GAP = 1.5 + MOST_DEBT / GAP_COST
TURN_COST = 4.0
FAINT = 0.5  # A point earns less if the logarithm of its gradient is this far below the strip's.
# A gap ends a strip if its length times the gradient of the edge that crosses there exceeds this,
# times a power of the strip's own gradient. That parts one window from the next.
CROSSED, CROSSED_POWER = 24.0, 0.3
FEWEST_POINTS = 4
NONE = -1


class Points(NamedTuple):
    """Gradients are counted in grey levels for each unit, as if the contrast were the full 255."""

    tangent: Floats
    rising: Floats  # (n, channels): the slopes along the normal.
    gradient: Floats
    crossing: Floats  # The slope along the tangent, a little behind and ahead.
    unit: Floats


@kernel
def components_in_line(bins: Bins, points: Points) -> Ints:
    """Each point's component. No strip may join two of them, so they can be shared out."""
    parent, found = (
        np.arange(len(points.unit), dtype=np.int32),
        np.empty(len(points.unit), np.int32),
    )
    centre, tangent = bins.points, points.tangent
    for i in range(len(parent)):
        for j in found[
            : near(bins, centre[i, 0], centre[i, 1], WIDEST_GAP * points.unit[i], found)
        ]:
            turn = tangent[i, 0] * tangent[j, 0] + tangent[i, 1] * tangent[j, 1]
            if j <= i or abs(turn) < ALIGNED or turn * _dot(points.rising, i, j) <= 0:
                continue
            unit = min(points.unit[i], points.unit[j])
            dx, dy = (centre[j, 0] - centre[i, 0]) / unit, (centre[j, 1] - centre[i, 1]) / unit
            distance = np.sqrt(dx * dx + dy * dy)
            aside = max(
                abs(dy * tangent[i, 0] - dx * tangent[i, 1]),
                abs(dy * tangent[j, 0] - dx * tangent[j, 1]),
            )
            is_in_line = distance <= WIDEST_GAP and aside <= 0.7 + 0.15 * distance
            if is_in_line and not _is_crossed(points, i, j, distance):
                unite(parent, i, j)
    return number_components(parent)


@kernel
def grow(bins: Bins, points: Points, part: Ints, order: Ints, tolerance: Floats) -> Ints:
    """For each point the seed of its strip, or NONE. Seeds take their turns in this `order`."""
    count = len(order)
    seed_of, members = np.full(count, NONE), np.empty(count, np.int64)
    found, sums, line = np.empty(count, np.int32), np.empty(6), np.empty(4)
    for seed in order:
        if seed_of[seed] != NONE:
            continue
        sums[:], line[2:], size = 0, points.tangent[seed], 1
        seed_of[seed] = members[0] = seed
        _add(bins, points, seed, seed, sums, line)
        tips, side, failures = [seed, seed], 0, 0
        while failures < 2:  # The ends take turns, and each may succeed again on a better line.
            side, tip, taken, balance = 1 - side, tips[1 - side], 0, 0.0
            credit = min(STEP + CREDIT * size, MOST_DEBT)
            while -credit <= balance <= 0:
                reach = (STEP + (credit + balance) / GAP_COST) * points.unit[tip]
                search = line, 2 * side - 1, tolerance[tip], reach
                j, step = _next(bins, points, part, seed_of, seed, tip, search, found)
                if j == NONE or _is_crossed(points, tip, j, step):
                    break
                balance += _earning(points, j, step, line, sums[5] / size)
                members[size + taken], tip, taken = j, j, taken + 1
            if balance <= 0:
                failures += 1
                continue
            for j in members[size : size + taken]:
                seed_of[j] = seed
                _add(bins, points, seed, j, sums, line)
            tips[side], size, failures = tip, size + taken, 0
        if size < FEWEST_POINTS:
            for j in members[:size]:
                seed_of[j] = NONE
    return seed_of


@kernel
def _next(
    bins: Bins,
    points: Points,
    part: Ints,
    seed_of: Ints,
    seed: int,
    tip: int,
    search: tuple[Floats, int, float, float],
    found: Ints,
) -> tuple[int, float]:
    """The first free point beyond the `tip` that fits the line, and how many units on it lies."""
    (line, sign, tolerance, reach), centre = search, bins.points
    x, y, cos, sin = line[0], line[1], line[2], line[3]
    start = (centre[tip, 0] - x) * cos + (centre[tip, 1] - y) * sin
    best, nearest = NONE, np.inf
    for window in (min(2 * points.unit[tip], reach), reach):  # The first nearly always serves.
        middle = start + sign * window / 2
        count = near(bins, x + middle * cos, y + middle * sin, window / 2 + tolerance, found)
        for j in found[:count]:
            dx, dy = centre[j, 0] - x, centre[j, 1] - y
            ahead = sign * (dx * cos + dy * sin - start)
            if seed_of[j] != NONE or part[j] != part[seed] or abs(dy * cos - dx * sin) > tolerance:
                continue
            turn = points.tangent[j, 0] * cos + points.tangent[j, 1] * sin
            fits = abs(turn) >= ALIGNED and turn * _dot(points.rising, seed, j) > 0
            if fits and 1e-3 * window < ahead <= min(window, nearest):
                best, nearest = j, ahead
        if best != NONE:
            break
    return best, nearest / points.unit[tip]


@inline
def _earning(points: Points, j: int, step: float, line: Floats, usual: float) -> float:
    """What the `step` to point j is worth to a strip whose log gradient is `usual`."""
    sine = points.tangent[j, 0] * line[3] - points.tangent[j, 1] * line[2]
    worth = 1 - TURN_COST * sine**2 - max(usual - np.log(points.gradient[j]) - FAINT, 0.0)
    earning: float = min(step, STEP) * worth - GAP_COST * max(step - STEP, 0.0)
    return earning


@inline
def _is_crossed(points: Points, i: int, j: int, gap: float) -> bool:
    own = min(points.gradient[i], points.gradient[j])
    crossing = gap * max(points.crossing[i], points.crossing[j])
    return gap > 2 and bool(crossing > CROSSED * own**CROSSED_POWER)


@inline
def _add(bins: Bins, points: Points, seed: int, j: int, sums: Floats, line: Floats) -> None:
    """Fit the `line` anew, by least squares. While it is short, the points' own tangents count."""
    x, y = bins.points[seed, 0], bins.points[seed, 1]
    z, weight = complex(bins.points[j, 0] - x, bins.points[j, 1] - y), points.gradient[j]
    square = z * z + (points.unit[j] * complex(points.tangent[j, 0], points.tangent[j, 1])) ** 2
    for k, term in enumerate((1.0, z.real, z.imag, square.real, square.imag)):
        sums[k] += weight * term
    sums[5] += np.log(weight)
    mean = complex(sums[1], sums[2]) / sums[0]
    direction = np.sqrt(complex(sums[3], sums[4]) / sums[0] - mean * mean)
    direction /= np.copysign(abs(direction), direction.real * line[2] + direction.imag * line[3])
    line[0], line[1], line[2], line[3] = (
        x + mean.real,
        y + mean.imag,
        direction.real,
        direction.imag,
    )


@inline
def _dot(rows: Floats, i: int, j: int) -> float:
    total = 0.0
    for k in range(rows.shape[1]):
        total += rows[i, k] * rows[j, k]
    return total
