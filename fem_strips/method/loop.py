"""The paper's Algorithms 1 and 2, which every method runs. Start at `Loop.run`.

Both solve u − α div(v∇u) = f, and then choose strips greedily among the candidates that a `Search`
reads off u. Algorithm 1 stops there. Algorithm 2 sets v = κ on each batch of strips, and solves
again before it chooses the next.

As in the paper, K is the set of cells that strips have cut, L is the set of those that may still
get a strip, and S is the rectangle that a strip takes out of L. In three dimensions the strips are
plates. J_ε is the energy ½ ∫ (u − f)² + α/2 ∫ v |∇u|², plus a price for each strip.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.geometry.strips import HISTORY, SCALED_STRIP_DTYPES, Footprint, headings, positions
from fem_strips.method.parameters import Parameters
from fem_strips.method.schedule import Schedule
from fem_strips.method.selection.cuts import REACH_SAFETY_FACTOR, beyond_margin, cells_cut_by
from fem_strips.method.selection.footprints import inside
from fem_strips.method.selection.greedy import priority, select
from fem_strips.method.strip_list import StripList
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes, quantiles


class Candidates(NamedTuple):
    """The strips on this rank that pass the threshold, and among which the loop may choose."""

    strips: Array
    score: Floats  # Positive, and without a unit. The highest goes first.
    midpoints: Floats  # Of the strips' cells, (n, d). They break ties between scores.


class Search(Protocol):
    """The part in which the methods differ: where they offer strips, given the current u.

    All ranks call its methods together. In both, `nearby` holds the strips that any rank has
    placed near this rank's cells.

    Attributes:
        parameters: The parameters of the run, with the threshold that the search has settled on.
        score_levels: How many levels the scores are rounded to, for each factor of 2.
    """

    parameters: Parameters
    score_levels: int

    def candidates(self, allowed: Bools, nearby: Array) -> Candidates:
        """Return this rank's candidates in the set L, whose cells `allowed` marks."""
        ...

    def edgels(self, own: Array, nearby: Array) -> Array:
        """Return this rank's edge elements at the end of a run, in which it placed `own`."""
        ...


@dataclass
class LoopState:
    """All that a run needs to go on from its last solve, and so all that a checkpoint stores.

    Attributes:
        strips: The strips placed so far. Only they differ between the ranks.
        history: A record for the first solve, and one for each batch that was kept.
        taken_back: How often a batch was taken back because it did not lower J_ε.
    """

    strips: StripList = field(default_factory=StripList.empty)
    history: Array = field(default_factory=lambda: np.empty(0, HISTORY))
    taken_back: int = 0

    @property
    def batches(self) -> int:
        """The number of batches that Algorithm 2 has kept so far."""
        return len(self.history) - 1


