"""Renders an outcome as pictures of the original's size, in the bands of rows that writers take.

Each public function yields this rank's bands. Iterating over them is collective.
"""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from fem_strips.io.pictures.colours import OUTLINE_COLOUR, tinted
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.runtime.arrays import Array, Floats, Ints

# The greatest value of a channel of 8 bits.
WHITE = 255

# The image in an overlay is dimmed to this fraction of its intensity, so that the edges stand out.
OVERLAY_BRIGHTNESS = 0.75


def edge_bands(outcome: GridOutcome) -> Iterator[Array]:
    """Yield the edges of an image, or the surfaces in a volume, in white on black."""
    return (np.uint8(WHITE) * edges for edges in outcome.edge_bands())


def strength_bands(outcome: GridOutcome) -> Iterator[Array]:
    """Yield the strength of the edge at each pixel of an image."""
    return (strength for _, strength in outcome.drawing.edges_and_strength())


def u_bands(outcome: GridOutcome) -> Iterator[Floats]:
    """Yield u in the input's units, without alpha. A single channel gets no axis of its own."""
    channels = outcome.source.layout.channels
    for rows in outcome.bands.rows:
        u = outcome.smooth(rows)
        yield u[:, :, 0] if channels == 1 else u[:, :, :channels]


def smooth_bands(outcome: GridOutcome) -> Iterator[Array]:
    """Yield u in 8 bits: as RGB if it has three channels, and otherwise as their mean in grey."""
    channels = outcome.source.layout.channels
    for u in u_bands(outcome):
        values = u if channels in (1, 3) else u.mean(axis=2)
        yield _to_8_bits(values, outcome.block.value_range)


def overlay_bands(outcome: GridOutcome) -> Iterator[Array]:
    """Yield the edges in red on the grey image. Unless a search ran, the regions are tinted."""
    tint_bands = repeat(None) if outcome.was_searched else _tint_bands(outcome)
    bands = zip(outcome.bands.rows, outcome.edge_bands(), tint_bands, strict=False)
    for rows, edges, tints in bands:
        picture = _dimmed_grey(outcome, rows).repeat(3, axis=2)
        if tints is not None:
            picture[:] = WHITE * tinted(picture / WHITE, tints)
        picture[edges] = OUTLINE_COLOUR
        yield picture


def _tint_bands(outcome: GridOutcome) -> Iterator[Ints]:
    """Yield the number that chooses each pixel's tint: its phase, or without phases its label."""
    phase_map = outcome.regions.table.phase_map
    if phase_map is None:
        return outcome.label_bands()
    return map(phase_map.at, outcome.label_bands())


def _dimmed_grey(outcome: GridOutcome, rows: slice) -> Array:
    """Read some rows of the image as the (rows, columns, 1) background of an overlay."""
    source = outcome.source
    values = source.colour(rows)
    if source.declared.no_data_value is not None:
        # A gap in only some channels is no missing pixel, so it must not come out black.
        brightest = np.fmax.reduce(values, axis=2, keepdims=True)
        values = np.where(np.isnan(values), brightest, values)
    grey = values.mean(axis=2, keepdims=True)
    return _to_8_bits(grey, outcome.block.value_range, OVERLAY_BRIGHTNESS)


def _to_8_bits(values: Floats, value_range: tuple[float, float], brightness: float = 1.0) -> Array:
    """Map the range of the values to that from 0 to `WHITE * brightness`. NaN becomes black."""
    low, high = value_range
    brightest = WHITE * brightness
    levels = (values - low) * (brightest / (high - low)) + 0.5
    # Unlike `clip`, `fmax` replaces NaN.
    return np.fmin(np.fmax(levels, 0), brightest).astype(np.uint8)
