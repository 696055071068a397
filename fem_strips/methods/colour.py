"""The colour space of `refined`. It is linear, so it moves no edge and commutes with smoothing."""

import numpy as np

CHROMA_WEIGHT = 1.5  # Tuned.

# Luma, red against green, and yellow against blue.
TO_OPPONENT = np.array([[0.299, 0.587, 0.114], [1.0, -1.0, 0.0], [0.5, 0.5, -1.0]])
TO_OPPONENT[1:] *= CHROMA_WEIGHT
FROM_OPPONENT = np.linalg.inv(TO_OPPONENT)
