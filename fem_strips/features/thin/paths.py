"""Link valley points into the paths that earn most, across gaps and across ranks.

A point earns by its clarity, while gaps and turns cost. Each end of a point learns from its
neighbours, round by round, what the best way onward is worth. Two ends that choose each other are
linked. So a faint stretch between two clear ones is kept, but a spur earns nothing from its stem.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.curves.links import FREE
from fem_strips.geometry.strips import tangents
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# Tuned on a third of CrackForest. Lengths are in cell sizes.
BREAK_EVEN, CLEAREST = 3.2, 20.0  # Clarities: where a point starts to earn, and earns no more.
STEP, LONGEST_GAP = 1.4, 5.0  # A gap may be longer by one blur.
GAP_COST, TURN_COST = 0.3, 0.2
HORIZON, ROUNDS = 35.0, 50  # What lies so far along a path counts 1/e as much.
# Paths run straight through crossings: on a clear line a right angle adds about so much to that
# distance, and no link turns more than this cosine says.
CORNER, SHARPEST_TURN = 10.0, 0.5
IN_THE_WAY = 0.4  # No link skips a point that earns, if it passes so close to it.
FOR_A_STEM = 0.3  # A path that leads to others gains this share of their worth, up to a limit.
PRICE = 7.0
# Smoothing draws a line out past its tip. An end is cut back while f is shallower there than this
# share of its depth within so many links.
AT_A_TIP, BEHIND_A_TIP = 0.72, 8


class _Links(NamedTuple):
    """Point i has end 2i behind it and end 2i + 1 ahead."""

    start: Ints  # An end of an own point.
    goal: Ints
    earning: Floats
    discount: Floats


class Paths:
    """Arrays hold a row for each own point. Construction and the methods are collective."""

    def __init__(self, comm: MPI.Comm, valleys: Valleys) -> None:
        count, size = len(valleys.cell), valleys.size
        reach = LONGEST_GAP * size + valleys.blur
        self._halo = halo = Halo(comm, valleys.centre, extremes(comm, reach)[1])
        # At a coarse scale, neighbouring points repeat each other's evidence.
        gain = np.log(np.minimum(valleys.clarity, CLEAREST) / BREAK_EVEN)
        gain *= np.sqrt(size / valleys.blur)
        arrays = map(halo.extend, (tangents(valleys.heading), size, reach, gain))
        links = _Links(*_links(count, sort_into_bins(halo.extend(valleys.centre)), *arrays))
        with_others, best = self._worth(links, count)

        self._chosen = chosen = _Links._make(values[best[best != FREE]] for values in links)
        numbers = 2 * sum(comm.allgather(count)[: comm.rank]) + np.arange(2 * count)
        numbers, choice = self._of_ends(numbers), np.full(2 * count, FREE)
        choice[chosen.start] = numbers[chosen.goal]
        is_mutual = self._of_ends(choice)[chosen.goal] == numbers[chosen.start]
        self._own = _Links._make(values[is_mutual] for values in chosen)
        alone, _ = self._worth(self._own, count)
        self.salience: Floats = np.minimum(alone + FOR_A_STEM * with_others, 3 * alone) / PRICE

        # Each link once, and those by which a path ends on another.
        is_drawn = ~is_mutual | (numbers[chosen.start] < numbers[chosen.goal])
        self._drawn = chosen.start[is_drawn] // 2, chosen.goal[is_drawn] // 2

    def smoothed(self, values: Floats, rounds: int) -> Floats:
        """Averaged along the paths. The last point of a path stays as it is."""
        neighbours, values = np.full((len(values), 2), FREE), values.copy()
        neighbours.flat[self._own.start] = self._own.goal // 2
        is_inner = (neighbours != FREE).all(axis=1)
        for _ in range(rounds):
            around = self._halo.extend(values)[neighbours[is_inner]].mean(axis=1)
            values[is_inner] = (values[is_inner] + around) / 2
        return values

    def rates(self, values: Floats, centre: Floats) -> Floats:
        """How fast the `values` change along the paths: the most over a point's two links."""
        both, rates = np.column_stack([values, centre]), np.zeros(len(values))
        steps = self._halo.extend(both)[self._own.goal // 2] - both[self._own.start // 2]
        lengths = np.hypot(steps[:, 1], steps[:, 2]) + 1e-300
        np.maximum.at(rates, self._own.start // 2, np.abs(steps[:, 0]) / lengths)
        return rates

    def are_past_tips(self, depth: Floats, noise: float, is_wedge: Bools) -> Bools:
        """For the `depth` of f itself at each point. A wedge at an end counts as past it."""
        chosen, own, depth = self._chosen, self._own, depth.repeat(2)
        deepest = depth.copy()
        for _ in range(BEHIND_A_TIP):
            deepest[chosen.start] = np.fmax(
                depth[chosen.start], self._of_ends(deepest)[chosen.goal ^ 1]
            )
        is_shallow = (depth + noise < AT_A_TIP * deepest).reshape(-1, 2)[:, ::-1].ravel()
        is_shallow |= is_wedge.repeat(2)
        is_past = np.zeros(len(depth), bool)  # By the end that points away from the line.
        for _ in range(BEHIND_A_TIP):
            leads_nowhere = np.ones(len(depth), bool)
            leads_nowhere[own.start] = self._of_ends(is_past)[own.goal ^ 1]
            is_past = is_shallow & leads_nowhere
        return is_past[::2] | is_past[1::2]

    def ends_among(self, kept: Bools) -> Bools:
        """(n, 2): whether a path of `kept` points stops behind each, and ahead."""
        goes_on = self._halo.extend(kept)[self._own.goal // 2]
        stops = kept.repeat(2)
        stops[self._own.start[goes_on]] = False
        return stops.reshape(-1, 2)

    def at_links(self, values: Array) -> Array:
        """(2, links, ...): the values at the two ends of this rank's links."""
        at_ends: Array = self._halo.extend(values)[np.array(self._drawn)]
        return at_ends

    def _worth(self, links: _Links, count: int) -> tuple[Floats, Ints]:
        """Of the best way through each point; and the link that each end takes."""
        worth: Floats = np.zeros(2 * count)
        best = np.full(2 * count, FREE)
        for _ in range(ROUNDS):
            worth = _looked_ahead(links, self._of_ends(worth), best)
        return worth[::2] + worth[1::2], best

    def _of_ends(self, values: Array) -> Array:
        return self._halo.extend(values.reshape(-1, 2)).ravel()


@kernel
def _links(
    owned: int, bins: Bins, tangent: Floats, size: Floats, reach: Floats, gain: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    points, found = bins.points, np.empty(len(size), np.int32)
    start, goal, earning, discount = [0][:0], [0][:0], [0.0][:0], [0.0][:0]
    for i in range(owned):
        around = found[: near(bins, points[i, 0], points[i, 1], reach[i], found)]
        for j in around:
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            ahead = (dx * tangent[i, 0] + dy * tangent[i, 1]) / distance
            beyond = (dx * tangent[j, 0] + dy * tangent[j, 1]) / distance
            alike = tangent[i, 0] * tangent[j, 0] + tangent[i, 1] * tangent[j, 1]
            is_smooth = min(abs(ahead), abs(beyond), abs(alike)) >= SHARPEST_TURN
            if not (0 < distance <= min(reach[i], reach[j]) and is_smooth):
                continue
            if not _skips(points, tangent, gain, around, i, j, IN_THE_WAY * size[i]):
                length = 2 * distance / (size[i] + size[j])
                cost = GAP_COST * max(length - STEP, 0)
                turn = 2 - ahead**2 - beyond**2
                cost += TURN_COST * (1 + length) * turn
                clear = max(gain[i], gain[j], 0.0)
                start.append(2 * i + (ahead > 0))
                goal.append(2 * j + (beyond < 0))
                earning.append((gain[i] + gain[j]) / 2 * min(length, STEP) - cost)
                discount.append(np.exp(-(length + CORNER * clear * turn) / HORIZON))
    return np.array(start), np.array(goal), np.array(earning), np.array(discount)


@inline
def _skips(
    points: Floats, tangent: Floats, gain: Floats, around: Ints, i: int, j: int, room: float
) -> bool:
    chord = complex(points[j, 0] - points[i, 0], points[j, 1] - points[i, 1])
    length = abs(chord)
    for k in around:
        place = complex(points[k, 0] - points[i, 0], points[k, 1] - points[i, 1]) * length / chord
        along = (tangent[k, 0] * chord.real + tangent[k, 1] * chord.imag) / length
        is_between = k != j and 0 < place.real < length and abs(place.imag) < room
        if is_between and gain[k] > 0 and abs(along) > 0.9:
            return True
    return False


@kernel
def _looked_ahead(links: _Links, worth: Floats, best: Ints) -> Floats:
    """One round. Fills in the `best` link of each own end, and returns its worth."""
    further = np.zeros(len(best))
    best[:] = FREE
    for k, start in enumerate(links.start):
        onward = links.earning[k] + links.discount[k] * worth[links.goal[k] ^ 1]
        if onward > further[start]:
            further[start], best[start] = onward, k
    return further
