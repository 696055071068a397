"""The colours in which pictures show phases and outlines."""

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints

# The red, green and blue of edges and outlines, from 0 to 255.
OUTLINE_COLOUR = (255, 40, 40)

# The colours of phases 1, 2 and so on, after which they repeat. None is near that of the outlines.
_PHASE_COLOURS = np.array(
    [
        (50, 120, 230),  # Blue.
        (240, 215, 60),  # Yellow.
        (40, 170, 90),  # Green.
        (150, 90, 220),  # Violet.
        (90, 220, 235),  # Cyan.
        (130, 125, 30),  # Olive.
        (30, 45, 130),  # Navy.
        (180, 240, 150),  # Pale green.
        (0, 110, 110),  # Teal.
        (205, 195, 255),  # Lavender.
    ]
)

# The fraction of a phase's colour, where it lies over the data.
_TINT_OPACITY = 0.45


def colours_of(phases: Ints) -> Floats:
    """Return the RGB of each phase, from 0 to 1 on a new last axis. Missing data, 0, are black."""
    palette = np.vstack([np.zeros(3), _PHASE_COLOURS / 255])
    rows = np.where(phases > 0, (phases - 1) % len(_PHASE_COLOURS) + 1, 0)
    return palette[rows]


def tinted(intensities: Floats, phases: Ints) -> Floats:
    """Lay the colours of phases over intensities from 0 to 1, which have one or three channels."""
    return (1 - _TINT_OPACITY) * intensities + _TINT_OPACITY * colours_of(phases)


def legend_of(phases: Ints) -> dict[str, Floats]:
    """Return the colour of each phase under its name, or nothing if the colours repeat."""
    count = phases.max(initial=0)
    if count > len(_PHASE_COLOURS):
        return {}
    numbers = np.arange(1, count + 1)
    return {f"phase {n}": colour for n, colour in zip(numbers, colours_of(numbers), strict=True)}


def intensities_of(values: Array, value_range: tuple[float, float]) -> Floats:
    """Map the values from black to white onto the range from 0 to 1. NaN becomes black."""
    black, white = value_range
    intensities: Floats = np.nan_to_num((values - black) / (white - black)).clip(0, 1)
    return intensities
