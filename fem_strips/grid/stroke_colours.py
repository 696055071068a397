"""The colours in which strokes were painted, told from the mixtures on their antialiased edges.

A pixel is clean if all its neighbours have its colour or are background. A colour is that of a
phase if it has a clean pixel, or if it is no mixture of the background and the other colours.

The `kinds` of the pixels are their rows in the list of `distinct` colours, counted from 1. The kind
0 is for transparent pixels, and later for all background.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather, allreduce

# Colours are the same if they differ by less than this fraction of the greatest value. Rounding
# shifts them so, where they are nearly transparent or have been mixed.
COLOUR_TOLERANCE = 0.04
# A thin stroke never shows its pure colour. So a colour without a clean pixel is taken for a
# mixture even if it misses those by so many tolerances.
THIN_STROKE_ALLOWANCE = 3
# More colours than this, beside mixtures, are the noise of a lossy format and no phases.
MAX_PAINTED_COLOURS = 12
# Faint pixels that touch no stroke may be this many for each pixel of the strokes.
MAX_RINGING = 0.1
# Strokes cover less than this fraction of a picture, unless it is painted all over.
MAX_STROKE_FRACTION = 0.2
HOW_TO_SAVE = "draw with a hard brush, and save the strokes alone, as a PNG and not as a JPEG"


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


def find_stroke_colours(
    comm: MPI.Comm, pixels: Floats, is_opaque: Bools, is_own: Bools
) -> StrokeColours:
    """Find the phases' colours in a picture. Collective.

    Args:
        comm: The communicator.
        pixels: The (rows, columns, channels) part of the picture that this rank has read.
        is_opaque: Whether each of its pixels shows at all.
        is_own: Whether this rank counts it. Its neighbours must then be among the pixels.
    """
    distinct = np.unique(allgather(comm, np.unique(pixels[is_opaque], axis=0)), axis=0)
    kinds = _rows_in(distinct, pixels) * is_opaque
    if (distinct == distinct[:, :1]).all():
        distinct = distinct[:, :1]
    counts = _counts(comm, kinds[is_own], len(distinct))
    is_background = _are_background(distinct, counts)
    backgrounds = distinct[is_background]
    kinds[np.append(True, is_background)[kinds]] = 0

    is_clean = _are_clean(kinds)
    has_clean = _counts(comm, kinds[is_own & is_clean], len(distinct))[1:] > 0
    is_sharp = (has_clean | is_background).all()
    # Antialiasing gives many greys, so a few are labels, however thin and close they are.
    are_labels = distinct.shape[1] == 1 and (is_sharp or len(distinct) <= 1 + MAX_PAINTED_COLOURS)
    if are_labels:
        chosen: Ints = np.flatnonzero(~is_background)[::-1]
        number_of_kind = np.zeros(1 + len(distinct), np.int32)
        number_of_kind[1 + chosen] = 1 + np.arange(len(chosen))
        of_pixels: Ints = number_of_kind[kinds]
    else:
        tolerance = COLOUR_TOLERANCE * np.abs(distinct).max(initial=0)
        _require_no_ringing(comm, distinct, backgrounds, kinds, is_own, tolerance)
        by_count = np.argsort(-counts[1:], kind="stable")
        candidates = by_count[~is_background[by_count]]
        chosen = _unmixed(distinct, candidates, has_clean, backgrounds, tolerance)
        chosen = np.sort(chosen)[::-1]
        of_pixels = _pixels_of(distinct, chosen, kinds, is_clean, backgrounds, tolerance)
    background = backgrounds[0] if len(backgrounds) == 1 else None
    return StrokeColours(distinct[chosen], of_pixels, background)


def _rows_in(distinct: Floats, pixels: Floats) -> Ints:
    """Return each pixel's row of the sorted colours, counted from 1."""
    record = np.dtype([("", pixels.dtype)] * pixels.shape[-1])
    keys = np.ascontiguousarray(distinct).view(record)[:, 0]
    return 1 + keys.searchsorted(np.ascontiguousarray(pixels).view(record)[..., 0])


def _counts(comm: MPI.Comm, kinds: Ints, colour_count: int) -> Ints:
    """Count the transparent pixels of all ranks, and then those of each colour. Collective."""
    return allreduce(comm, np.bincount(kinds, minlength=1 + colour_count))


