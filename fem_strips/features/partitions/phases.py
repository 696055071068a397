"""The rule for `phases=n`: materials that are told apart by their grey value or their colour.

A sample of the `Picture` is clustered by k-means, after more and more smoothing, until the classes
lie well apart. Each node then takes its nearest class, and the borders are revised. If shading or
texture makes the values of two phases in a plane picture overlap, `outlines` separates them.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.classes import Classes
from fem_strips.features.partitions.clustering import ClassFit, Observations, fit_classes
from fem_strips.features.partitions.initial_segmentation import InitialSegmentation
from fem_strips.features.partitions.outlines import bright_basins
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.revision import revise_borders
from fem_strips.features.partitions.sample import Sample
from fem_strips.features.partitions.scale import estimate_noise_slope, smooth_to_scale
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# The widths of the smoothing that are tried in turn, in cells, for each dimension.
WIDTHS = {2: (1.0, 1.6, 2.5, 4.0, 6.4), 3: (1.0, 1.6, 2.5, 4.0)}
# Classes that lie this many standard deviations apart need no more smoothing.
GOOD_SEPARATION = 10.0
# Nor do classes whose standard deviation is below this fraction of that of the data.
NEGLIGIBLE_DEVIATION = 1e-3
# More smoothing helps only if it leaves less than this fraction of the classes' standard deviation.
MAX_DEVIATION_RATIO = 0.8
# It has gone too far if it leaves less than this fraction of the span of well separated classes.
MIN_SPAN_RATIO = 0.85

# Classes overlap if they are fewer than this many standard deviations apart,
OVERLAP_SEPARATION = 6.5
# and their standard deviation is more than this many times what noise could give them.
OVERLAP_NOISE_RATIO = 1.25
# The width of the smoothing for outlines, as a fraction of the picture's feature size.
OUTLINE_RELATIVE_WIDTH = 0.35
# The slope from which a step counts as an outline, as a fraction of the RMS slope.
OUTLINE_SLOPE = 0.95

# The core of an intermediate class is flatter than a step to its nearest class. The slope of that
# step is estimated from this quantile of the class's slopes.
CORE_SLOPE_QUANTILE = 0.9
# Its nodes also belong to the core if they have less than this many times the median slope.
CORE_NOISE_SLOPE = 2
# The class reaches beyond its core by this fraction of the width of a step.
FLANK_FRACTION = 0.5
# No step counts as wider than this, in cells.
MAX_STEP_WIDTH = 20
# If more than this fraction of the class lies out of that reach, its false films are widespread.
MAX_FILM_FRACTION = 0.1
# The class then also ends where the slope is this many times that of its own highest step,
MAX_FLANK_SLOPE = 1.4
# which is estimated from this quantile of its slopes.
FLANK_SLOPE_QUANTILE = 0.98

# Unless the classes are well separated, a component with a shorter side than this may be mere
# noise, and is removed. In widths of the smoothing.
MIN_COMPONENT_SIDE = 2.0
# How often the borders may move by a cell, after solving within the regions.
REVISIONS = 1


class _Clustering(NamedTuple):
    """The data after some smoothing, and the classes that were fitted to their sample."""

    u: Floats
    slope: Floats  # |∇u| at each node.
    width: float  # That of the smoothing, or 0 if there was none.
    fit: ClassFit

    @property
    def class_count(self) -> int:
        return len(self.fit.classes)

    @property
    def is_well_separated(self) -> bool:
        """Whether there are several classes, and noise hardly carries a value across a gap."""
        return self.class_count > 1 and self.fit.separation >= GOOD_SEPARATION

    @property
    def is_drawing(self) -> bool:
        """Whether the data needed no smoothing, and have no blurred borders."""
        return self.width == 0 and self.fit.is_sharp

    @property
    def overlaps(self) -> bool:
        """Whether shading or texture, and not noise, keeps the classes from being separate."""
        fit = self.fit
        are_close = self.class_count == 1 or fit.separation < OVERLAP_SEPARATION
        return are_close and self.width > 0 and fit.deviation > OVERLAP_NOISE_RATIO * fit.data.noise


class _ClassifiedNodes(NamedTuple):
    """The class of each node, from 1, with the smoothed data in which it was found."""

    classes: Ints
    u: Floats
    width: float
    is_final: bool  # Whether the values have nothing to add about where the borders lie.


def find_phases(picture: Picture, max_count: int) -> InitialSegmentation:
    """Divide the nodes into the connected regions of at most `max_count` phases. Collective.

    The values are clustered into classes, and each node takes one. The borders between the classes
    are then revised, and components that may be mere noise are removed. The classes that are left
    become the phases, numbered from dark to bright.
    """
    clustering, needs_outlines = _cluster_at_best_width(picture, max_count)
    classified = _classify_by_outlines(picture) if needs_outlines else None
    if classified is None:
        classified = _classify_by_values(picture, clustering)

    rounds = 0 if classified.is_final else REVISIONS
    revision = revise_borders(picture, classified.classes, classified.u, classified.width, rounds)

    min_side = 0.0
    if clustering.fit.separation < GOOD_SEPARATION:
        min_side = MIN_COMPONENT_SIDE * max(classified.width, 1)
    labels, class_of_label = picture.field.components(revision.labels, min_side)
    phases = _number_phases(picture, labels, class_of_label)
    margins = None if classified.is_final else revision.margins
    return InitialSegmentation(labels, revision.u, margins, phases)


def _cluster_at_best_width(picture: Picture, max_count: int) -> tuple[_Clustering, bool]:
    """Cluster the data after no more smoothing than their classes need. Collective.

    The width of the smoothing grows until all `max_count` classes lie well apart. It stops earlier
    if it no longer narrows the classes, or if it draws them together.

    Returns:
        The best clustering, and whether shading or texture makes the values of two classes overlap.
        These should then be told apart by their outlines, which are the steps between them.
    """
    dimension = picture.field.dimension
    may_use_outlines = max_count == 2 and dimension == 2
    best = _cluster(picture, width=0.0, max_count=max_count)
    latest = best
    for width in WIDTHS[dimension]:
        was_separated = best.is_well_separated
        is_complete = best.class_count == max_count and (was_separated or max_count == 1)
        previous_deviation = latest.fit.deviation
        if is_complete or previous_deviation < NEGLIGIBLE_DEVIATION:
            break

        latest = _cluster(picture, width, max_count)
        if was_separated and latest.fit.classes.span < MIN_SPAN_RATIO * best.fit.classes.span:
            break
        is_less_noisy = latest.fit.deviation < MAX_DEVIATION_RATIO * previous_deviation
        if latest.class_count > best.class_count:
            if is_less_noisy or best.class_count == 1:
                best = latest
        elif latest.class_count == best.class_count and is_less_noisy and not was_separated:
            best = latest

        if may_use_outlines and latest.overlaps and not was_separated:
            return best, True
        if not is_less_noisy and best.class_count > 1:
            break

    if picture.coarseness != 1:
        best = _apply_coarseness(picture, best)
    return best, False


def _cluster(picture: Picture, width: float, max_count: int) -> _Clustering:
    """Smooth the data to this width, and fit at most `max_count` classes to them. Collective."""
    u = _smooth_without_shrinking(picture, width)
    slope = picture.field.slope(u)
    data = _observe(picture.sample, u, slope, width)
    illumination_guess = picture.sample.estimate_illumination(data.values[0])
    return _Clustering(u, slope, width, fit_classes(data, max_count, illumination_guess))


def _apply_coarseness(picture: Picture, clustering: _Clustering) -> _Clustering:
    """Multiply the width of the smoothing by the coarseness, but keep the classes. Collective."""
    width = clustering.width
    if picture.coarseness > 1:
        width = max(width, 1.0)  # Even data that needed no smoothing become coarser.
    width *= picture.coarseness
    u = _smooth_without_shrinking(picture, width)
    slope = picture.field.slope(u)
    data = _observe(picture.sample, u, slope, width)
    return _Clustering(u, slope, width, ClassFit(data, clustering.fit.classes))


def _smooth_without_shrinking(picture: Picture, width: float) -> Floats:
    """Smooth the data by a filter that, unlike a Gaussian, shrinks no curved region. Collective.

    If S stands for one solve, the filter is 3 S² − 2 S³, whose kernel has no second moment.
    """
    if width == 0:
        return picture.f
    u = picture.field.smooth(picture.f, width, solves=2)
    return 3 * u - 2 * picture.field.solve(u)  # This solve has the α that `smooth` has set.


def _observe(sample: Sample, u: Floats, slope: Floats, width: float) -> Observations:
    """Take the values at the sampled nodes, with their weights for clustering. Collective.

    `u` has the data after smoothing to this `width`, and `slope` has |∇u|, both at all nodes.
    """
    slopes = sample.take(slope)
    # High powers pick out the slopes of the borders. Values there are mixtures, and count less.
    mean_square = sample.mean(slopes**2) or 1
    border_slope = (sample.mean(slopes**4) / mean_square) ** 0.5 or 1
    weights = sample.weights / (1 + (2 * slopes / border_slope) ** 2)
    noise_slope = estimate_noise_slope(sample, slopes)
    flatness = (1 + (slopes / noise_slope) ** 2) ** -2
    # For white noise, and for any smoother noise, this is at least the standard deviation.
    noise = sample.quantile(slopes, level=0.5) * math.hypot(2, width)
    basis = sample.monomials(sample.positions)
    return Observations(sample.take(u), weights / weights.sum(), slopes, flatness, basis, noise)


def _classify_by_outlines(picture: Picture) -> _ClassifiedNodes | None:
    """Tell a dark and a bright class by the steps between them. Collective.

    A watershed of |∇u| cuts the picture into small basins, each of which takes a class as a whole.

    Returns:
        The class 1 for dark nodes and 2 for bright ones, or None if all basins come out alike.
    """
    smoothed = smooth_to_scale(picture, OUTLINE_RELATIVE_WIDTH * picture.coarseness**0.5)
    basins = picture.field.watershed(smoothed.slope)
    intensity = picture.intensity(smoothed.u)
    outline_slope = OUTLINE_SLOPE * smoothed.rms_slope
    is_bright = bright_basins(picture, smoothed, basins, intensity, outline_slope)
    if is_bright[1:].all() or not is_bright[1:].any():  # Entry 0 is for missing data.
        return None
    classes = np.int32(1) + is_bright[basins]
    return _ClassifiedNodes(classes, smoothed.u, smoothed.width, is_final=True)


def _classify_by_values(picture: Picture, clustering: _Clustering) -> _ClassifiedNodes:
    """Give each node the nearest class that it may take. Collective.

    A blurred step from dark to bright passes through the values of any intermediate class. That
    class is forbidden there, or it would form a false film between the other two.
    """
    fit = clustering.fit
    u = clustering.u
    coefficients = fit.classes.illumination_coefficients
    illumination = None
    if coefficients is not None:
        illumination = picture.sample.polynomial_at_nodes(coefficients)
    forbidden = np.zeros(u.shape[1], np.int16)
    classes = _nearest_classes(fit.classes, u, illumination, forbidden)

    intermediate = np.intersect1d(fit.classes.intermediate(), fit.assignments).tolist()
    if intermediate and not clustering.is_drawing:
        is_only_one = len(intermediate) == 1
        for k in intermediate:
            is_forbidden = _where_forbidden(
                picture, clustering, classes, k, is_only_one=is_only_one
            )
            forbidden[is_forbidden] |= 1 << k
        classes = _nearest_classes(fit.classes, u, illumination, forbidden)
    classes += 1
    return _ClassifiedNodes(classes, u, clustering.width, is_final=clustering.is_drawing)


def _nearest_classes(
    classes: Classes, u: Floats, illumination: Floats | None, forbidden: Ints
) -> Ints:
    """Apply `Classes.nearest` to all nodes, in chunks that keep its temporary arrays small."""
    nearest = np.empty(len(forbidden), np.int32)
    for chunk in chunks(len(forbidden)):
        own_illumination = None if illumination is None else illumination[chunk]
        nearest[chunk] = classes.nearest(u[:, chunk], own_illumination, forbidden[chunk])
    return nearest


def _where_forbidden(
    picture: Picture, clustering: _Clustering, nearest: Ints, k: int, *, is_only_one: bool
) -> Bools:
    """Mark the nodes that are too far from a flat core of the intermediate class k. Collective.

    Args:
        picture: The data.
        clustering: The smoothed data and the classes.
        nearest: The nearest class of each node, from 0.
        k: The class.
        is_only_one: Whether no other class is intermediate.
    """
    field = picture.field
    fit = clustering.fit
    gap = fit.classes.gaps[k]
    step_slope = fit.step_slope(k, gap, CORE_SLOPE_QUANTILE)
    noise_slope = CORE_NOISE_SLOPE * picture.sample.quantile(fit.data.slopes)
    is_member = nearest == k
    is_core = is_member & (clustering.slope < max(step_slope, noise_slope))

    flank_width = FLANK_FRACTION * gap / max(step_slope, gap / MAX_STEP_WIDTH)
    is_forbidden = ~field.dilate(is_core, math.ceil(flank_width))

    film_fraction = field.integral(is_forbidden & is_member) / field.integral(is_member)
    if is_only_one and film_fraction > MAX_FILM_FRACTION:
        # So many films also reach into the junctions of three phases, which lie near a core.
        highest_step = fit.classes.distances[k].max()
        max_slope = MAX_FLANK_SLOPE * fit.step_slope(k, highest_step, FLANK_SLOPE_QUANTILE)
        is_forbidden |= (clustering.slope > max_slope) & ~is_core
    return is_forbidden


def _number_phases(picture: Picture, labels: Ints, class_of_label: Ints) -> PhaseMap:
    """Number the classes that have regions from 1, by their first channel's mean. Collective."""
    first_channel = picture.f[0]
    sizes, integrals = picture.field.region_sums(class_of_label[labels], [first_channel]).T
    found = np.flatnonzero(sizes)
    darkest_first = found[(integrals[found] / sizes[found]).argsort()]
    phase_of_class = np.zeros(len(sizes), np.int32)
    phase_of_class[darkest_first] = 1 + np.arange(len(found))
    return PhaseMap(phase_of_class[class_of_label[1:]], len(found))