class Loop:
    """The unknowns of the algorithms, u, K and L, with the steps that change them.

    Construction is the initialisation of both algorithms, up to the first solve with v = 1.
    It is collective, and so is `run`.

    Args:
        smoother: The solver for u, with α set and v = 1.
        cells: This rank's cells.
        channels: The channels of f. Each holds its u, which every solve updates in place.
        margin: The distance from the outer boundary within which cells are left out of L.

    Attributes:
        K: For each of this rank's cells, whether a strip cuts it.
        L: For each of this rank's cells, whether it may still get a strip.
        nearby: The strips of all ranks that Algorithm 2 has placed near this rank's cells.
        cg_iterations: Those spent since the last record of the history. A search adds its own.
    """

    # They are not known before `run`, since a search may need the first u to settle the threshold.
    _parameters: Parameters

    def __init__(
        self, smoother: Smoother, cells: Cells, channels: list[Channel], margin: float
    ) -> None:
        self.smoother = smoother
        self.cells = cells
        self.channels = channels
        self._comm = cells.comm

        self.K = np.zeros(len(cells), bool)
        self.L = smoother.has_data.copy()  # Cells without data get no strips.
        if margin:
            self.L &= beyond_margin(cells, margin)
        self.nearby: Array = np.empty(0, SCALED_STRIP_DTYPES[cells.dimension])

        self._last_record_time = time.perf_counter()
        self.cg_iterations = smoother.solve(channels)

    def run(
        self,
        search: Search,
        schedule: Schedule,
        state: LoopState,
        report: Callable[[LoopState], None],
    ) -> None:
        """Place strips, by Algorithm 1 for the method of that name, and else by Algorithm 2.

        Args:
            search: The source of the candidates, and of the parameters.
            schedule: The batches of Algorithm 2.
            state: A new state, or one from a checkpoint. It receives the strips and the history.
            report: Called on every rank whenever the history has gained a record.
        """
        self._parameters = search.parameters
        if self._parameters.method == "algorithm1":
            self._algorithm1(search, state, report)
        else:
            self._algorithm2(search, schedule, state, report)

    def _algorithm1(
        self, search: Search, state: LoopState, report: Callable[[LoopState], None]
    ) -> None:
        """Choose all strips from the first u, and do not solve again."""
        state.strips = self._choose(search, fraction=1.0, iteration=0)
        state.history = state.history[:0]  # A checkpoint's record would otherwise come twice.
        nearby = self._fetch_nearby(state.strips)
        self._set_cut_cells(self._cells_under(nearby))
        self._record(state, self._energy(state.strips))
        report(state)

    def _algorithm2(
        self,
        search: Search,
        schedule: Schedule,
        state: LoopState,
        report: Callable[[LoopState], None],
    ) -> None:
        """Alternate between choosing a batch of strips in L and solving for u with them.

        It ends when the `schedule` has no further batch, or when a batch adds no strip.
        """
        is_new_run = len(state.history) == 0  # Otherwise the state comes from a checkpoint.
        if is_new_run:
            state.strips = StripList.empty(self.cells.dimension)
            self._record(state, self._energy(state.strips))
            report(state)
        elif state.strips.count(self._comm) > 0:
            self._resume(state.strips)

        max_batch_size = self._parameters.n_max
        while schedule.allows_batch(state.batches, state.taken_back):
            fraction = schedule.fraction(state.batches)
            batch = self._choose(search, fraction, iteration=state.batches)
            if max_batch_size is not None:
                batch = batch.first(self._comm, max_batch_size)
            energy = self._add_batch(batch, schedule, state)
            if energy is None:
                return
            self._record(state, energy)
            report(state)

    def _resume(self, strips: StripList) -> None:
        """Rebuild K, u and L from the strips of a checkpoint."""
        nearby = self._fetch_nearby(strips)
        self._cut_and_solve(nearby)
        self._exclude(nearby)

    def _choose(self, search: Search, fraction: float, iteration: int) -> StripList:
        """Choose a batch among the best `fraction` of the candidates, and mark it with `iteration`.

        The best candidate is taken, those in its set S are dropped, and so on.
        """
        strips, score, midpoints = search.candidates(self.L, self.nearby)
        with timed("selection"):
            keys = priority(score, midpoints, self.cells.typical_size, search.score_levels)
            if fraction < 1:
                # The first key stands for the score, and is least for the best.
                [cutoff] = quantiles(self._comm, keys[:, 0], fraction)
                best = np.flatnonzero(keys[:, 0] <= cutoff)
                strips = strips[best]
                keys = keys[best]
            is_taken = select(
                self._comm,
                positions(strips),
                headings(strips),
                keys,
                footprint=exclusion(self._parameters),
                scale=strips["scale"],
            )
            return StripList.of_batch(strips[is_taken], keys[is_taken], iteration)

    def _add_batch(self, batch: StripList, schedule: Schedule, state: LoopState) -> float | None:
        """Add a batch to K and to `state`, solve for u, and take the strips' sets S out of L.

        A strip saves less energy among neighbours than alone, so a batch may fail to lower J_ε. If
        the schedule `is_guarded`, it is then taken back, and its better half is tried instead.

        Returns:
            The new J_ε, or None if no strip was added. Then K, L and u are those without the batch.
        """
        count = batch.count(self._comm)
        if count == 0:
            return None
        K_without_batch = self.K
        while count > 0:
            nearby = self._fetch_nearby(batch)
            self._cut_and_solve(nearby)
            strips = state.strips + batch
            energy = self._energy(strips)
            if energy < state.history["energy"][-1] or not schedule.is_guarded:
                self._exclude(nearby)
                state.strips = strips
                return energy

            self.K = K_without_batch
            state.taken_back += 1
            may_retry = schedule.allows_batch(state.batches, state.taken_back)
            retry_count = count // 2 if may_retry else 0
            batch = batch.first(self._comm, retry_count)
            count = batch.count(self._comm)

        # The operator and u still belong to the last attempt.
        self._set_cut_cells(K_without_batch)
        self.smoother.solve(self.channels)
        return None

    @timed("selection")
    def _fetch_nearby(self, strips: StripList) -> Array:
        """Return this rank's strips, followed by those of other ranks that can reach its cells."""
        parameters = self._parameters
        half_width = (parameters.width or 0) / 2
        across = max(parameters.delta, half_width)
        strip_reach = REACH_SAFETY_FACTOR * math.hypot(parameters.epsilon, across)
        _, largest_scale = extremes(self._comm, strips.own["scale"])

        # The box is that of the midpoints. Corners and a search's ridge points lie beyond it.
        largest_size = float(self.cells.size.max(initial=0))
        cell_reach = 2 * max(self.cells.radius, largest_size)

        reach = strip_reach * largest_scale + cell_reach
        halo = Halo(self._comm, positions(strips.own), reach, self.cells.box)
        return halo.extend(strips.own)

    @timed("selection")
    def _cells_under(self, strips: Array) -> Bools:
        """Mark the cells that these strips, or balls, add to K."""
        parameters = self._parameters
        if parameters.method == "balls":
            return inside(self.cells.bins, strips, exclusion(parameters))
        is_cut = cells_cut_by(self.cells, strips, parameters.epsilon)
        if parameters.width is not None:
            wide_strip = Footprint(along=parameters.epsilon, across=parameters.width / 2)
            is_cut |= inside(self.cells.bins, strips, wide_strip)
        return is_cut

    @timed("selection")
    def _exclude(self, strips: Array) -> None:
        """Take the sets S of these strips, and K, out of L. Add the strips to `self.nearby`."""
        is_excluded = inside(self.cells.bins, strips, exclusion(self._parameters))
        is_excluded |= self.K
        self.L &= ~is_excluded
        self.nearby = np.concatenate([self.nearby, strips])

    def _set_cut_cells(self, K: Bools) -> None:
        """Replace K, and set v = κ on it and v = 1 elsewhere, as in the paper's equation (3)."""
        self.K = K
        v = np.where(K, self._parameters.kappa, 1.0)
        self.smoother.operator.set_diffusivity(v)

    def _cut_and_solve(self, strips: Array) -> None:
        """Add the cells under these strips to K, and solve for u."""
        self._set_cut_cells(self.K | self._cells_under(strips))
        self.cg_iterations += self.smoother.solve(self.channels)

    def _energy(self, strips: StripList) -> float:
        """Return J_ε: the energy of the current u and v, plus the price of these strips."""
        J = self.smoother.energy(self.channels)
        return J + self._parameters.price * strips.count(self._comm)

    def _record(self, state: LoopState, energy: float) -> None:
        """Append a record to the history, with the cost of all that happened since the last one."""
        count = state.strips.count(self._comm)
        now = time.perf_counter()
        seconds = self._comm.bcast(now - self._last_record_time)  # So that the ranks agree.
        record = np.array([(energy, count, self.cg_iterations, seconds)], HISTORY)
        state.history = np.append(state.history, record)
        self._last_record_time = now
        self.cg_iterations = 0


def exclusion(parameters: Parameters) -> Footprint:
    """Return the set S that a strip takes out of L: the paper's rectangle of 2ε by 2δ.

    For the method `balls`, it is the disc of radius ε.
    """
    is_disc = parameters.method == "balls"
    return Footprint(along=parameters.epsilon, across=parameters.delta, is_disc=is_disc)
