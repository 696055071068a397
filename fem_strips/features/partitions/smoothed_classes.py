"""A `Picture` after some smoothing, with the classes that `clustering` fits to its sample.

`phases` tries several widths of the smoothing, and classifies the nodes by the best of them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_strips.features.partitions.class_fit import ClassFit, Observations
from fem_strips.features.partitions.classes import Classes
from fem_strips.features.partitions.clustering import fit_classes
from fem_strips.features.partitions.picture import Picture
from fem_strips.features.partitions.revision import margins_between
from fem_strips.features.partitions.scale import estimate_noise_slope
from fem_strips.features.partitions.steps import classes_on_steps
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# The least Cohen's κ for the agreement of neighbours on a class. It is 0 for mere noise, and nearly
# 0.5 for lines of one pixel.
MIN_NEIGHBOUR_AGREEMENT = 0.25
# A node leaves its nearest class only for a step that explains it better by this many standard
# deviations of that class.
STEP_SIGNIFICANCE = 2.5
# The blur is estimated from the steepest steps. Those of curved and thin parts, which would keep
# their films, are flatter by about this factor.
CURVED_STEP_BLUR = 1.15
# A film is less than this many standard deviations of the blur thick, even along a diagonal.
STEP_REACH = 2.5


@dataclass(frozen=True)
class SmoothedClasses:
    """Smoothed data and their classes.

    Attributes:
        picture: The data before the smoothing.
        width: The standard deviation of the smoothing, in cells, or 0 if there was none.
        u: The (channels, nodes) smoothed data.
        slope: |∇u| at each node.
        fit: The classes, and the sample of u.
    """

    picture: Picture
    width: float
    u: Floats
    slope: Floats
    fit: ClassFit

    @classmethod
    def of(cls, picture: Picture, width: float, count: int | None) -> "SmoothedClasses":
        """Smooth the data, and fit `count` classes at most, or as many as there are. Collective."""
        u, slope, data = _smooth_and_observe(picture, width)
        illumination_guess = picture.sample.estimate_illumination(data.values[0])
        fits = fit_classes(data, count, illumination_guess)
        smoothed = cls(picture, width, u, slope, fits.pop())
        # Counts and clipped values have peaks in their histogram that say nothing about phases.
        while fits and width == 0 and smoothed._has_class_of_noise():
            smoothed = replace(smoothed, fit=fits.pop())
        return smoothed

    def at_width(self, width: float) -> "SmoothedClasses":
        """Smooth the picture to another width, but keep the classes. Collective."""
        u, slope, data = _smooth_and_observe(self.picture, width)
        return SmoothedClasses(self.picture, width, u, slope, ClassFit(data, self.classes))

    @property
    def classes(self) -> Classes:
        return self.fit.classes

    @property
    def class_count(self) -> int:
        return len(self.classes)

    @property
    def is_drawing(self) -> bool:
        """Whether the data needed no smoothing, and have no blurred borders."""
        return self.width == 0 and self.fit.is_sharp

    def nearest_classes(self) -> Ints:
        """Return the class, from 1, that is nearest to each node's value."""
        nearest = np.empty(len(self.slope), np.int32)
        for chunk in chunks(len(nearest)):  # Chunks keep the temporary arrays small.
            nearest[chunk] = self.classes.nearest(self.u[:, chunk], self._illumination_at(chunk))
        nearest += 1
        return nearest

    def classes_without_films(self) -> Ints:
        """Return the `nearest_classes`, except on steps between two others. Collective."""
        nearest = self.nearest_classes()
        found = nearest.copy()
        blur = CURVED_STEP_BLUR * self.fit.blur
        nearby = self._classes_nearby(nearest, math.ceil(STEP_REACH * blur))
        for k in np.intersect1d(self.classes.intermediate, self.fit.assignments):
            scatter = STEP_SIGNIFICANCE * self.fit.deviation_among(self.fit.assignments == k)
            members = np.flatnonzero(nearest == 1 + k)
            for chunk in chunks(len(members)):
                nodes = members[chunk]
                illumination = self._illumination_at(nodes)
                found[nodes] = 1 + classes_on_steps(
                    self.classes,
                    self.u[:, nodes],
                    illumination,
                    self.slope[nodes],
                    blur,
                    scatter,
                    nearby[nodes],
                )
        return found

    def margins(self, class_of_node: Ints, edges: Ints) -> Floats:
        """Return the `margins_between` the classes, from 1, of the two nodes of each edge."""
        nodes = edges.ravel()
        illumination = self._illumination_at(nodes)
        expected = self.classes.expected_values(class_of_node[nodes] - 1, illumination)
        return margins_between(self.u[:, edges], expected.reshape(len(self.u), *edges.shape))

    def _classes_nearby(self, class_of_node: Ints, reach: int) -> Ints:
        """Set bit k of each node that is within `reach` edges of the class k + 1. Collective."""
        field = self.picture.field
        bits = np.left_shift(1, class_of_node - 1, dtype=np.int32)
        for _ in range(reach):
            edges = field.edges_between(bits)
            np.bitwise_or.at(bits, edges.ravel(), bits[edges[:, ::-1].ravel()])
            field.graph.reduce_copies(bits, np.bitwise_or)
        return bits

    def _has_class_of_noise(self) -> bool:
        """Tell whether the nodes of some class are scattered almost at random. Collective."""
        field = self.picture.field
        graph = field.region_graph(self.nearest_classes() * field.graph.present)
        sizes = graph.sizes
        # At random, each of a node's 2d neighbours would be in another class with this chance.
        chance_to_differ = 1 - sizes / graph.rows.total(sizes)
        by_chance = 2 * field.dimension * sizes * chance_to_differ
        is_scattered = graph.perimeters > (1 - MIN_NEIGHBOUR_AGREEMENT) * by_chance
        return graph.rows.total(is_scattered) > 0

    @cached_property
    def _illumination(self) -> Floats | None:
        coefficients = self.classes.illumination_coefficients
        if coefficients is None:
            return None
        return self.picture.sample.polynomial_at_nodes(coefficients)

    def _illumination_at(self, nodes: Ints | slice) -> Floats | None:
        """Return the illumination at some nodes, or None if it is even."""
        return None if self._illumination is None else self._illumination[nodes]


