"""The field f, with what the method must know about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fem_strips.runtime.arrays import Floats


@dataclass(frozen=True)
class Data:
    values: Callable[[], Floats]  # Makes its (channels, dofs) values, for the run to use up.
    span: float  # Of those values; it sets the scale of the default β.
    is_rgb: bool
    most_contrast: float = math.inf  # That of all but its extreme values.
    false_step: float = 0.0  # Steps up to this size are the marks of its compression.
    are_labels: bool = False
