"""The opponent colour space of `refined`: luma, red against green, and yellow against blue.

The change from RGB is linear, so it moves no edge and commutes with smoothing. Only the cues of
`edges/cues.py` are measured after a nonlinear tone curve.
"""

import numpy as np

from fem_strips.runtime.arrays import Floats

# The weight of the two colour differences against luma. Fitted by benchmarks/tune.py.
CHROMA_WEIGHT_OF_EDGES = 1.5
# Straight and thin lines are sought at a finer scale, at which the noise of the colours shows.
# Fitted by benchmarks/tune.py.
CHROMA_WEIGHT_OF_LINES = 0.5

# The exponent of the tone curve. Fitted by benchmarks/tune.py.
GAMMA = 0.6
# As a fraction of white. It keeps the tone curve's slope finite at black.
BLACK_OFFSET = 0.016


def opponent_matrix(chroma_weight: float) -> Floats:
    """Return the 3 × 3 matrix that takes RGB to luma and two weighted colour differences."""
    luma = [0.299, 0.587, 0.114]
    red_against_green = [1.0, -1.0, 0.0]
    yellow_against_blue = [0.5, 0.5, -1.0]
    matrix = np.array([luma, red_against_green, yellow_against_blue])
    matrix[1:] *= chroma_weight
    return matrix


def colour_matrix_for(feature: str | None) -> Floats:
    """Return the 3 × 3 matrix that takes RGB to the channels in which `feature` is sought."""
    is_edges = feature in (None, "edges")
    return opponent_matrix(CHROMA_WEIGHT_OF_EDGES if is_edges else CHROMA_WEIGHT_OF_LINES)


_TO_OPPONENT = opponent_matrix(CHROMA_WEIGHT_OF_EDGES)
_FROM_OPPONENT = np.linalg.inv(_TO_OPPONENT)


def gamma_corrected(opponent: Floats, span: float) -> Floats:
    """Apply a tone curve to red, green and blue, so that edges in the shadows count for more.

    Args:
        opponent: (3, n) colours in the channels of the search for edges, in single precision.
        span: The luma of white. That of black is 0.

    Returns:
        The corrected colours, in the same channels, units and precision.
    """
    rgb = (_FROM_OPPONENT / span).astype(np.float32) @ opponent
    np.maximum(rgb, 0, out=rgb)
    rgb += BLACK_OFFSET
    corrected_rgb = np.exp(GAMMA * np.log(rgb))  # NumPy's power is slower than these two.
    corrected: Floats = (span * _TO_OPPONENT).astype(np.float32) @ corrected_rgb
    return corrected
