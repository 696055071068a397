"""The loop of the paper's Algorithms 1 and 2, which every method runs. Start at `Loop.run`.

K is the set of cells that strips have cut, and L the set of those that may still get a strip.
In three dimensions the strips are plates.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.geometry.strips import HISTORY, SCALED, Footprint, headings, positions
from fem_strips.method.options import Parameters
from fem_strips.method.schedule import Schedule
from fem_strips.method.selection.cuts import beyond_margin, cut_by
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import priority, select
from fem_strips.method.strip_list import StripList
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes, quantiles


class Candidates(NamedTuple):
    """This rank's strips that pass the threshold, with their scores and their cells' midpoints."""

    strips: Array
    score: Floats
    midpoints: Floats


class Search(Protocol):
    """How a method reads candidates off the current u.

    The `nearby` strips are all that have been placed near this rank's cells, by any rank.
    """

    parameters: Parameters
    score_levels: int

    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        """Those in the `allowed` cells, which are L."""
        ...

    def edgels(self, own: Array, nearby: Array) -> Array:
        """This rank's share of the edges that the final strips stand for."""
        ...


@dataclass
class LoopState:
    """All that a run needs to go on from its last solve. Only the strips differ between ranks."""

    strips: StripList = field(default_factory=StripList.empty)
    history: Array = field(default_factory=lambda: np.empty(0, HISTORY))
    taken_back: int = 0


class Loop:
    """Holds u, K and L. Construction does the first solve. Everything is collective."""

    def __init__(
        self, smoother: Smoother, cells: Cells, channels: list[Channel], margin: float
    ) -> None:
        self.smoother, self.cells, self.channels = smoother, cells, channels
        self.K, self.L = np.zeros(len(cells), bool), smoother.known.copy()
        if margin:
            self.L &= beyond_margin(cells, margin)
        self.nearby: Array = np.empty(0, SCALED[cells.dimension])
        self._comm, self._clock = cells.comm, time.perf_counter()
        self.cg_iterations = smoother.solve(channels)

    def run(
        self,
        search: Search,
        schedule: Schedule,
        state: LoopState,
        report: Callable[[LoopState], None],
    ) -> None:
        """Add strips to `state`, which may come from an earlier run. `report` sees each solve."""
        p = self._p = search.parameters

        def record(energy: float) -> None:
            row = self._record(energy, state.strips.count(self._comm))
            state.history = np.append(state.history, row)
            report(state)

        if p.method == "algorithm1":  # All strips come from the first u, which stays.
            state.strips, state.history = self._choose(search, 1.0, 0), state.history[:0]
            self._cut(self._cells_under(self._near(state.strips)))
            record(self._energy(state.strips))
            return

        if len(state.history) == 0:
            state.strips = StripList.empty(self.cells.dimension)
            record(self._energy(state.strips))
        elif state.strips.count(self._comm):  # From a checkpoint.
            self._solve_with(near := self._near(state.strips))
            self._exclude(near)

        # Algorithm 2: choose strips in L, set v = κ on them, solve, and take their area out of L.
        while share := schedule.share(len(state.history) - 1, state.taken_back):
            batch = self._choose(search, share, iteration=len(state.history) - 1)
            if p.n_max is not None:
                batch = batch.first(self._comm, p.n_max)
            energy = self._add(batch, schedule, state)
            if energy is None:
                return
            record(energy)

    def _add(self, batch: StripList, schedule: Schedule, state: LoopState) -> float | None:
        """Add the batch, halved as often as it raises J_ε. Returns J_ε, if any strips stay."""
        K = self.K
        while count := batch.count(self._comm):
            self.K = K
            self._solve_with(near := self._near(batch))
            energy = self._energy(strips := state.strips + batch)
            if energy < state.history["energy"][-1] or not schedule.is_guarded:
                self._exclude(near)
                state.strips = strips
                return energy
            state.taken_back += 1
            may_retry = schedule.share(len(state.history) - 1, state.taken_back) > 0
            batch = batch.first(self._comm, count // 2 if may_retry else 0)
        if self.K is not K:
            self._cut(K)
            self.smoother.solve(self.channels)
        return None

    def _choose(self, search: Search, share: float, iteration: int) -> StripList:
        """The strips that the greedy loop takes among the best `share` of the candidates."""
        strips, score, midpoints = search.candidates(self.L, self.nearby)
        with phase("selection"):
            keys = priority(score, midpoints, self.cells.typical_size, search.score_levels)
            if share < 1:
                best = np.flatnonzero(keys[:, 0] <= quantiles(self._comm, keys[:, 0], share)[0])
                strips, keys = strips[best], keys[best]
            centres, footprint = positions(strips), exclusion(self._p)
            taken = select(self._comm, centres, headings(strips), keys, footprint, strips["scale"])
            return StripList.of_batch(strips[taken], keys[taken], iteration)

    @phase("selection")
    def _near(self, strips: StripList) -> Array:
        """All ranks' strips that can touch this rank's cells, or a ridge point of theirs."""
        p, cells = self._p, self.cells
        slack = 2 * max(cells.radius, float(cells.size.max(initial=0)))
        reach = 1.01 * math.hypot(p.epsilon, max(p.delta, (p.width or 0) / 2))
        reach = reach * extremes(self._comm, strips.own["scale"])[1] + slack
        return Halo(self._comm, positions(strips.own), reach, cells.box).extend(strips.own)

    @phase("selection")
    def _cells_under(self, strips: Array) -> Bools:
        p, cells = self._p, self.cells
        if p.method == "balls":
            return inside(cells.bins, strips, exclusion(p))
        cut = cut_by(cells, strips, p.epsilon)
        if p.width is not None:
            cut |= inside(cells.bins, strips, Footprint(p.epsilon, p.width / 2))
        return cut

    @phase("selection")
    def _exclude(self, strips: Array) -> None:
        self.L &= ~(inside(self.cells.bins, strips, exclusion(self._p)) | self.K)
        self.nearby = np.concatenate([self.nearby, strips])

    def _cut(self, K: Bools) -> None:
        self.K = K
        self.smoother.operator.set_diffusivity(np.where(K, self._p.kappa, 1.0))

    def _solve_with(self, strips: Array) -> None:
        self._cut(self.K | self._cells_under(strips))
        self.cg_iterations += self.smoother.solve(self.channels)

    def _energy(self, strips: StripList) -> float:
        return self.smoother.energy(self.channels) + self._p.price * strips.count(self._comm)

    def _record(self, energy: float, count: int) -> Array:
        """A row of the history, with the cost of all that happened since the last one."""
        now = time.perf_counter()
        seconds = self._comm.bcast(now - self._clock)
        row = np.array([(energy, count, self.cg_iterations, seconds)], HISTORY)
        self._clock, self.cg_iterations = now, 0
        return row


def exclusion(p: Parameters) -> Footprint:
    """The set S that a strip, or a ball, takes out of L."""
    return Footprint(p.epsilon, p.delta, is_disc=p.method == "balls")
