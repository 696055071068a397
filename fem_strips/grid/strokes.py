"""The phases that a user has drawn on an image or a volume, from their `Source` to a rank's block.

An array, or a volume's file, holds the phases' numbers. A picture may have been painted, so
`stroke_colours` finds its strokes. If they are greys, or a palette's entries on black, they keep
their numbers. Otherwise they are numbered by their colours.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.stroke_colours import StrokeColours, find_stroke_colours
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import widened_box, within
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.partition import GridPartition

# The greatest number of a phase. The table of phases has a row for each up to the greatest.
MAX_STROKE_NUMBER = 255
# A pixel is judged by its neighbours, and those by theirs.
MARGIN = 2


class Strokes(NamedTuple):
    """The strokes on this rank's block.

    Attributes:
        phases: The phase that is drawn on each pixel, or 0.
        colours: If the phases were numbered by us, the colour of each in the file.
        warnings: What the user should know about the file, or about its place on the data.
    """

    phases: Ints
    colours: list[list[float]] | None = None
    warnings: tuple[str, ...] = ()


def read_numbered_strokes(comm: MPI.Comm, drawing: Source, partition: GridPartition) -> Strokes:
    """Read an array, or a volume's file, whose values are the phases' numbers. Collective."""
    with failing_together(comm):
        values = drawing.colour(*partition.held(comm.rank))[..., 0]
        return Strokes(as_stroke_numbers(np.nan_to_num(values)))


def as_stroke_numbers(values: Floats) -> Ints:
    """Return the values as integers, or raise a ValueError if they are no numbers of phases."""
    is_valid = (values == np.rint(values)) & (values >= 0) & (values <= MAX_STROKE_NUMBER)
    if not is_valid.all():
        raise ValueError(
            f"scribbles are whole numbers from 1 to {MAX_STROKE_NUMBER}, and 0 where nothing is "
            f"drawn, but these have {values[~is_valid][0]:g}"
        )
    return values.astype(np.int32)


def read_painted_strokes(comm: MPI.Comm, drawing: Source, partition: GridPartition) -> Strokes:
    """Read a label image, or colours on a transparent, blank or grey background. Collective."""
    held = partition.held(comm.rank)
    window = widened_box(held, MARGIN, partition.size)
    with failing_together(comm):
        stored = drawing.stored(*window)
        colours, is_opaque = _opaque_colours(stored, drawing.layout.has_alpha)
    held_part = tuple(map(within, held, window))
    owned_part = tuple(map(within, partition.owned(comm.rank), window))
    is_own = np.zeros(is_opaque.shape, bool)
    is_own[owned_part] = True

    found = find_stroke_colours(comm, colours, is_opaque, is_own)
    colour_of_pixel = found.of_pixels[held_part].astype(np.int32)
    numbers = _numbers_in_file(found, drawing.declared.palette)
    if numbers is None:
        return Strokes(phases=colour_of_pixel, colours=found.colours.tolist())
    phase_of_colour = as_stroke_numbers(np.append(0.0, numbers))
    return Strokes(phases=phase_of_colour[colour_of_pixel])


def _opaque_colours(stored: Floats, has_alpha: bool) -> tuple[Floats, Bools]:
    """Split pixels into their colours, and whether they show at all."""
    if not has_alpha:
        return np.nan_to_num(stored), np.ones(stored.shape[:-1], bool)
    return np.nan_to_num(stored[..., :-1]), stored[..., -1] > 0


def _numbers_in_file(found: StrokeColours, palette: Floats | None) -> Floats | None:
    """Return the number that a label image gives each colour, or None if it is no such image."""
    background = found.background
    if background is not None and background.any():
        return None
    if found.colours.shape[1] == 1:
        are_numbers = found.colours.all() and found.colours.max(initial=0) <= MAX_STROKE_NUMBER
        return found.colours[:, 0] if are_numbers else None
    # The palette of a label image begins with black. Any other has an arbitrary order.
    if background is None or palette is None or palette[0].any():
        return None
    is_entry = (found.colours[:, None] == palette).all(axis=2)
    return np.asarray(is_entry.argmax(axis=1), float)
