"""The colour space of `refined`. It is linear, so it moves no edge and commutes with smoothing."""

import numpy as np

from fem_strips.runtime.arrays import Floats

CHROMA_WEIGHT = 1.5  # Tuned on BSDS500 `train`, as is the next.
GAMMA = 0.6
TOE = 0.016  # Keeps the slope finite at black.

# Luma, red against green, and yellow against blue.
TO_OPPONENT = np.array([[0.299, 0.587, 0.114], [1.0, -1.0, 0.0], [0.5, 0.5, -1.0]])
TO_OPPONENT[1:] *= CHROMA_WEIGHT
FROM_OPPONENT = np.linalg.inv(TO_OPPONENT)


def as_perceived(opponent: Floats, span: float) -> Floats:
    """(3, n) opponent colours with their shadows opened up, for judging salience only."""
    rgb = ((FROM_OPPONENT / span) @ opponent).astype(np.float32).clip(0) + np.float32(TOE)
    toned: Floats = (span * TO_OPPONENT) @ np.exp(np.float32(GAMMA) * np.log(rgb))
    return toned
