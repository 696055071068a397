"""Drawn micrographs of two phases, whose effective conductivities are known.

A specimen is an array that is True in the bright phase. It has `SAMPLES` entries along each side of
a pixel, so that its borders do not follow the pixels. Lengths are in pixels.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

SAMPLES = 4
HEIGHT = 240


def laminate() -> np.ndarray:
    """Draw a square of upright layers, which differ in thickness."""
    _, x = _sample_points(width=HEIGHT)
    borders = [21.3, 50.8, 95.5, 112.2, 170.0, 215.7]
    layer = np.searchsorted(borders, x)
    return layer % 2 == 1


def fibres(rng: np.random.Generator) -> np.ndarray:
    """Draw the cross-sections of round fibres that keep apart. The picture's sides cut some."""
    width = 300
    min_gap = 5
    candidates = rng.uniform(low=(0, 0, 9), high=(width, HEIGHT, 22), size=(600, 3))
    y, x = _sample_points(width)

    is_fibre = np.zeros(x.shape, bool)
    placed = []
    for centre_x, centre_y, radius in candidates:
        gaps = [np.hypot(centre_x - a, centre_y - b) - radius - r for a, b, r in placed]
        if all(gap > min_gap for gap in gaps):
            placed.append((centre_x, centre_y, radius))
            is_fibre |= np.hypot(x - centre_x, y - centre_y) < radius
    return is_fibre


def photograph(specimen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn a specimen into grey pixels, with blur, uneven illumination and noise."""
    rows, columns = np.array(specimen.shape) // SAMPLES
    bright_fraction = specimen.reshape(rows, SAMPLES, columns, SAMPLES).mean(axis=(1, 3))
    blurred = gaussian_filter(bright_fraction, 0.6)
    illumination = np.linspace(0, 30, columns)
    return rng.normal(70 + 90 * blurred + illumination, 10)


def _sample_points(width: int) -> np.ndarray:
    """Return the y and the x of each entry of a specimen."""
    return (np.indices((SAMPLES * HEIGHT, SAMPLES * width)) + 0.5) / SAMPLES
