"""Groups a sample's values into classes, under light that may be uneven. No rank needs another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from fem_strips.features.partitions.sample import fitted, principal_axis, quantile
from fem_strips.geometry.edge_lists import sums_by
from fem_strips.runtime.arrays import Bools, Floats, Ints

ROUNDS, SETTLED = 25, 0.003  # Of Lloyd's method, and the share by which its misfit must still fall.
WORTH_A_LIGHT = 0.6  # Uneven light is assumed if it leaves less than this share of the misfit.
COMMON_GAIN = 0.02  # Draws each class's gain to that of all, as this share of the sample would.
FAINTEST = 0.15  # Classes that span less of the data's deviation are what the light has left over.
VALLEY = 0.85  # Beside a peak of the histogram, it falls below this share.
# A class that is no peak must lie so many deviations off: less far if it has a fair share,
# and least far in deviations of mere noise.
FAR, FAIR_SHARE, APART, CLEAR_OF_NOISE = 5.5, 0.03, 3.2, 2.5
FILM = 1.2  # If it lies between others, it must not be so many times as steep as they are.
RARE = 7.0  # A rare class is not let slide into the noise, closer than so many deviations.
MIXED = 0.03  # A drawing has mixed values on less than this share of its borders.


@dataclass(frozen=True)
class Classes:
    """Under a light L, class k has the value centres[k] + L × gains[k]."""

    centres: Floats  # (classes, channels)
    gains: Floats
    light: Floats | None = None  # The factors of a polynomial.

    def __len__(self) -> int:
        return len(self.centres)

    def expected(self, which: Ints | int, light: Floats | None) -> Floats:
        """(channels, n)"""
        centres, gains = (each[np.atleast_1d(which)].T for each in (self.centres, self.gains))
        return np.asarray(centres if light is None else centres + gains * light)

    def nearest(self, values: Floats, light: Floats | None, barred: Ints | None = None) -> Ints:
        """For (channels, n) values. Each has a bit in `barred` for a class that it may not take."""
        best, least = np.zeros(values.shape[1], np.int8), np.full(values.shape[1], np.inf)
        for k in range(len(self)):
            misfit = np.square(values - self.expected(k, light)).sum(axis=0)
            if barred is not None:
                misfit[barred >> k & 1 > 0] = np.inf
            np.putmask(best, misfit < least, k)
            np.minimum(least, misfit, out=least)
        return best

    @cached_property
    def are_neighbours(self) -> Bools:
        """For each pair: whether a mixture of the two cannot be taken for a third."""
        middles = (self.centres[:, None] + self.centres) / 2
        squares = np.square(middles[:, :, None] - self.centres).sum(axis=3)
        own = np.einsum("aba->ab", squares)
        is_nearest: Bools = squares.min(axis=2) >= (1 - 1e-9) * own
        return is_nearest & ~np.eye(len(self), dtype=bool)

    @cached_property
    def distances(self) -> Floats:
        distances: Floats = np.linalg.norm(self.centres[:, None] - self.centres, axis=2)
        return distances

    @property
    def gaps(self) -> Floats:
        """From each class to the nearest other."""
        least: Floats = self.distances.min(axis=1, where=self.are_neighbours, initial=np.inf)
        return least

    @property
    def span(self) -> float:
        return float(self.distances.max())

    def lie_between(self) -> Ints:
        """Those that a mixture of two others can be taken for."""
        found = [np.empty(0, np.int8)]
        for a, b in combinations(range(len(self)), 2):
            taken = self.nearest(np.linspace(self.centres[a], self.centres[b], 65, axis=1), None)
            found.append(taken[(taken != a) & (taken != b)])
        return np.unique(np.concatenate(found))


@dataclass(frozen=True)
class Values:
    """Those of a sample."""

    values: Floats  # (channels, n)
    weights: Floats
    slopes: Floats
    flatness: Floats  # From 1 down to 0 on a slope, which is a mixture of two classes.
    basis: Floats  # Of the light.
    noise: float  # At most this deviation is.


@dataclass(frozen=True)
class ClassFit:
    data: Values
    classes: Classes

    @cached_property
    def light(self) -> Floats | None:
        return None if self.classes.light is None else self.classes.light @ self.data.basis

    @cached_property
    def members(self) -> Ints:
        return self.classes.nearest(self.data.values, self.light)

    @cached_property
    def residuals(self) -> Floats:
        return self.data.values - self.classes.expected(self.members, self.light)

    @cached_property
    def misfit(self) -> float:
        return float(np.square(self.residuals).sum(axis=0) @ self.data.weights)

    @cached_property
    def spread(self) -> float:
        """The deviation of flat places from their class, by the median."""
        weights = self.data.weights * self.data.flatness
        return quantile(np.linalg.norm(self.residuals, axis=0), weights) / 0.6745

    @property
    def separation(self) -> float:
        return float(self.classes.gaps.min() / max(self.spread, 1e-9))

    def settled(self) -> "ClassFit":
        fit, apart = self, None
        for _ in range(ROUNDS):
            before, fit = fit, ClassFit(self.data, fit._refitted())
            if (apart or before is self) and len(fit.classes) > 1 and fit.separation > RARE:
                apart = fit
            if fit.misfit >= (1 - SETTLED) * before.misfit:
                break
        return apart if apart and not fit.is_sound else fit

    def lit(self) -> "ClassFit":
        """Ready to fit a light too."""
        gains = np.tile(principal_axis(self.residuals, self.data.weights), (len(self.classes), 1))
        return ClassFit(
            self.data, Classes(self.classes.centres, gains, np.zeros(len(self.data.basis)))
        )

    def _refitted(self) -> Classes:
        values, weights, basis = self.data.values, self.data.weights, self.data.basis
        old, members = self.classes, self.members

        def sums(rows: Floats) -> Floats:
            return sums_by(members, np.atleast_2d(rows * weights).T, len(old))

        shares = sums(np.ones(len(weights))).clip(1e-30)
        if self.light is None:
            return replace(old, centres=old.centres + sums(self.residuals) / shares)
        # The light and the classes' offsets are fitted at once, or each would hold the other back.
        gains = old.gains[members].T
        squares = np.square(gains).sum(axis=0).clip(1e-30)
        along = (gains * (values - old.centres[members].T)).sum(axis=0) / squares
        terms = np.vstack([basis, members == np.arange(len(old))[:, None]])
        factors = fitted(terms, along, weights * squares)[: len(basis)]
        factors[0] -= factors @ basis @ weights
        light = factors @ basis
        means, lights = sums(values) / shares, sums(light) / shares
        light = light - lights[members, 0]
        products, squares = sums(values * light), sums(light**2)
        common = COMMON_GAIN * products.sum(axis=0), COMMON_GAIN * squares.sum() + 1e-30
        gains = (products + common[0]) / (squares + common[1])
        return Classes(means - gains * lights, gains, factors)

    def with_one_more(self) -> Iterator["ClassFit"]:
        """Each class cut in two, and then a class at the value that fits worst."""
        centres, gains, light = self.classes.centres, self.classes.gains, self.classes.light

        def added(k: int, old: Floats | float, new: Floats) -> ClassFit:
            moved = np.vstack([centres, centres[k] + new])
            moved[k] += old
            return ClassFit(self.data, Classes(moved, np.vstack([gains, gains[k]]), light))

        for k in np.unique(self.members):
            weights = self.data.weights * (self.members == k)
            axis = principal_axis(self.residuals, weights)
            half = 0.8 * axis * np.sqrt((axis @ self.residuals) ** 2 @ weights / weights.sum())
            yield added(k, -half, half)
        worst = np.square(self.residuals).sum(axis=0).argmax()
        yield added(self.members[worst], 0, self.residuals[:, worst])

    @cached_property
    def is_sound(self) -> bool:
        """Whether each class is a phase, and not a part of the noise or of a blurred border."""
        data, classes = self.data, self.classes
        shares = np.bincount(self.members, data.weights, len(classes))
        if not shares.all() or classes.gaps.min() < 1e-4 or 0 < classes.span < FAINTEST:
            return False
        near = min(APART * self.spread, CLEAR_OF_NOISE * data.noise)
        is_clear = classes.gaps > np.where(shares > FAIR_SHARE, near, FAR * self.spread)
        slopes = np.bincount(self.members, data.weights * data.slopes) / shares
        between = classes.lie_between()
        is_clear[between] &= slopes[between] < FILM * np.delete(slopes, between).max()
        pairs = np.argwhere(classes.are_neighbours & ~is_clear[:, None])
        return all(self._has_valley(*pair) for pair in pairs)

    def step_slope(self, k: int, height: float, level: float) -> float:
        """That of a step of this height, if this quantile of class k lies on the greatest step."""
        ours = self.members == k
        steepest = quantile(self.data.slopes[ours], self.data.weights[ours], level)
        return float(steepest * height / self.classes.span)

    @property
    def is_sharp(self) -> bool:
        """Whether even the borders have no mixed values, as in a drawing."""
        is_mixed = np.linalg.norm(self.residuals, axis=0) > self.classes.gaps.min() / 4
        weights = self.data.weights * self.data.slopes**2
        return bool(weights @ is_mixed < MIXED * weights.sum())

    def _has_valley(self, k: int, other: int) -> bool:
        """Whether the histogram, of all or of flat places, falls from class k toward the other."""
        centres, ours = self.classes.centres, np.isin(self.members, (k, other))
        way = centres[other] - centres[k]
        along = way @ self.residuals[:, ours] / (way @ way) + (self.members[ours] == other)
        signs = VALLEY * (np.abs(along) < 0.25) - (np.abs(along - 0.5) < 0.25)
        weights = self.data.weights[ours]
        votes = signs * weights, signs * weights * self.data.flatness[ours]
        return any(each.sum() > 2 * np.linalg.norm(each) for each in votes)  # Beyond mere chance.


def best_fit(data: Values, most: int, light: Floats) -> ClassFit:
    """With as many classes as are sound, and at `most` so many. The `light` is a first guess."""
    first = np.eye(len(data.values))[:1]  # It is that of the first channel.
    even = _one_class(data)
    levelled = _one_class(replace(data, values=data.values - first.T * (light @ data.basis)))
    lit = even.lit().settled()
    best = lit if lit.misfit < WORTH_A_LIGHT * even.misfit else even
    for count in range(2, most + 1):
        even, levelled = (
            _least([fit.settled() for fit in each.with_one_more()]) for each in (even, levelled)
        )
        guessed = ClassFit(
            data, Classes(levelled.classes.centres, first.repeat(count, axis=0), light)
        )
        lit = _least([fit.settled() for fit in (even.lit(), guessed)])
        fits = [lit] if lit.misfit < WORTH_A_LIGHT * even.misfit else []
        best = next((f for f in (*fits, even) if f.is_sound and f.misfit < best.misfit), best)
    return best


def _one_class(data: Values) -> ClassFit:
    mean = (data.values @ data.weights)[None]
    return ClassFit(data, Classes(mean, np.zeros_like(mean)))


def _least(fits: list[ClassFit]) -> ClassFit:
    return min(fits, key=lambda fit: (not fit.is_sound, fit.misfit))
