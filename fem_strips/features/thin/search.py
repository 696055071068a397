"""Thin lines, as the valleys of a field that is smoothed more and more."""

from functools import partial

import numpy as np

from fem_strips.features.task import WEAK_SALIENCE_FRACTION, Task
from fem_strips.features.thin.paths import Paths
from fem_strips.features.thin.scales import surveyed
from fem_strips.features.thin.strips import strips_over
from fem_strips.features.thin.widths import DEEP, are_in_gaps, measure_run_on, measure_widths
from fem_strips.fem.profiles import profiles
from fem_strips.geometry.lines import THIN_LINE_GAP
from fem_strips.geometry.strips import EDGEL, records
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.costs import timed

SMOOTHING = 3  # Rounds of averaging along a path.
WEDGE = 1.0  # A valley that widens faster than this is the corner of a region, and no line.


class ThinLines:
    """`FeaturePoints`. Construction and `edgels` are collective."""

    def __init__(self, task: Task) -> None:
        loop, p = task.loop, task.parameters
        smoother, cells, comm = loop.smoother, loop.cells, loop.cells.comm
        f, sampler, valleys = surveyed(task)

        with timed("paths"):
            self._paths = paths = Paths(comm, valleys)
            offered = paths.salience >= WEAK_SALIENCE_FRACTION * task.least_salience
            self._centre, self._width = valleys.centre.copy(), 2 * valleys.blur
            along = partial(profiles, cells, smoother.midpoints.corners, smoother.has_data, f[None])
            depth, measured = np.zeros(len(offered)), measure_widths(along, valleys.only(offered))
            self._width[offered], depth[offered], self._centre[offered] = measured
            is_wedge = paths.rates(paths.smoothed(self._width, 1), self._centre) > WEDGE
            paths.salience[paths.are_past_tips(depth, 3 * (p.noise or 0), is_wedge)] = 0
            if task.has_range:
                np.minimum(paths.salience, depth / (DEEP * task.span), out=paths.salience)
            self._is_offered = offered = offered & (paths.salience > 0)
            self._centre = paths.smoothed(self._centre, SMOOTHING)
            self._width = paths.smoothed(self._width, 2 * SMOOTHING)

            stops, run_on = paths.ends_among(offered), np.zeros((len(offered), 2))
            ends = stops.any(axis=1)
            run_on[ends] = measure_run_on(
                along, valleys.only(ends), self._centre[ends], depth[ends]
            )
            gap = (run_on * stops).max(axis=1) / (THIN_LINE_GAP * p.cell_size)
            self._scale = cells.scale_at(valleys.cell) + gap

            self.cell, self.salience = valleys.cell[offered], paths.salience[offered]
            lines = valleys._replace(centre=self._centre).only(offered)
            self.strips = strips_over(task, sampler, lines, self._width[offered])
        self._size, self._depth = valleys.size, depth
        self._along = along if task.is_clean else None

    def edgels(self, covered: Bools) -> Array:
        """The links of the paths, in parts of about a cell."""
        marks = self._is_offered.copy()
        marks[marks] = covered
        columns = self._centre, self._size, self._width, self._scale, self._depth
        ends = self._paths.at_links(np.column_stack([*columns, self._paths.salience, marks]))
        run, (size, width) = ends[1, :, :2] - ends[0, :, :2], ends[:, :, 2:4].mean(axis=0).T
        length, (salience, is_covered) = np.hypot(*run.T), ends[:, :, 6:].min(axis=0).T
        parts = np.ceil(length / (1.5 * size)).astype(int)
        link = np.arange(len(parts)).repeat(parts)
        share = (np.arange(len(link)) - (parts.cumsum() - parts)[link] + 0.5) / parts[link]
        centre, is_covered = ends[0, link, :2] + share[:, None] * run[link], is_covered[link] > 0
        if self._along:
            step = (size / length)[link, None] * run[link]
            is_covered &= ~are_in_gaps(self._along, centre, step, ends[:, link, 5].min(axis=0))
        return records(
            EDGEL,
            centre,
            angle=np.arctan2(run[link, 1], run[link, 0]) % np.pi,
            half_length=np.maximum(length[link] / parts[link] / 2, size[link] / 2) + size[link] / 7,
            strength=salience[link],
            scale=ends[:, link, 4].max(axis=0),
            width=width[link],
            covered=is_covered,
        )
