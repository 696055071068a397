"""The colours in which strokes were painted, told from the mixtures on their antialiased edges.

A pixel is clean if all its neighbours have its colour or are background. A colour is that of a
phase if it has a clean pixel, or if it is no mixture of the background and the other colours.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.mpi.collectives import allgather, allreduce

# Colours are the same if they differ by less than this fraction of the greatest value. Rounding
# shifts them so, where they are nearly transparent or have been mixed.
COLOUR_TOLERANCE = 0.04
# A thin stroke never shows its pure colour. So a colour without a clean pixel is taken for a
# mixture even if it misses those by so many tolerances.
THIN_STROKE_ALLOWANCE = 3
# More colours than this, beside mixtures, are the noise of a lossy format and no phases.
MAX_PAINTED_COLOURS = 12
# A pixel surely has a phase's colour if it is off by less than this fraction of the distance from
# that colour to the nearest other.
MAX_FRACTION_OF_GAP = 0.25
# Faint pixels that touch no stroke may be this many for each pixel of the strokes.
MAX_RINGING = 0.1
# Strokes cover less than this fraction of a picture, unless it is painted all over.
MAX_STROKE_FRACTION = 0.2
HOW_TO_SAVE = "draw with a hard brush, and save the strokes alone, as a PNG and not as a JPEG"

# In place of the index of a colour, for a pixel on which nothing is drawn.
BLANK = -1


class StrokeColours(NamedTuple):
    """The colours of the phases, and where they are.

    Attributes:
        colours: The (phases, channels) colours, with the reddest first and then the greenest.
            Greys have one channel.
        of_pixels: For each pixel its row of those, counted from 1, or 0 if it has none.
        background: Its colour, if it has just one.
    """

    colours: Floats
    of_pixels: Ints
    background: Floats | None


@dataclass(frozen=True)
class _IndexedPicture:
    """A rank's part of a picture, in which each pixel is an index into the colours of the whole.

    Attributes:
        comm: The ranks that share the picture.
        colours: Its distinct (n, channels) colours, in lexicographic order. Greys have one channel.
        indices: For each pixel its row of those, or `BLANK`.
        is_own: Whether this rank counts each pixel.
    """

    comm: MPI.Comm
    colours: Floats
    indices: Ints
    is_own: Bools

    @property
    def is_drawn(self) -> Bools:
        """Whether each pixel has a colour."""
        is_drawn: Bools = self.indices != BLANK
        return is_drawn

    @property
    def is_grey(self) -> bool:
        """Whether all colours are greys."""
        return bool(self.colours.shape[1] == 1)

    @property
    def tolerance(self) -> float:
        """The distance within which two colours are the same."""
        return float(COLOUR_TOLERANCE * np.abs(self.colours).max(initial=0))

    def at_pixels(self, of_colours: Array) -> Array:
        """Give each pixel the entry of its colour, and 0 or False to those that are blank."""
        is_drawn = self.is_drawn
        of_pixels = np.zeros(self.indices.shape, of_colours.dtype)
        of_pixels[is_drawn] = of_colours[self.indices[is_drawn]]
        return of_pixels

    def count(self, is_counted: Bools) -> int:
        """Count the marked pixels of all ranks. Collective."""
        return int(self.comm.allreduce(np.count_nonzero(is_counted & self.is_own)))

    def count_by_colour(self, is_counted: Bools) -> Ints:
        """Count the marked pixels of all ranks for each colour. None may be blank. Collective."""
        indices = self.indices[is_counted & self.is_own]
        return allreduce(self.comm, np.bincount(indices, minlength=len(self.colours)))


def find_stroke_colours(
    comm: MPI.Comm, pixels: Floats, is_opaque: Bools, is_own: Bools
) -> StrokeColours:
    """Find the phases' colours in a picture. Collective.

    Args:
        comm: The communicator.
        pixels: The (rows, columns, channels) part of the picture that this rank has read.
        is_opaque: Whether each of its pixels shows at all.
        is_own: Whether this rank counts it. Its neighbours must then be among the pixels.

    Raises:
        ValueError: On every rank, if the colours are so many or so faint as those of a JPEG.
    """
    picture = _indexed(comm, pixels, is_opaque, is_own)
    counts = picture.count_by_colour(is_opaque)
    is_background = _are_background(picture, counts, transparent_count=picture.count(~is_opaque))
    backgrounds = picture.colours[is_background]
    picture.indices[picture.at_pixels(is_background)] = BLANK

    is_clean = _are_clean(picture)
    has_clean = picture.count_by_colour(is_clean) > 0
    is_sharp = (has_clean | is_background).all()
    # Antialiasing gives many greys, so a few are labels, however thin and close they are.
    has_few_colours = len(picture.colours) <= 1 + MAX_PAINTED_COLOURS
    if picture.is_grey and (is_sharp or has_few_colours):
        chosen: Ints = np.flatnonzero(~is_background)[::-1]
        number_of_colour = np.zeros(len(picture.colours), np.int32)
        number_of_colour[chosen] = 1 + np.arange(len(chosen))
        of_pixels = picture.at_pixels(number_of_colour)
    else:
        _require_no_ringing(picture, backgrounds)
        commonest_first = np.argsort(-counts, kind="stable")
        candidates = commonest_first[~is_background[commonest_first]]
        chosen = _choose_unmixed(picture, candidates, has_clean, backgrounds)
        of_pixels = _number_pixels(picture, chosen, is_clean, backgrounds)
    background = backgrounds[0] if len(backgrounds) == 1 else None
    return StrokeColours(picture.colours[chosen], of_pixels, background)


def _indexed(comm: MPI.Comm, pixels: Floats, is_opaque: Bools, is_own: Bools) -> _IndexedPicture:
    """List the colours of all ranks, and index them. Transparent pixels are blank. Collective."""
    local_colours, local_indices = distinct_rows(pixels[is_opaque])
    # This rank's colours come first once more, so that their places in the whole list are known.
    listed = np.vstack([local_colours, allgather(comm, local_colours)])
    colours, index_of_listed = distinct_rows(listed)
    indices = np.full(is_opaque.shape, BLANK)
    indices[is_opaque] = index_of_listed[local_indices]
    if _are_grey(colours).all():
        colours = colours[:, :1]
    return _IndexedPicture(comm, colours, indices, is_own)


def _are_grey(colours: Floats) -> Bools:
    """Mark the colours whose channels are all equal."""
    is_grey: Bools = np.all(colours == colours[:, :1], axis=1)
    return is_grey


def _are_background(picture: _IndexedPicture, counts: Ints, transparent_count: int) -> Bools:
    """Mark the colours on which nothing is drawn, given the `counts` of their pixels."""
    fractions = counts / (counts.sum() + transparent_count)
    is_most: Bools = fractions > 0.5
    if picture.is_grey:
        # In a label image 0 is the background, however much is drawn. Paint programs have white.
        greys = picture.colours[:, 0]
        is_white_sheet = is_most & (greys >= 255)
        return is_white_sheet if is_white_sheet.any() else np.asarray(greys == 0)

    is_grey = _are_grey(picture.colours)
    grey_fractions = fractions * is_grey
    if grey_fractions.sum() - grey_fractions.max() > MAX_STROKE_FRACTION:
        return is_grey  # The strokes were painted onto the grey picture itself.
    is_coloured_sheet: Bools = fractions > 1 - MAX_STROKE_FRACTION
    if is_coloured_sheet.any():
        return is_coloured_sheet
    is_grey_sheet: Bools = is_grey & (grey_fractions == grey_fractions.max())
    if transparent_count > 0:  # A layer, unless an eraser has merely touched a sheet.
        is_grey_sheet &= is_most
    return is_grey_sheet


def _are_clean(picture: _IndexedPicture) -> Bools:
    """Mark the drawn pixels whose neighbours all have their colour, or are blank."""
    from scipy import ndimage  # Only here, since it is slow to import.

    # A blank neighbour must be neither the greatest nor the least.
    with_blank_highest = np.where(picture.is_drawn, picture.indices, len(picture.colours))
    greatest = ndimage.maximum_filter(picture.indices, 3)
    least = ndimage.minimum_filter(with_blank_highest, 3)
    is_clean: Bools = picture.is_drawn & (greatest == least)
    return is_clean


def _require_no_ringing(picture: _IndexedPicture, backgrounds: Floats) -> None:
    """Raise a ValueError if faint colours lie apart from the strokes, as in a JPEG. Collective."""
    from scipy import ndimage
    from scipy.spatial import KDTree

    if len(backgrounds) == 0:
        return
    contrasts, _ = KDTree(backgrounds).query(picture.colours)
    is_strong = picture.at_pixels(contrasts > THIN_STROKE_ALLOWANCE * picture.tolerance)
    is_ringing = picture.is_drawn & ~ndimage.maximum_filter(is_strong, 3)
    if picture.count(is_ringing) > MAX_RINGING * picture.count(is_strong):
        raise ValueError(f"the scribbles fade into their background; {HOW_TO_SAVE}")


def _choose_unmixed(
    picture: _IndexedPicture, candidates: Ints, has_clean: Bools, backgrounds: Floats
) -> Ints:
    """Choose the colours of the phases, and return their indices in falling order.

    Args:
        picture: The picture.
        candidates: The indices of the colours to choose from, with the commonest first.
        has_clean: Whether each colour of the picture has a clean pixel.
        backgrounds: The colours on which nothing is drawn.

    Raises:
        ValueError: If there are too many.
    """
    colours = picture.colours
    tolerance = picture.tolerance

    def is_phase(candidate: int, others: list[int]) -> bool:
        distances = np.linalg.norm(colours[others] - colours[candidate], axis=1)
        if (distances < tolerance).any():
            return False
        sources = np.vstack([_ends_of(backgrounds), colours[others]])
        allowance = THIN_STROKE_ALLOWANCE * tolerance
        return has_clean[candidate] or not _is_mixture(colours[candidate], sources, allowance)

    chosen: list[int] = []
    for candidate in candidates.tolist():
        if not is_phase(candidate, chosen):
            continue
        chosen.append(candidate)
        for earlier in chosen[:-1]:  # Along a thin stroke, a mixture may be commoner than it.
            if not is_phase(earlier, [other for other in chosen if other != earlier]):
                chosen.remove(earlier)
        if len(chosen) > MAX_PAINTED_COLOURS:
            raise ValueError(
                f"the scribbles have more than {MAX_PAINTED_COLOURS} colours; {HOW_TO_SAVE}"
            )
    return np.array(sorted(chosen, reverse=True), int)


def _number_pixels(
    picture: _IndexedPicture, chosen: Ints, is_clean: Bools, backgrounds: Floats
) -> Ints:
    """Give each pixel that surely has one of the `chosen` colours its number among them, from 1."""
    from scipy import ndimage

    clean_indices = np.where(is_clean, picture.indices, BLANK)
    is_beside_clean = ndimage.maximum_filter(clean_indices, 3) == picture.indices
    numbers = np.zeros(picture.indices.shape, np.int32)
    for number, index in enumerate(chosen, start=1):
        colour = picture.colours[index]
        other_phases = picture.colours[chosen[chosen != index]]
        others = np.vstack([_ends_of(backgrounds), other_phases])
        if _is_mixture(colour, others, picture.tolerance):
            # Grey, say, also occurs along the edges of black strokes on white.
            is_sure = (picture.indices == index) & is_beside_clean
        else:
            gap = np.linalg.norm(others - colour, axis=1).min(initial=np.inf)
            distances = np.linalg.norm(picture.colours - colour, axis=1)
            is_sure = picture.at_pixels(distances < MAX_FRACTION_OF_GAP * gap)
        numbers[is_sure] = number
    return numbers


def _ends_of(backgrounds: Floats) -> Floats:
    """Return the darkest and the brightest background, of which all others are mixtures."""
    return backgrounds[[0, -1]] if len(backgrounds) else backgrounds


def _is_mixture(colour: Floats, sources: Floats, tolerance: float) -> bool:
    """Tell whether a colour lies within the convex hull of some others."""
    from scipy.optimize import nnls  # Only here, since it is slow to import.

    if len(sources) == 0:
        return False
    # The last equation, which is weighted heavily, makes the fractions add up to 1.
    weight = 100 * tolerance
    matrix = np.vstack([sources.T, np.full(len(sources), weight)])
    _, misfit = nnls(matrix, np.append(colour, weight))
    return bool(misfit < tolerance)
