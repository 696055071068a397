"""What the rule for each kind of picture starts from, and what it gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.sample import Sample, principal_axis
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints


class Picture(NamedTuple):
    canvas: Canvas
    sample: Sample
    f: Floats  # With a mean of 0, and a variance of 1 in all channels together.
    coarseness: float

    def shade(self, values: Floats, u: Floats | None = None) -> Floats:
        """The combination of their channels in which they, or u, vary most. Collective."""
        if len(values) == 1:
            return np.asarray(values[0])
        at = self.sample.take(values if u is None else u)
        axis = principal_axis(self.sample.without_trend(at, 0), self.sample.weights)
        shade: Floats = axis.astype(np.float32) @ values
        return shade


class Draft(NamedTuple):
    """A partition of the nodes, whose regions are connected."""

    labels: Ints
    u: Floats
    # For links between regions, the (links, 2) leads of their ends: how clearly each lies on its
    # own side. The border lies where the lead is 0. Collective. None if the data do not tell.
    leads: Callable[[Ints], Floats] | None
    phases: PhaseMap | None = None


def leads_on_ridges(canvas: Canvas, height: Floats, links: Ints) -> Floats:
    """For a border that runs along the crest of this height."""
    leads: Floats = canvas.slopes(height, links) * [1, -1]
    return leads
