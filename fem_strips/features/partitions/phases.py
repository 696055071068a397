"""The rule for the option `phases`: materials that are told apart by their grey value or colour.

A sample of the `Picture` is clustered by k-means, after more and more smoothing, until the classes
lie well apart. Each node then takes its nearest class, or that of the blurred step it lies on. If
shading or texture makes the values of two phases in a plane picture overlap, `outlines` separates
them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.clustering import centred_on_cores
from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.morphology import watershed, without_small_components
from fem_strips.features.partitions.outlines import bright_basins
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.revision import revise_borders
from fem_strips.features.partitions.scale import smooth_to_scale
from fem_strips.features.partitions.smoothed_classes import SmoothedClasses
from fem_strips.features.partitions.spots import without_spots
from fem_strips.features.partitions.weighted_statistics import MIN_DIVISOR
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats, Ints

# The widths of the smoothing that are tried in turn, in cells, for each dimension. Each is 1.6
# times the last, as the scales of a difference of Gaussians are.
WIDTHS = {2: (1.0, 1.6, 2.5, 4.0, 6.4), 3: (1.0, 1.6, 2.5, 4.0)}
# Classes need no more smoothing if each lies this many of its own standard deviations from the
# next. Those include the mixtures on its flanks, so its noise is less.
# Fitted by benchmarks/tune.py.
ENOUGH_SEPARATION = 7.5
# At this separation, noise carries less than one node in a million across a gap.
GOOD_SEPARATION = 10.0
# More smoothing helps only if it narrows the classes by this factor. For white noise in the plane
# the factor is 1.6, and for anything else about 1.
MIN_GAIN = 1.2

# The width of the smoothing for outlines, as a fraction of the picture's feature size.
# Fitted by benchmarks/tune.py.
OUTLINE_RELATIVE_WIDTH = 0.35
# The slope from which a step counts as an outline, as a fraction of the RMS slope.
# Fitted by benchmarks/tune.py.
OUTLINE_SLOPE = 0.95

# A peak of smoothed noise is about this many widths of the smoothing across.
MIN_COMPONENT_SIDE = 2.0
# A scanner's noise is as if smoothed already, but to no greater width. What varies more slowly is
# shading.
MAX_NOISE_WIDTH = 2.0
# How often the borders may move by a cell, after solving within the regions.
REVISIONS = 1
# So many classes are a few. Among more, some are likely to hold several close intensities.
FEW_CLASSES = 4
# They must show after smoothing to this width. More rounds off what a search for surfaces keeps.
MAX_FEW_CLASSES_WIDTH = 1.6


class _ClassifiedNodes(NamedTuple):
    """The class of each node, from 1. `u` and `margins` are those of an `InitialSegmentation`."""

    classes: Ints
    u: Floats
    margins: Callable[[Ints], Floats] | None
    min_side: float  # A component with a shorter side may be an error, and is to be removed.


def find_phases(picture: Picture, count: int | None) -> InitialSegmentation:
    """Divide the nodes into the connected regions of some phases. Collective.

    Args:
        picture: The data.
        count: The greatest number of phases, or None for as many as the values fall into.
    """
    clipped = None if count is None else without_spots(picture)
    if clipped is not None:
        trial = SmoothedClasses.of(clipped.picture, width=1.0, count=count)
        if trial.class_count == count:  # Otherwise the spots are one of the phases.
            found = _segment(clipped.picture, count)
            return found._replace(u=clipped.undo(found.u))
    return _segment(picture, count)


def _segment(picture: Picture, count: int | None) -> InitialSegmentation:
    """Cluster the values, classify the nodes, and number the phases from dark to bright."""
    smoothed, needs_outlines = _cluster_at_best_width(picture, count)
    classified = _classify_by_outlines(picture) if needs_outlines else None
    if classified is None:
        classified = _classify_by_values(_apply_coarseness(smoothed))
    classes = without_small_components(picture.field, classified.classes, classified.min_side)
    labels, class_of_label = picture.field.components(classes)
    phases = _number_phases(picture, labels, class_of_label)
    has_few_classes = 1 < phases.phase_count <= FEW_CLASSES and _are_plain(smoothed)
    return InitialSegmentation(labels, classified.u, classified.margins, phases, has_few_classes)


def _cluster_at_best_width(picture: Picture, count: int | None) -> tuple[SmoothedClasses, bool]:
    """Cluster the data after no more smoothing than their classes need. Collective.

    The width of the smoothing grows until all classes lie well apart, or until it no longer helps.

    Returns:
        The best clustering, and whether shading or texture makes the values of two classes overlap.
        These should then be told apart by their outlines, which are the steps between them.
    """
    dimension = picture.field.dimension
    best = SmoothedClasses.of(picture, 0.0, count)
    if count == 1:
        return best, False

    latest = best
    for width in WIDTHS[dimension]:
        is_separated = best.class_count > 1 and best.fit.separation >= ENOUGH_SEPARATION
        # Without a count, one smoothing must have shown that the noise hides no further class.
        has_all = latest.width > 0 if count is None else best.class_count == count
        if is_separated and has_all:
            break

        previous = latest
        latest = SmoothedClasses.of(picture, width, count)
        if _is_better(latest, best, is_separated=is_separated):
            best = latest
        if _is_clearer(latest, previous):
            continue

        may_be_two = count == 2 or (count is None and best.class_count <= 2)
        if dimension == 2 and may_be_two and not is_separated and _overlaps(latest):
            return best, True
        # The first classes that appear in heavy noise owe their separation mostly to chance.
        are_first = previous.width == 0 or previous.class_count == 1
        is_less_noisy = MIN_GAIN * latest.fit.data.noise < previous.fit.data.noise
        if best.class_count > 1 and not (are_first and is_less_noisy):
            break
    return best, False


def _is_better(latest: SmoothedClasses, best: SmoothedClasses, *, is_separated: bool) -> bool:
    """Tell whether more smoothing has shown further classes, or has separated those of `best`."""
    if best.class_count == 1:
        return True
    if latest.class_count > best.class_count:  # Unless noise hid it, it is made by the blur.
        return MIN_GAIN * latest.fit.deviation < best.fit.deviation
    return latest.class_count == best.class_count and not is_separated and _is_clearer(latest, best)


def _is_clearer(smoothed: SmoothedClasses, other: SmoothedClasses) -> bool:
    """Tell whether the classes are markedly narrower than those of another smoothing.

    Equally many classes are compared by their separation, since smoothing also draws a thin phase
    towards its neighbours.
    """
    if 1 < smoothed.class_count < other.class_count:
        return False
    if smoothed.class_count == other.class_count > 1:
        return smoothed.fit.separation > MIN_GAIN * other.fit.separation
    widest = smoothed.fit.class_deviations.max()
    return bool(MIN_GAIN * widest < other.fit.class_deviations.max())


def _overlaps(smoothed: SmoothedClasses) -> bool:
    """Tell whether shading or texture, and not noise, keeps the classes from being separate."""
    fit = smoothed.fit
    are_close = smoothed.class_count == 1 or fit.typical_separation < ENOUGH_SEPARATION
    return are_close and fit.deviation > fit.data.noise


def _are_plain(smoothed: SmoothedClasses) -> bool:
    """Tell whether the classes show after little smoothing, and vary by noise or hardly at all.

    If they do vary more, each lumps many intensities together, and hides the borders among those.
    """
    if smoothed.width > MAX_FEW_CLASSES_WIDTH:
        return False
    fit = smoothed.fit
    return fit.deviation < fit.data.noise or fit.typical_separation >= GOOD_SEPARATION


def _apply_coarseness(smoothed: SmoothedClasses) -> SmoothedClasses:
    """Multiply the width of the smoothing by the user's coarseness. Collective."""
    coarseness = smoothed.picture.coarseness
    if coarseness == 1:
        return smoothed
    width = smoothed.width
    if coarseness > 1:
        width = max(width, 1.0)  # Even data that needed no smoothing become coarser.
    return smoothed.at_width(coarseness * width)


