"""So many materials, which are told by their grey or their colour."""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.classes import Classes, ClassFit, Values, best_fit
from fem_strips.features.partitions.draft import Draft, Picture
from fem_strips.features.partitions.outlines import bright_basins
from fem_strips.features.partitions.revision import revised
from fem_strips.features.partitions.scale import smoothed, usual_slope
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

WIDTHS = 1.0, 1.6, 2.5, 4.0, 6.4  # Of the smoothing, which is tried in turn.
SEPARATE = 10.0  # Classes so many deviations apart need no more of it,
NOISY = 0.8  # and more is of no use unless it leaves less than this share of their deviation.
FADED = 0.85  # It goes too far if it leaves less than this share of the contrast.
# Two phases of a picture are told by their outlines if they stay closer than this, and their
# deviation is over so many times what noise could give them.
OVERLAPPING, UNEVEN = 6.5, 1.25
WIDTH, EDGE = 0.35, 0.95  # Then these shares of the typical length and of the mean slope count.
FLANK = 0.5  # A phase reaches from its flat places over this share of a step's width.
# If this share of it is film, it ends where the slope is so many times that of its own steps.
MANY_FILMS, TOO_STEEP = 0.1, 1.4
SPECK = 2.0  # In widths. Where the classes are not separate, smaller pieces may be mere chance.
REVISIONS = 1


class Sorted(NamedTuple):
    u: Floats
    steepness: Floats
    width: float
    fit: ClassFit

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.fit.classes)

    @property
    def overlaps(self) -> bool:
        """Whether shading or texture, and not noise, keeps the classes from being separate."""
        fit = self.fit
        is_close = self.count == 1 or fit.separation < OVERLAPPING
        return is_close and self.width > 0 and fit.spread > UNEVEN * fit.data.noise


def phases(picture: Picture, most: int) -> Draft:
    """Classes of the values, under uneven light, and after no more smoothing than they need."""
    canvas, may_outline = picture.canvas, most == 2 == picture.canvas.dimension
    found, overlaps = _separated(picture, most, may_outline)
    outlined = _outlined(picture) if overlaps else None
    u, width, classes = outlined or (found.u, found.width, _classes(picture, found))
    is_final = bool(outlined) or (width == 0 and found.fit.is_sharp)
    last = revised(picture, classes, u, width, 0 if is_final else REVISIONS)
    may_be_chance = found.fit.separation < SEPARATE
    labels, of_regions = canvas.pieces(last.labels, may_be_chance * SPECK * max(width, 1))
    numbered = _from_the_lowest(picture, labels, of_regions)
    return Draft(labels, last.u, None if is_final else last.leads, numbered)


def _outlined(picture: Picture) -> tuple[Floats, float, Ints] | None:
    """u, its width, and two classes; if there are outlines."""
    found = smoothed(picture, WIDTH * picture.coarseness**0.5)
    basins, edge = picture.canvas.basins(found.steepness), EDGE * found.mean_slope
    is_bright = bright_basins(picture, found, basins, picture.shade(found.u), edge)
    if is_bright[1:].all() or not is_bright[1:].any():
        return None
    return found.u, found.width, np.int32(1) + is_bright[basins]


def _separated(picture: Picture, most: int, may_outline: bool) -> tuple[Sorted, bool]:
    """Also whether outlines must take the place of the classes."""
    best = last = _sorted(picture, 0.0, most)
    for width in WIDTHS[: 7 - picture.canvas.dimension]:
        is_separate = best.count > 1 and best.fit.separation >= SEPARATE
        if (best.count == most and (is_separate or most == 1)) or last.fit.spread < 1e-3:
            break
        before, last = last, _sorted(picture, width, most)
        is_calmer = last.fit.spread < NOISY * before.fit.spread
        if is_separate and last.fit.classes.span < FADED * best.fit.classes.span:
            break
        needs_calm = last.count > best.count or (last.count == best.count and not is_separate)
        if (is_calmer and needs_calm) or last.count > best.count == 1:
            best = last
        if may_outline and last.overlaps and not is_separate:
            return best, True
        if not is_calmer and best.count > 1:
            break
    if (factor := picture.coarseness) != 1:
        best = _sorted(picture, max(best.width, factor > 1) * factor, best.fit.classes)
    return best, False


def _sorted(picture: Picture, width: float, wanted: int | Classes) -> Sorted:
    """Into at most so many classes, or into these."""
    canvas, sample, u, _ = picture
    if width:
        # This combination of solves does not shrink what is curved, as a Gaussian would.
        u = canvas.smooth(u, width, 2)
        u = 3 * u - 2 * canvas.solve(u)
    steepness = canvas.steepness(u)
    slopes = sample.take(steepness)
    on_borders = (sample.mean(slopes**4) / (sample.mean(slopes**2) or 1)) ** 0.5 or 1
    weights = sample.weights / (1 + (2 * slopes / on_borders) ** 2)
    flatness = (1 + (slopes / usual_slope(sample, slopes)) ** 2) ** -2
    # The slope of white noise, and of any smoother noise, times this is its deviation or more.
    noise = sample.quantile(slopes) * math.hypot(2, width)
    basis = sample.polynomials(sample.places)
    values = Values(sample.take(u), weights / weights.sum(), slopes, flatness, basis, noise)
    if isinstance(wanted, Classes):
        return Sorted(u, steepness, width, ClassFit(values, wanted))
    return Sorted(u, steepness, width, best_fit(values, wanted, sample.light_in(values.values[0])))


def _classes(picture: Picture, found: Sorted) -> Ints:
    """From 1. A blurred step passes through the values between its ends, but is no film of them."""
    canvas, sample, (u, steepness, width, fit) = picture.canvas, picture.sample, found
    light = None if fit.classes.light is None else sample.polynomial(fit.classes.light)

    def nearest(barred: Ints) -> Ints:
        parts = (
            (u[:, part], light if light is None else light[part], barred[part])
            for part in chunks(len(barred))
        )
        return np.concatenate([fit.classes.nearest(*part) for part in parts], dtype=np.int32)

    classes = nearest(barred := np.zeros(u.shape[1], np.int16))
    between = np.intersect1d(fit.classes.lie_between(), fit.members).tolist()
    if not between or (width == 0 and fit.is_sharp):
        return 1 + classes
    for k in between:
        slope = fit.step_slope(k, fit.classes.gaps[k], 0.9)
        is_core = (classes == k) & (steepness < max(slope, 2 * sample.quantile(fit.data.slopes)))
        steps = math.ceil(FLANK * fit.classes.gaps[k] / max(slope, fit.classes.gaps[k] / 20))
        is_barred = ~canvas.spread(is_core, steps)
        films = canvas.total(is_barred & (classes == k)) / canvas.total(classes == k)
        if len(between) == 1 and films > MANY_FILMS:  # Then they reach into the junctions too.
            own = fit.step_slope(k, fit.classes.distances[k].max(), 0.98)
            is_barred |= (steepness > TOO_STEEP * own) & ~is_core
        barred[is_barred] |= 1 << k
    return 1 + nearest(barred)


def _from_the_lowest(picture: Picture, labels: Ints, of_regions: Ints) -> PhaseMap:
    """The classes that have regions, numbered by their mean in the first channel."""
    sums = picture.canvas.sums(of_regions[labels], [picture.f[0]])
    found = np.flatnonzero(sums[:, 0])
    number = np.zeros(len(sums), np.int32)
    number[found[(sums[found, 1] / sums[found, 0]).argsort()]] = 1 + np.arange(len(found))
    return PhaseMap(number[of_regions[1:]], len(found))
