"""Averages along the curves that ridge points form, across ranks."""

from mpi4py import MPI

import numpy as np

from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.geometry.curves.links import FREE, link
from fem_strips.geometry.strips import normals
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import bare_kernel
from fem_strips.runtime.mpi.halo import Halo

LINK_REACH = 2.3  # In edge widths.


class Chains:
    """Links all ranks' ridge points, up to `reach` edge widths from this rank's. Collective."""

    def __init__(self, comm: MPI.Comm, ridges: RidgePoints, reach: float) -> None:
        self._owned, self._reach = len(ridges.cell), reach
        widest = comm.allreduce(ridges.width.max(initial=0), MPI.MAX)
        self._halo = Halo(comm, ridges.centre, (reach + 3 * LINK_REACH) * widest)
        centre, angle, self._width = map(
            self._halo.extend, (ridges.centre, ridges.heading, ridges.width)
        )
        self._angle, self._partner = angle, link(centre, angle, LINK_REACH * self._width)
        here, there = np.arange(len(self._partner)) // 2, self._partner // 2
        is_linked = self._partner != FREE
        self._length = np.linalg.norm(centre[there] - centre[here], axis=1) * is_linked
        self._turn = np.sin(angle[there] - angle[here]) ** 2 / np.where(is_linked, self._length, 1)

    @property
    def longest_link(self) -> Floats:
        """For each own point, the distance to the further of its two neighbours."""
        longest: Floats = np.maximum(self._length[::2], self._length[1::2])[: self._owned]
        return longest

    @property
    def is_end(self) -> Bools:
        """For each own point, whether it lacks a neighbour on either side."""
        is_end: Bools = (self._partner.reshape(-1, 2)[: self._owned] == FREE).any(axis=1)
        return is_end

    def smoothed(self, points: Floats, reach: float) -> Floats:
        """The own `points` on parabolas through those within `reach` edge widths."""
        points, span = self._halo.extend(points), self._length / self._width.repeat(2)
        arrays = (
            np.ascontiguousarray(points),
            np.cos(self._angle),
            np.sin(self._angle),
            reach * self._width,
        )
        result = points[: self._owned].copy()
        _smooth(self._partner, span / reach, *arrays, result)
        return result

    def bowed(self, points: Floats) -> Floats:
        """The own `points`, moved outward by as much as their chords cut off a smooth curve."""
        around = self._halo.extend(points)[self._partner.reshape(-1, 2)[: self._owned] // 2]
        bows = (points - around.mean(axis=1)) * ~self.is_end[:, None]
        normal = normals(self._angle[: self._owned])
        moved: Floats = points + normal * (bows * normal).sum(axis=1, keepdims=True) / 6
        return moved

    def average(self, values: Floats, bending: float) -> tuple[Floats, Floats]:
        """The weighted means of (n, k) `values` along each own point's curve, and its support.

        Weights fall to 0 at `reach`, and sooner, by `bending`, where the curve turns. Support is
        their sum: 1 in the middle of a long straight curve, and near 0 for a lone point.
        """
        values = np.ascontiguousarray(self._halo.extend(values))
        width = self._width.repeat(2)
        span = self._length / width
        cost = span + bending * self._turn * width
        sums, weights = values[: self._owned].copy(), np.ones(self._owned)
        _add_along(self._partner, span, cost / self._reach, values, sums, weights)
        return sums / weights[:, None], weights / self._reach


@bare_kernel
def _add_along(
    partner: Ints, span: Floats, cost: Floats, values: Floats, sums: Floats, weights: Floats
) -> None:
    for i in range(len(weights)):
        for start in range(2 * i, 2 * i + 2):
            weight, end = 1.0, np.uint64(start)  # Unsigned indices need no test for a wrap-around.
            while partner[end] != FREE and weight > cost[end]:
                weight -= cost[end]
                share, other = weight * span[end], np.uint64(partner[end] >> 1)
                end = np.uint64(partner[end] ^ 1)
                weights[i] += share
                for k in range(values.shape[1]):
                    sums[i, k] += share * values[other, k]


@bare_kernel
def _smooth(
    partner: Ints,
    span: Floats,
    points: Floats,
    cosines: Floats,
    sines: Floats,
    unit: Floats,
    result: Floats,
) -> None:
    for i in range(len(result)):
        cos, sin = cosines[i], sines[i]
        a, b, c, d, e = 1.0, 0.0, 0.0, 0.0, 0.0  # The sums of the powers of t,
        p = q = r = 0.0  # and of n times the first three.
        for end in range(2 * i, 2 * i + 2):
            distance = 0.0
            while partner[end] != FREE and distance + span[end] < 1:
                distance, end = distance + span[end], partner[end] ^ 1
                dx, dy = points[end // 2, 0] - points[i, 0], points[end // 2, 1] - points[i, 1]
                t, n = (dx * cos + dy * sin) / unit[i], dy * cos - dx * sin
                # A parabola would swing out before a corner, so points beyond one count little.
                term = (1 - distance**2) * (cos * cosines[end // 2] + sin * sines[end // 2]) ** 16
                a, b, c = a + term, b + term * t, c + term * t * t
                d, e = d + term * t * t * t, e + term * t * t * t * t
                p, q, r = p + term * n, q + term * n * t, r + term * n * t * t
        # The small terms keep a fit tame where few points settle it.
        c1, e = c + 1e-3, e + 1e-3
        minors = c1 * e - d * d, c * d - b * e, b * d - c * c1
        height = minors[0] * p + minors[1] * q + minors[2] * r
        height /= minors[0] * a + minors[1] * b + minors[2] * c
        result[i, 0], result[i, 1] = points[i, 0] - height * sin, points[i, 1] + height * cos
