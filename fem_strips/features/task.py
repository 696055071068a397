"""What the search for any feature starts from. Its threshold follows the data, unless given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_strips.method.loop import Loop
from fem_strips.method.options import Options
from fem_strips.method.parameters import Parameters
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import mean

# The default: a share of the mean gradient, and at least a share of the span of f over the length
# √α, which is more than the steps of a quantised ramp give.
OF_MEAN, OF_SPAN = 0.3, 0.003
OF_FALSE_STEP = 0.7  # Over √α. A step of 1 gives u a slope of half that.
MOST_SPAN = 5.0  # In contrasts, so that the steps of an image of few levels count, as labels do.
CLEAN = 0.02  # Noise below this share of the contrast is only the curvature of a smooth field.
WEAKEST = 0.4  # `strength` shows what has this share of the least salience, or more.


@dataclass(frozen=True)
class Data:
    """The field f, with what a search must know about it."""

    values: Callable[[], Floats]  # Makes its (channels, dofs) values, for the run to use up.
    span: float  # Of those values; it sets the scale of the default β.
    is_rgb: bool
    most_contrast: float = math.inf  # That of all but its extreme values.
    false_step: float = 0.0  # Steps up to this size are the marks of its compression.
    is_field: bool = False  # Of a simulation, and not of a picture.
    has_range: bool = False  # Whether the user gave the span of a field.
    true_places: Floats | None = None  # (d, nodes), if the nodes have been moved for the search.


class Task(NamedTuple):
    """The loop has made its first solve, and a feature's construction leaves that u as it is."""

    loop: Loop
    span: float
    is_opponent: bool  # Whether the channels are brightness and two of colour.
    at_nodes: Callable[[], Floats]  # Makes the channels of f.
    parameters: Parameters  # With the threshold, and its β.
    default: float  # The threshold that the data call for.
    is_absolute: bool  # Otherwise it holds for a typical cell.
    is_clean: bool  # Whether f is a field without noise.
    may_jump: bool  # Whether its space is discontinuous.
    has_range: bool
    true_places: Floats | None

    @classmethod
    def of(
        cls, loop: Loop, p: Parameters, given: Options, data: Data, at_nodes: Callable[[], Floats]
    ) -> "Task":
        """Collective."""
        cells, span, contrast = loop.cells, data.span, p.contrast or data.span
        usual = gradient_norm_on(loop.smoother.midpoints, [channel.u for channel in loop.channels])
        usual *= cells.scale_at(slice(None))
        usual = usual[loop.smoother.known]
        # No outliers. A scan's padding is one too, and as steep as no step within the contrast is.
        shortest = cells.typical_size if p.dimension == 2 else 2 * p.alpha**0.5
        np.minimum(usual, contrast / shortest, out=usual)
        extent = min(span, MOST_SPAN * contrast) / max(cells.typical_size, p.alpha**0.5)
        default = max(OF_MEAN * mean(cells.comm, usual), OF_SPAN * extent)
        default = max(default, OF_FALSE_STEP * data.false_step / p.alpha**0.5)
        if "beta" not in given and "threshold" not in given:
            p = p.with_threshold(default)
        is_clean = data.is_field and (p.noise or 0) < CLEAN * contrast
        may_jump = loop.smoother.data_space.ufl_element().discontinuous
        facts = "threshold" in given, is_clean, may_jump, data.has_range, data.true_places
        return cls(loop, span, data.is_rgb, at_nodes, p, default, *facts)

    @property
    def is_smooth(self) -> bool:
        return self.is_clean and not self.may_jump

    @property
    def least_salience(self) -> float:
        """A user who asks for weaker gradients wants less salient edges too."""
        return min(self.parameters.threshold / self.default, 1.0)

    def least_gradient(self, scale: Floats | float) -> Floats | float:
        """On cells of this scale."""
        return self.parameters.threshold / (1.0 if self.is_absolute else scale)