def _are_background(distinct: Floats, counts: Ints) -> Bools:
    """Mark the colours on which nothing is drawn. `counts` has the pixels of each kind."""
    fractions = counts[1:] / counts.sum()
    is_most: Bools = fractions > 0.5
    if distinct.shape[1] == 1:
        # In a label image 0 is the background, however much is drawn. Paint programs have white.
        is_white_sheet = is_most & (distinct[:, 0] >= 255)
        return is_white_sheet if is_white_sheet.any() else np.asarray(distinct[:, 0] == 0)

    is_grey: Bools = (distinct == distinct[:, :1]).all(axis=1)
    grey_fractions = fractions * is_grey
    if grey_fractions.sum() - grey_fractions.max() > MAX_STROKE_FRACTION:
        return is_grey  # The strokes were painted onto the grey picture itself.
    is_sheet: Bools = is_grey & (grey_fractions == grey_fractions.max())
    if counts[0] > 0:  # A layer, unless an eraser has merely touched a sheet.
        is_sheet &= is_most
    is_coloured_sheet: Bools = fractions > 1 - MAX_STROKE_FRACTION
    return is_coloured_sheet if is_coloured_sheet.any() else is_sheet


def _are_clean(kinds: Ints) -> Bools:
    """Mark the drawn pixels whose neighbours all have their colour, or are background."""
    from scipy import ndimage  # Only here, since it is slow to import.

    greatest = ndimage.maximum_filter(kinds, 3)
    least = ndimage.minimum_filter(np.where(kinds > 0, kinds, kinds.max(initial=0)), 3)
    is_clean: Bools = (kinds > 0) & (greatest == least)
    return is_clean


def _require_no_ringing(
    comm: MPI.Comm,
    distinct: Floats,
    backgrounds: Floats,
    kinds: Ints,
    is_own: Bools,
    tolerance: float,
) -> None:
    """Raise a ValueError if faint colours lie apart from the strokes, as in a JPEG. Collective."""
    from scipy import ndimage
    from scipy.spatial import KDTree

    if len(backgrounds) == 0:
        return
    contrasts, _ = KDTree(backgrounds).query(distinct)
    is_strong = np.append(False, contrasts > THIN_STROKE_ALLOWANCE * tolerance)[kinds]
    is_ringing = (kinds > 0) & ~ndimage.maximum_filter(is_strong, 3)
    own_counts = np.array([is_ringing[is_own].sum(), is_strong[is_own].sum()])
    ringing_count, strong_count = allreduce(comm, own_counts)
    if ringing_count > MAX_RINGING * strong_count:
        raise ValueError(f"the scribbles fade into their background; {HOW_TO_SAVE}")


def _unmixed(
    distinct: Floats, candidates: Ints, has_clean: Bools, backgrounds: Floats, tolerance: float
) -> Ints:
    """Choose among the `candidates`, which are rows of `distinct`, the colours of the phases.

    The candidates come with the commonest first.

    Raises:
        ValueError: If there are too many.
    """

    def is_phase(candidate: int, others: list[int]) -> bool:
        distances = np.linalg.norm(distinct[others] - distinct[candidate], axis=1)
        if (distances < tolerance).any():
            return False
        sources = np.vstack([_ends_of(backgrounds), distinct[others]])
        allowance = THIN_STROKE_ALLOWANCE * tolerance
        return has_clean[candidate] or not _is_mixture(distinct[candidate], sources, allowance)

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
    return np.array(chosen, int)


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


def _pixels_of(
    distinct: Floats,
    chosen: Ints,
    kinds: Ints,
    is_clean: Bools,
    backgrounds: Floats,
    tolerance: float,
) -> Ints:
    """Give each pixel that surely has one of the `chosen` colours its number among them, from 1."""
    from scipy import ndimage

    is_beside_clean = ndimage.maximum_filter(kinds * is_clean, 3) == kinds
    of_pixels = np.zeros(kinds.shape, np.int32)
    for number, row in enumerate(chosen, start=1):
        others = np.vstack([_ends_of(backgrounds), distinct[chosen[chosen != row]]])
        distances = np.linalg.norm(distinct - distinct[row], axis=1)
        if _is_mixture(distinct[row], others, tolerance):
            # Grey, say, also occurs along the edges of black strokes on white.
            of_pixels[(kinds == 1 + row) & is_beside_clean] = number
        else:
            gap = np.linalg.norm(others - distinct[row], axis=1).min(initial=np.inf)
            of_pixels[np.append(False, distances < gap / 4)[kinds]] = number
    return of_pixels
