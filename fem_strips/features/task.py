"""What the searches of `refined` start from, and the default of their threshold on |∇u|.

The pipeline describes f as `SearchData`, calibrates α, and has the loop make its first solve.
`Task.of` then reads the threshold off that u, unless the user has given one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.fem.profiles import profiles
from fem_strips.method.loop import Loop
from fem_strips.method.options import Options
from fem_strips.method.parameters import Parameters
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.statistics import mean

# The default threshold is the greatest of three slopes. The first is this fraction of mean |∇u|.
FRACTION_OF_MEAN_GRADIENT = 0.3
# The second is this fraction of the span of f, over √α. A quantised ramp's steps stay below it.
FRACTION_OF_SPAN = 0.003
# The third is this fraction of a step that compression leaves, over √α. The step's own has 0.5.
FRACTION_OF_ARTEFACT_STEP = 0.7
# The span counts for at most so many contrasts, so that an image of few grey levels has edges.
MAX_SPAN_IN_CONTRASTS = 5.0

# What is measured as noise below this fraction of the contrast is a smooth field's curvature.
MAX_CLEAN_NOISE = 0.02
# Points with at least this fraction of the least salience are reported as weak edges in `strength`.
WEAK_SALIENCE_FRACTION = 0.4

# Samples a field along lines. It takes the `lines` and the `reach` of `fem.profiles.profiles`.
type Profiles = Callable[[Floats, int], Floats]


class WeightedData(NamedTuple):
    """The f and the w of the equation w (u − f) − α div(v ∇u) = 0."""

    values: Callable[[], Floats]  # Makes a new array of f, shaped (channels, dofs).
    weight: Floats  # The w on each owned cell.


@dataclass(frozen=True)
class SearchData:
    """The field f, with what a search must know about its origin.

    Attributes:
        values: Makes a new array of f, shaped (channels, dofs), which the caller may overwrite.
        span: The range of a field's values, or from black to white. It scales the default β.
        is_rgb: Whether the channels are red, green and blue.
        max_contrast: The range of f without its extreme values, which bounds the contrast.
        artefact_step: The height of the steps that lossy compression has left in f.
        is_blank: Marks the dofs in the blank areas of a noisy grid, if it has any.
        is_simulated: Whether f comes from a simulation, and not from a picture.
        has_range: Whether the user gave the span of such a field.
        true_coordinates: If the search runs on a copy of the mesh whose cells were made even, the
            coordinates that its nodes have on the user's mesh, shaped (dimension, nodes).
        weighted: If the user has given a weight, the data of the equation. The `values` are then
            those that `filling.py` has blended, and count alike.
    """

    values: Callable[[], Floats]
    span: float
    is_rgb: bool
    max_contrast: float = math.inf
    artefact_step: float = 0.0
    is_blank: Bools | None = None
    is_simulated: bool = False
    has_range: bool = False
    true_coordinates: Floats | None = None
    weighted: WeightedData | None = None


class Task(NamedTuple):
    """The input of the search for a feature.

    Attributes:
        loop: The loop, after its first solve. A search must leave that u as it is.
        span: The range of a field's values, or in an image that from black to white.
        is_colour: Whether the channels are luma and the two colour differences of `colour.py`.
        nodal_values: Makes a new array of f at the nodes of u, shaped (channels, nodes). The call
            is collective.
        parameters: The parameters of the run, with the final threshold and β.
        default_threshold: The threshold that the data call for, whether or not it is used.
        is_threshold_given: Whether the user gave the threshold.
        is_clean: Whether f is a simulated field without noise.
        is_discontinuous: Whether the space of f lets it jump between cells.
        has_range: Whether the user gave the span of a simulated field.
        true_coordinates: If the mesh's cells were made even for the search, the coordinates that
            its nodes have on the user's mesh, shaped (dimension, nodes).
    """

    loop: Loop
    span: float
    is_colour: bool
    nodal_values: Callable[[], Floats]
    parameters: Parameters
    default_threshold: float
    is_threshold_given: bool
    is_clean: bool
    is_discontinuous: bool
    has_range: bool
    true_coordinates: Floats | None

    @classmethod
    def of(
        cls,
        loop: Loop,
        parameters: Parameters,
        given: Options,
        data: SearchData,
        nodal_values: Callable[[], Floats],
    ) -> "Task":
        """Collect what a search needs, and settle the threshold on |∇u|. Collective.

        Args:
            loop: The loop, after its first solve. The default threshold is read off its u.
            parameters: The parameters so far.
            given: The user's options. A `threshold` or a `beta` among them overrides the default.
            data: The field f.
            nodal_values: Makes a new array of f at the nodes of u.
        """
        contrast = parameters.contrast or data.span
        default_threshold = _default_threshold(loop, parameters, data, contrast)
        if "beta" not in given and "threshold" not in given:
            parameters = parameters.with_threshold(default_threshold)
        noise = parameters.noise or 0
        return cls(
            loop=loop,
            span=data.span,
            is_colour=data.is_rgb,
            nodal_values=nodal_values,
            parameters=parameters,
            default_threshold=default_threshold,
            is_threshold_given="threshold" in given,
            is_clean=data.is_simulated and noise < MAX_CLEAN_NOISE * contrast,
            is_discontinuous=loop.smoother.has_discontinuous_data,
            has_range=data.has_range,
            true_coordinates=data.true_coordinates,
        )

    @property
    def is_smooth(self) -> bool:
        """Whether f is a continuous, simulated field without noise."""
        return self.is_clean and not self.is_discontinuous

    @property
    def least_salience(self) -> float:
        """The salience that a ridge point needs to get a strip: how much it must stand out.

        It is 1, or less if the user has lowered the threshold and so asks for weaker edges.
        """
        return min(self.parameters.threshold / self.default_threshold, 1.0)

    def least_gradient(self, scale: Floats | float) -> Floats | float:
        """Return the |∇u| that a strip needs on cells of this `scale`.

        A threshold that the user gave holds everywhere. Any other holds for a typical cell.
        """
        if self.is_threshold_given:
            return self.parameters.threshold
        return self.parameters.threshold / scale

    def profiles_of(self, fields: Floats) -> Profiles:
        """Return a collective function that samples the (channels, nodes) `fields` along lines."""
        smoother = self.loop.smoother
        dofs = smoother.midpoints.corners
        return partial(profiles, self.loop.cells, dofs, smoother.has_data, fields)


def _default_threshold(
    loop: Loop, parameters: Parameters, data: SearchData, contrast: float
) -> float:
    """Return the least |∇u| of an edge on a typical cell, from the loop's first u. Collective."""
    cells = loop.cells
    smoothing_length = parameters.alpha**0.5

    gradient = gradient_norm_on(loop.smoother.midpoints, [channel.u for channel in loop.channels])
    gradient *= cells.scale_at(slice(None))
    gradient = gradient[loop.smoother.has_data]
    # Outliers, such as the padding round a scan, count no more than a step of the full contrast.
    shortest_rise = cells.typical_size if parameters.dimension == 2 else 2 * smoothing_length
    np.minimum(gradient, contrast / shortest_rise, out=gradient)
    mean_gradient = mean(cells.comm, gradient)

    span = min(data.span, MAX_SPAN_IN_CONTRASTS * contrast)
    slope_of_span = span / max(cells.typical_size, smoothing_length)
    threshold: float = max(
        FRACTION_OF_MEAN_GRADIENT * mean_gradient,
        FRACTION_OF_SPAN * slope_of_span,
        FRACTION_OF_ARTEFACT_STEP * data.artefact_step / smoothing_length,
    )
    return threshold
