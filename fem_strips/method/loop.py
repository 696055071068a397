"""The loop of the paper's Algorithms 1 and 2, which every method runs. Start at `Loop.run`.

K is the set of cells that strips have cut, and L the set of those that may still get a strip.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.geometry.strips import HISTORY, STRIP, Footprint, positions
from fem_strips.method.options import Parameters
from fem_strips.method.schedule import Schedule
from fem_strips.method.selection.cuts import beyond_margin, cut_by
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import best_first, priority, select
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import quantiles


class Candidates(NamedTuple):
    """This rank's strips that pass the threshold, with their scores and their cells' midpoints."""

    strips: Array
    score: Floats
    midpoints: Floats


class Search(Protocol):
    """How a method reads candidates off the current u."""

    parameters: Parameters
    score_levels: int

    def candidates(self, allowed: Bools, placed: Array) -> Candidates:
        """Those in the `allowed` cells, which are L after the `placed` strips."""
        ...

    def edge_pieces(self, strips: Array) -> Array:
        """This rank's share of the edges that the final `strips` stand for."""
        ...


@dataclass
class LoopState:
    """All that a run needs to go on from its last solve. It is the same on every rank."""

    strips: Array = field(default_factory=lambda: np.empty(0, STRIP))
    history: Array = field(default_factory=lambda: np.empty(0, HISTORY))
    taken_back: int = 0


class Loop:
    """Holds u, K and L. Construction does the first solve. Everything is collective."""

    def __init__(self, smoother: Smoother, cells: Cells, channels: list[Channel]) -> None:
        self.smoother, self.cells, self.channels = smoother, cells, channels
        self.K = np.zeros(len(cells.size), bool)
        self._clock = time.perf_counter()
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
        self.L = beyond_margin(self.cells, p.delta) & self.smoother.known

        def record(energy: float) -> None:
            state.history = np.append(state.history, self._record(energy, len(state.strips)))
            report(state)

        if p.method == "algorithm1":  # All strips come from the first u, which stays.
            state.strips = self._choose(search, state.strips[:0], 1.0, None)
            state.history = state.history[:0]
            self._cut(self._cells_under(state.strips))
            record(self._energy(len(state.strips)))
            return

        if len(state.history) == 0:
            record(self._energy(0))
        elif len(state.strips):  # From a checkpoint.
            self._solve_with(state.strips)
            self._exclude(state.strips)

        # Algorithm 2: choose strips in L, set v = κ on them, solve, and take their area out of L.
        while share := schedule.share(len(state.history) - 1, state.taken_back):
            batch = self._choose(search, state.strips, share, p.n_max)
            batch["iteration"] = len(state.history) - 1
            batch, energy = self._add(batch, schedule, state)
            if len(batch) == 0:
                return
            self._exclude(batch)
            state.strips = np.concatenate([state.strips, batch])
            record(energy)

    def _add(self, batch: Array, schedule: Schedule, state: LoopState) -> tuple[Array, float]:
        """Solve with the batch, halved as often as it raises J_ε. Returns what stays, and J_ε."""
        before = state.history["energy"][-1]
        while len(batch):
            undo = self.K, [channel.u.copy() for channel in self.channels]
            self._solve_with(batch)
            energy = self._energy(len(state.strips) + len(batch))
            if energy < before or not schedule.is_guarded:
                return batch, energy
            self._take_back(*undo)
            state.taken_back += 1
            may_retry = schedule.share(len(state.history) - 1, state.taken_back) > 0
            batch = batch[: len(batch) // 2 if may_retry else 0]
        return batch, before

    def _choose(self, search: Search, placed: Array, share: float, n_max: int | None) -> Array:
        """The greedy loop's first `n_max` strips among the best `share` of the candidates."""
        strips, score, midpoints = search.candidates(self.L, placed)
        with phase("selection"):
            comm = self.cells.comm
            keys = priority(score, midpoints, self.cells.typical_size, search.score_levels)
            if share < 1:
                best = keys[:, 0] <= quantiles(comm, keys[:, 0], share)[0]
                strips, keys = strips[best], keys[best]
            accepted = select(comm, positions(strips), strips["angle"], keys, exclusion(self._p))
            strips, keys = strips[accepted], keys[accepted]
            own = best_first(keys)[:n_max]
            return join(comm, strips[own])[best_first(join(comm, keys[own]))[:n_max]]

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

    def _cut(self, K: Bools) -> None:
        self.K = K
        self.smoother.set_diffusivity(np.where(K, self._p.kappa, 1.0))

    def _solve_with(self, strips: Array) -> None:
        self._cut(self.K | self._cells_under(strips))
        self.cg_iterations += self.smoother.solve(self.channels)

    def _take_back(self, K: Bools, solutions: list[Floats]) -> None:
        self._cut(K)
        for channel, u in zip(self.channels, solutions, strict=True):
            channel.u = u

    def _energy(self, count: int) -> float:
        return self.smoother.energy(self.channels) + self._p.price * count

    def _record(self, energy: float, count: int) -> Array:
        """A row of the history, with the cost of all that happened since the last one."""
        now = time.perf_counter()
        seconds = self.cells.comm.bcast(now - self._clock)
        row = np.array([(energy, count, self.cg_iterations, seconds)], HISTORY)
        self._clock, self.cg_iterations = now, 0
        return row


def exclusion(p: Parameters) -> Footprint:
    """The set S that a strip, or a ball, takes out of L."""
    return Footprint(p.epsilon, p.delta, is_disc=p.method == "balls")
