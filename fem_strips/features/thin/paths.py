"""The paths through the valley points that earn most, across gaps and across ranks.

This is value iteration. Each end of a point learns from its neighbours, round by round, what the
best path onward is worth, which is the discounted sum of its rewards. Two ends that choose each
other are linked. So a faint stretch between two clear ones is kept, but a spur earns little from
its stem.

Ends are numbered as in `Links`. So `end // 2` is an end's point, and `end ^ 1` is its other end.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.features.thin.links import Links, possible_links
from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.curves.links import FREE
from fem_strips.geometry.strips import TINY
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.collectives import rank_offsets

# An end looks so many links ahead. Each round costs an exchange between the ranks.
ROUNDS = 50
# The worth of a path that has the salience 1. Fitted by benchmarks/tune.py.
UNIT_WORTH = 7.0
# A path that leads to others gains this fraction of their worth. Fitted by benchmarks/tune.py.
STEM_WEIGHT = 0.3

# Smoothing draws a line out past its tip. An end is cut back while f has less than this fraction of
# the depth that it has further in. Fitted by benchmarks/tune.py.
TIP_DEPTH_FRACTION = 0.72
# That depth is sought within so many links. It is about as far as the coarsest scale blurs.
TIP_LINKS = 8


class Paths:
    """The links that the valley points have chosen. Making them is collective, as is each method.

    Arguments and results have a row for each of this rank's points.

    Attributes:
        salience: The worth of the path through each point, over `UNIT_WORTH`.
    """

    def __init__(self, comm: MPI.Comm, valleys: Valleys) -> None:
        self._count = len(valleys.cell)
        links, self._halo = possible_links(comm, valleys)
        worth_with_stems, best_link = self._iterate_values(links)
        chosen = links.only(best_link[best_link != FREE])

        # A link is mutual if its goal has chosen its start. Global numbers tell that across ranks.
        first_end = 2 * rank_offsets(comm, self._count)[comm.rank]
        global_end = self._with_halo(first_end + np.arange(2 * self._count))
        choice = np.full(2 * self._count, FREE)
        choice[chosen.start] = global_end[chosen.goal]
        is_mutual = self._with_halo(choice)[chosen.goal] == global_end[chosen.start]
        self._chosen = chosen
        self._mutual = chosen.only(is_mutual)
        # Each mutual link is drawn once. The others are where a branch joins its stem.
        is_ascending = global_end[chosen.start] < global_end[chosen.goal]
        self._drawn = chosen.only(~is_mutual | is_ascending)

        own_worth, _ = self._iterate_values(self._mutual)
        self.salience: Floats = (own_worth + STEM_WEIGHT * worth_with_stems) / UNIT_WORTH

    def smoothed(self, values: Floats, rounds: int) -> Floats:
        """Average the `values` along the paths. The last point of a path stays as it is."""
        neighbours = np.full((self._count, 2), FREE)
        neighbours.flat[self._mutual.start] = self._mutual.goal // 2
        is_inner = (neighbours != FREE).all(axis=1)
        values = values.copy()
        for _ in range(rounds):
            of_neighbours = self._halo.extend(values)[neighbours[is_inner]].mean(axis=1)
            values[is_inner] = (values[is_inner] + of_neighbours) / 2
        return values

    def slopes(self, values: Floats, positions: Floats) -> Floats:
        """Return how fast the `values` change along the paths, over each point's steeper link."""
        start = self._mutual.start // 2
        goal = self._mutual.goal // 2
        changes = np.abs(self._halo.extend(values)[goal] - values[start])
        chords = self._halo.extend(positions)[goal] - positions[start]
        slopes = np.zeros(self._count)
        np.maximum.at(slopes, start, changes / (np.hypot(*chords.T) + TINY))
        return slopes

    def are_past_tips(self, depth: Floats, noise: float, is_wedge: Bools) -> Bools:
        """Mark the points at the end of a path that lie beyond the tip of the line in f itself.

        Args:
            depth: The depth of f at each point.
            noise: How much of that depth noise could take away.
            is_wedge: Whether the point lies in the corner of a region. It then counts as shallow.
        """
        chosen = self._chosen
        depth = depth.repeat(2)
        deepest_onward = depth.copy()
        for _ in range(TIP_LINKS):
            beyond_goal = self._with_halo(deepest_onward)[chosen.goal ^ 1]
            deepest_onward[chosen.start] = np.fmax(depth[chosen.start], beyond_goal)

        # From here on, a point is judged at its end that faces away from the deep part.
        deepest_behind = deepest_onward[np.arange(len(depth)) ^ 1]
        is_shallow = (depth + noise < TIP_DEPTH_FRACTION * deepest_behind) | is_wedge.repeat(2)
        is_past = np.zeros(len(depth), bool)
        for _ in range(TIP_LINKS):
            leads_nowhere = np.ones(len(depth), bool)
            leads_nowhere[self._mutual.start] = self._with_halo(is_past)[self._mutual.goal ^ 1]
            is_past = is_shallow & leads_nowhere
        return is_past[::2] | is_past[1::2]

    def stops_among(self, is_kept: Bools) -> Bools:
        """Mark the (n, 2) ends, behind and ahead, at which a path of the kept points stops."""
        goes_on = self._halo.extend(is_kept)[self._mutual.goal // 2]
        stops = is_kept.repeat(2)
        stops[self._mutual.start[goes_on]] = False
        return stops.reshape(-1, 2)

    def at_links(self, values: Array) -> Array:
        """Return the (2, links, ...) `values` at both ends of the links that this rank draws."""
        points = np.array([self._drawn.start, self._drawn.goal]) // 2
        at_ends: Array = self._halo.extend(values)[points]
        return at_ends

    def _iterate_values(self, links: Links) -> tuple[Floats, Ints]:
        """Return the worth of the best path through each point, and each end's best link."""
        worth: Floats = np.zeros(2 * self._count)
        best_link = np.full(2 * self._count, FREE)
        for _ in range(ROUNDS):
            worth = _look_ahead(links, self._with_halo(worth), best_link)
        return worth[::2] + worth[1::2], best_link

    def _with_halo(self, values_at_ends: Array) -> Array:
        """Extend a value for each own end by those of the ends in the halo."""
        return self._halo.extend(values_at_ends.reshape(-1, 2)).ravel()


@kernel
def _look_ahead(links: Links, worth: Floats, best_link: Ints) -> Floats:
    """Do one round: fill in the best link of each own end, and return that end's new worth."""
    new_worth = np.zeros(len(best_link))
    best_link[:] = FREE
    for link, start in enumerate(links.start):
        onward = links.reward[link] + links.discount[link] * worth[links.goal[link] ^ 1]
        if onward > new_worth[start]:
            new_worth[start] = onward
            best_link[start] = link
    return new_worth