def _classify_by_outlines(picture: Picture) -> _ClassifiedNodes | None:
    """Tell a dark and a bright class by the steps between them. Collective.

    A watershed of |∇u| cuts the picture into small basins, each of which takes a class as a whole.

    Returns:
        The class 1 for dark nodes and 2 for bright ones, or None if all basins come out alike.
    """
    smoothed = smooth_to_scale(picture, OUTLINE_RELATIVE_WIDTH * picture.coarseness**0.5)
    basins = watershed(picture.field, smoothed.slope)
    intensity = picture.intensity(smoothed.u)
    outline_slope = OUTLINE_SLOPE * smoothed.rms_slope
    is_bright = bright_basins(picture, smoothed, basins, intensity, outline_slope)
    if not picture.field.integral(is_bright) or not picture.field.integral(~is_bright):
        return None
    classes = np.int32(1) + is_bright
    revision = revise_borders(picture, classes, smoothed.u, smoothed.width, rounds=0)
    return _ClassifiedNodes(classes, revision.u, None, MIN_COMPONENT_SIDE * smoothed.width)


def _classify_by_values(smoothed: SmoothedClasses) -> _ClassifiedNodes:
    """Give each node its nearest class, and revise the borders by the local means. Collective."""
    is_drawing = smoothed.is_drawing
    if smoothed.classes.intermediate.size and not is_drawing:
        return _classify_by_steps(smoothed)
    rounds = 0 if is_drawing else REVISIONS
    classes = smoothed.nearest_classes()
    revision = revise_borders(smoothed.picture, classes, smoothed.u, smoothed.width, rounds)
    margins = None if is_drawing else revision.margins
    return _ClassifiedNodes(revision.labels, revision.u, margins, _noise_side(smoothed))


