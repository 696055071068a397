"""So many materials, which are told by their grey or their colour."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.classes import Fit, Values, best_fit
from fem_strips.features.partitions.draft import Draft, Picture
from fem_strips.features.partitions.outlines import bright_basins
from fem_strips.features.partitions.revision import revised
from fem_strips.features.partitions.scale import smoothed, usual_slope
from fem_strips.geometry.regions.table import Phases
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.chunks import chunks

WIDTHS = 1.0, 1.6, 2.5, 4.0, 6.4  # Of the smoothing, which is tried in turn.
SEPARATE = 10.0  # Classes so many deviations apart need no more of it,
NOISY = 0.8  # and more is of no use unless it leaves less than this share of their deviation.
OVERLAPPING = 6.5  # Two that stay closer than this in a picture are told by their outlines,
WIDTH, EDGE = 0.35, 0.95  # at this share of its typical length, and of its mean slope.
CORE = 0.5  # A phase between two others needs a core, with under this share of its steepest slope.
REVISIONS = 1


class Sorted(NamedTuple):
    u: Floats
    steepness: Floats
    width: float
    fit: Fit


def phases(picture: Picture, most: int) -> Draft:
    """Classes of the values, under uneven light, and after no more smoothing than they need."""
    found = _separated(picture, most)
    classes: Ints
    if most == 2 == picture.canvas.dimension and found.fit.separation < OVERLAPPING:
        u, steepness, width, *_ = outlined = smoothed(picture, WIDTH)
        basins, edge = picture.canvas.basins(steepness), EDGE * outlined.mean_slope
        classes = (
            np.int32(1) + bright_basins(picture, outlined, basins, picture.shade(u), edge)[basins]
        )
    else:
        u, width, classes = found.u, found.width, _classes(picture, found)
    last = revised(picture, classes, u, width, REVISIONS)
    labels, of_regions = picture.canvas.pieces(last.labels)
    return Draft(labels, last.u, last.leads, _from_the_lowest(picture, labels, of_regions))


def _separated(picture: Picture, most: int) -> Sorted:
    best = last = _sorted(picture, 0.0, most)
    for width in WIDTHS:
        count, is_separate = len(best.fit.classes), best.fit.separation >= SEPARATE
        if (count == most and is_separate) or last.fit.spread < 1e-3:
            break
        before, last = last, _sorted(picture, width, most)
        is_calmer = last.fit.spread < NOISY * before.fit.spread
        if is_calmer and len(last.fit.classes) >= count + is_separate:
            best = last
        elif not is_calmer:
            break
    if picture.coarseness != 1:
        return _sorted(picture, max(best.width, 1) * picture.coarseness, most)
    return best


def _sorted(picture: Picture, width: float, most: int) -> Sorted:
    canvas, sample, u, _ = picture
    if width:
        # This combination of solves does not shrink what is curved, as a Gaussian would.
        u = canvas.smooth(u, width, 2)
        u = 3 * u - 2 * canvas.solve(u)
    steepness = canvas.steepness(u)
    slopes = sample.take(steepness)
    usual, mean = usual_slope(sample, slopes), sample.mean(slopes**2) ** 0.5 or 1.0
    weights, flatness = (
        sample.weights / (1 + (slopes / mean) ** 2),
        (1 + (slopes / usual) ** 2) ** -2,
    )
    basis, noise = sample.polynomials(sample.places), sample.quantile(slopes) * max(width, 1)
    values = Values(sample.take(u), weights / weights.sum(), flatness, basis, noise)
    return Sorted(u, steepness, width, best_fit(values, most))


def _classes(picture: Picture, found: Sorted) -> Ints:
    """From 1. A blurred step passes through the values between its ends, but is no film of them."""
    canvas, sample, classes = picture.canvas, picture.sample, found.fit.classes
    light = None if classes.light is None else sample.polynomial(classes.light)
    nearest = np.empty(found.u.shape[1], np.int32)
    for part in chunks(len(nearest)):
        nearest[part] = classes.nearest(found.u[:, part], None if light is None else light[part])
    barred = np.zeros(len(nearest), np.int16)
    slopes, steepest = sample.take(found.steepness), 0.0
    for k in classes.lie_between():
        own = found.fit.members == k
        steepest = np.quantile(slopes[own], 0.9)
        cores = (nearest == k) & (
            found.steepness < max(CORE * steepest, 2 * sample.quantile(slopes))
        )
        steps = int(np.ceil(0.75 * classes.gaps[k] / steepest))
        barred[(nearest == k) & ~canvas.spread(cores, nearest == k, steps)] |= 1 << k
    films = np.flatnonzero(barred)
    nearest[films] = classes.nearest(
        found.u[:, films], None if light is None else light[films], barred[films]
    )
    return nearest + 1


def _from_the_lowest(picture: Picture, labels: Ints, of_regions: Ints) -> Phases:
    """The classes that have regions, numbered by their mean in the first channel."""
    sums = picture.canvas.sums(of_regions[labels], [picture.f[0]])
    found = np.flatnonzero(sums[:, 0])
    number = np.zeros(len(sums), np.int32)
    number[found[(sums[found, 1] / sums[found, 0]).argsort()]] = 1 + np.arange(len(found))
    return Phases(number[of_regions[1:]], len(found))
