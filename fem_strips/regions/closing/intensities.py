"""What the smoothed image says about a border, beside the curves."""

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.runtime.arrays import Floats

# A step has the strength 1 at this share of the range of u, plus so many usual steps.
STEP_OF_RANGE, USUAL_STEPS = 0.04, 3.0
USUAL_LAG = 16  # In pixels.


class Shades:
    def __init__(self, u: Source) -> None:
        self._u, low, high, steps = u, np.inf, -np.inf, [np.empty(0)]
        for _, band in u.bands():
            apart = band[::4, USUAL_LAG::4] - band[::4, :-USUAL_LAG:4]
            steps.append(np.abs(apart).max(axis=2).ravel())
            low = np.fmin.reduce(band, None, initial=low)
            high = np.fmax.reduce(band, None, initial=high)
        self._span = high - low if high > low else 1.0
        known = (differences := np.concatenate(steps))[np.isfinite(differences)]
        usual = float(np.quantile(known, 0.3)) / self._span if len(known) else 0.0
        self._unit_step = STEP_OF_RANGE + USUAL_STEPS * usual

    def at(self, places: Floats) -> Floats:
        """The channels of the pixels nearest these (..., 2) places, over the range of u."""
        layout = self._u.layout
        nearest = np.rint(places).astype(int).clip(0, np.array(layout.size[::-1]) - 1)
        column, row = nearest[..., 0], nearest[..., 1]
        values = np.empty((*row.shape, layout.channels))
        for rows, band in self._u.bands():
            here = (row >= rows.start) & (row < rows.stop)
            values[here] = band[row[here] - rows.start, column[here]]
        return values / self._span

    def steps(self, places: Floats) -> Floats:
        """The strength of the step between each of the (n, 2, 2) pairs of places."""
        values = self.at(places)
        steps: Floats = np.nan_to_num(np.abs(values[:, 0] - values[:, 1]).max(axis=1))
        return steps / self._unit_step