def _smooth_and_observe(picture: Picture, width: float) -> tuple[Floats, Floats, Observations]:
    """Return the smoothed data u, |∇u|, and what the sample shows of both. Collective."""
    u = _smooth_without_shrinking(picture, width)
    slope = picture.field.slope(u)
    return u, slope, _observe(picture, u, slope, width)


def _smooth_without_shrinking(picture: Picture, width: float) -> Floats:
    """Smooth the data by a filter that, unlike a Gaussian, shrinks no curved region. Collective.

    If S stands for one solve, the filter is 3 S² − 2 S³, whose kernel has no second moment.
    """
    if width == 0:
        return picture.f
    u = picture.field.smooth(picture.f, width, solves=2)
    return 3 * u - 2 * picture.field.solve(u)  # This solve has the α that `smooth` has set.


def _observe(picture: Picture, u: Floats, slope: Floats, width: float) -> Observations:
    """Take the values at the sampled nodes, with their weights for clustering. Collective.

    `u` has the data after smoothing to this `width`, and `slope` has |∇u|, both at all nodes.
    """
    sample = picture.sample
    slopes = sample.take(slope)
    # High powers pick out the slopes of the borders. Values there are mixtures, and count less.
    mean_square = sample.mean(slopes**2) or 1
    border_slope = (sample.mean(slopes**4) / mean_square) ** 0.5 or 1
    weights = sample.weights / (1 + (2 * slopes / border_slope) ** 2)
    noise_slope = estimate_noise_slope(sample, slopes)
    flatness = (1 + (slopes / noise_slope) ** 2) ** -2
    # For white noise, and for any smoother noise, this is at least the standard deviation.
    noise = sample.quantile(slopes, level=0.5) * math.hypot(2, width)
    return Observations(
        values=sample.take(u),
        unsmoothed=sample.take(picture.f),
        weights=weights / weights.sum(),
        slopes=slopes,
        flatness=flatness,
        basis=sample.monomials(sample.positions),
        noise=noise,
    )
