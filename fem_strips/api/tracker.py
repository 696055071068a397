"""Follow the regions of a field, or of a series of images or scans, through time."""

import math
from numbers import Real

import numpy as np

from fem_strips.api.base_result import BaseResult
from fem_strips.regions.tracking.snapshot import Snapshot
from fem_strips.regions.tracking.tracks import EVENT, TrackedStep, TrackEvent
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.communicator import world_ranks_of
from fem_strips.runtime.mpi.failures import failing_together, require_agreement


class Tracker:
    """Gives regions numbers that last through time, and records what happens to them.

    Pass each step's result to `update`. A field's mesh may change between the steps. Images or
    scans must keep their shape.

    Example:
        >>> rows, columns = np.indices((40, 60))
        >>> tracker = fem_strips.Tracker()
        >>> for t in 0, 1, 2:
        ...     disc = np.hypot(rows - 20, columns - 15 - 4 * t) < 8
        ...     regions = tracker.update(fem_strips.detect(disc), t=t)
        >>> print(regions["track"][1], regions["velocity"][1, 0].round(1), len(tracker.events))
        2 4.0 0
    """

    def __init__(self) -> None:
        self._last: TrackedStep | None = None
        self._ranks: list[int] = []  # Those that had the last step, whose mesh may be gone.
        self._events: list[TrackEvent] = []

    @property
    def events(self) -> Array:
        """A record for each event so far, of `t`, `kind`, and the tracks `before` and `after`.

        The kind is "birth", "death", "merge" or "split", and the tracks are tuples. The time is
        that of the first step which shows it. The regions of the very first step are not births.
        """
        return np.array(self._events, EVENT)

    def update(self, found: BaseResult, t: float | None = None) -> Array:
        """Take the regions of the next step. For a field, this is collective over its mesh.

        When regions merge, the largest passes its number on. When one splits, its largest part
        keeps the number. No number is given twice.

        Args:
            found: The result for a field, an image or a scan.
            t: Its time, which must be later than the last. By default the first is 0, and each
                further one is 1 later.

        Returns:
            Its `region_properties`, with two more columns. `track` is the lasting number.
            `velocity` is that of the centroid since the last step, and NaN for a region that has
            just appeared. Regions that have just merged or split have that of their joint centroid.

        Raises:
            ValueError: If `t` is not later, or if the result is of another kind or shape than the
                last, or lies on other ranks. The tracker then stays as it was.
        """
        if not isinstance(found, BaseResult):
            raise ValueError(f"found must be the result of a detector, not {type(found).__name__}")
        snapshot = found._snapshot()
        last = self._last
        if t is None:
            t = 0 if last is None else last.t + 1
        with failing_together(snapshot.comm):
            self._require_next_step(snapshot, t)
        if snapshot.comm.size > 1:
            last_t = None if last is None else last.t
            require_agreement(snapshot.comm, "this time and the last", (t, last_t))

        if last is None:
            step = TrackedStep.first(snapshot, float(t))
        else:
            step = last.followed_by(snapshot, float(t))
        self._last = step
        self._ranks = world_ranks_of(snapshot.comm)
        self._events += step.events
        return step.rows()

    def _require_next_step(self, snapshot: Snapshot, t: float) -> None:
        """Raise a ValueError unless these regions, at this time, can follow the last ones."""
        if not (isinstance(t, Real) and math.isfinite(t)):
            raise ValueError(f"t must be a finite number, not {t!r}")
        if self._last is None:
            return
        if t <= self._last.t:
            raise ValueError(f"t must be later than the last, {self._last.t:g}, but is {t:g}")
        last = self._last.snapshot
        if snapshot.kind != last.kind:
            raise ValueError(f"this Tracker follows {last.kind}, and not {snapshot.kind}")
        if world_ranks_of(snapshot.comm) != self._ranks:
            raise ValueError("this step's mesh lies on another communicator than the last step's")