def _classify_by_steps(smoothed: SmoothedClasses) -> _ClassifiedNodes:
    """Classify blurred data in which a mixture of two classes looks like a third. Collective.

    The mean of a thin layer is no guide to its borders, since a high step on one side shifts it
    by much of a low step on the other. So the borders lie halfway between the classes' pure values.
    Where three phases meet, no step explains a node, and small components are errors.
    """
    smoothed = replace(smoothed, fit=centred_on_cores(smoothed.fit))
    classes = smoothed.classes_without_films()
    revision = revise_borders(smoothed.picture, classes, smoothed.u, smoothed.width, rounds=0)
    margins = partial(smoothed.margins, classes)
    min_side = max(MIN_COMPONENT_SIDE * max(smoothed.width, 1), _noise_side(smoothed))
    return _ClassifiedNodes(classes, revision.u, margins, min_side)


def _noise_side(smoothed: SmoothedClasses) -> float:
    """Return the side of the false components that noise leaves, or 0 if it leaves none."""
    fit = smoothed.fit
    # In data that needed no smoothing, a broad class is a thin phase and not a noisy one.
    separation = fit.separation if smoothed.width > 0 else fit.typical_separation
    if separation >= GOOD_SEPARATION:
        return 0.0
    median_slope = smoothed.picture.sample.quantile(fit.data.slopes)
    noise_width = min(fit.deviation / max(median_slope, MIN_DIVISOR), MAX_NOISE_WIDTH)
    return MIN_COMPONENT_SIDE * max(smoothed.width, noise_width, 1)


def _number_phases(picture: Picture, labels: Ints, class_of_label: Ints) -> PhaseMap:
    """Number the classes that have regions from 1, by their first channel's mean. Collective."""
    first_channel = picture.f[0]
    sizes, integrals = picture.field.region_sums(class_of_label[labels], [first_channel]).T
    found = np.flatnonzero(sizes)
    darkest_first = found[(integrals[found] / sizes[found]).argsort()]
    phase_of_class = np.zeros(len(sizes), np.int32)
    phase_of_class[darkest_first] = 1 + np.arange(len(found))
    return PhaseMap(phase_of_class[class_of_label[1:]], len(found))
