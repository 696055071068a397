"""What has been learned from strokes, as plain arrays. It needs only NumPy, and saves no code.

The model is a logistic regression on Gaussian kernels round some of the strokes' nodes. `training`
fits it to the responses of the `filter_bank`.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# So many nodes are classified at once, which keeps their kernels in the processor's cache.
NODES_PER_CHUNK = 2048
# In a saved result, the names of a classifier's arrays begin with this.
ENTRY_PREFIX = "classifier_"


@dataclass(frozen=True, eq=False, repr=False)
class Classifier:
    """The phases of some strokes, in a form that can be passed as `scribbles` for other data.

    Attributes:
        phases: The strokes' numbers, rising.
        dimension: The dimension of the data, as an array without axes.
        value_means: The (channels, 1) means of the data that were drawn on.
        value_mixing: The (channels, channels) matrix that takes the centred values to their
            principal components. The variances of those add up to 1.
        response_means: The (filters, 1) means of the responses, over all of those data.
        response_scales: The (filters, 1) factors that turn centred responses into the arguments of
            the kernel exp(−|x − y|²).
        landmarks: The (landmarks, filters) centres of the kernels, in those units.
        weights: The (phases, landmarks) weights of the kernels in the logarithm of a probability.
        intercepts: The (phases, 1) constants in that logarithm.
        alpha: The α by which the probabilities are smoothed, in squared cells, without axes.
    """

    phases: Ints
    dimension: Ints
    value_means: Floats
    value_mixing: Floats
    response_means: Floats
    response_scales: Floats
    landmarks: Floats
    weights: Floats
    intercepts: Floats
    alpha: Floats

    def __repr__(self) -> str:
        return f"<Classifier for the phases {self.phases.tolist()}>"

    def require_data(self, dimension: int, channel_count: int) -> None:
        """Raise a ValueError unless such data are of the kind that was drawn on."""
        if dimension != self.dimension:
            raise ValueError(
                f"the classifier was learned in {self.dimension} dimensions, "
                f"and these data have {dimension}"
            )
        if channel_count != len(self.value_means):
            raise ValueError(
                f"the number of channels is {channel_count}, "
                f"and the classifier was learned on {len(self.value_means)}"
            )

    def probabilities(self, responses: Floats) -> Floats:
        """Turn (filters, nodes) responses into the (phases, nodes) probabilities."""
        node_count = responses.shape[1]
        landmark_squares = np.square(self.landmarks).sum(axis=1, keepdims=True)
        probabilities = np.empty((len(self.phases), node_count), np.float32)
        for chunk in chunks(node_count, NODES_PER_CHUNK):
            points = (responses[:, chunk] - self.response_means) * self.response_scales
            exponents = 2 * self.landmarks @ points
            exponents -= landmark_squares
            exponents -= np.square(points).sum(axis=0)
            logits = self.weights @ np.exp(exponents, out=exponents) + self.intercepts
            odds = np.exp(logits - logits.max(axis=0))
            probabilities[:, chunk] = odds / odds.sum(axis=0)
        return probabilities

    def as_entries(self) -> dict[str, Any]:
        """Return the arrays under the `entry_names`."""
        return {ENTRY_PREFIX + name: array for name, array in vars(self).items()}

    @classmethod
    def entry_names(cls) -> list[str]:
        """List the names that the arrays have in a saved result."""
        return [ENTRY_PREFIX + field.name for field in fields(cls)]

    @classmethod
    def of_entries(cls, entries: dict[str, Any]) -> "Classifier":
        """Put together again what `as_entries` has named."""
        return cls(*(entries[name] for name in cls.entry_names()))
