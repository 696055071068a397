"""The colour space of `refined`. It is linear, so it moves no edge and commutes with smoothing."""

import numpy as np

from fem_strips.runtime.arrays import Floats

CHROMA_WEIGHT = 1.5  # Tuned on BSDS500 `train`, as is the next.
GAMMA = 0.6
CHROMA_WEIGHT_OF_LINES = 0.5  # For the other features, whose fine scale shows the noise of colours.
TOE = 0.016  # Keeps the slope finite at black.


def to_opponent(chroma_weight: float) -> Floats:
    """From RGB to luma, red against green, and yellow against blue."""
    matrix = np.array([[0.299, 0.587, 0.114], [1.0, -1.0, 0.0], [0.5, 0.5, -1.0]])
    matrix[1:] *= chroma_weight
    return matrix


def channels_for(feature: str | None) -> Floats:
    return to_opponent(CHROMA_WEIGHT if feature in (None, "edges") else CHROMA_WEIGHT_OF_LINES)


TO_OPPONENT = to_opponent(CHROMA_WEIGHT)
FROM_OPPONENT = np.linalg.inv(TO_OPPONENT)


def as_perceived(opponent: Floats, span: float) -> Floats:
    """(3, n) opponent colours with their shadows opened up, for judging salience only."""
    rgb = ((FROM_OPPONENT / span) @ opponent).astype(np.float32).clip(0) + np.float32(TOE)
    toned: Floats = (span * TO_OPPONENT).astype(np.float32) @ np.exp(GAMMA * np.log(rgb))
    return toned
