"""The curvature of polylines, from circles that are fitted round each point.

The points of a curve lie a fraction of a cell off the true front. That makes the curvature of a
short stretch noisy, whereas a long one blurs any change. So each point takes the longest stretch
that a circle fits nearly as well as the polyline's noise allows.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.strips import TINY
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# The stretches that are tried, by the number of points to either side.
REACHES = (4, 6, 8, 12, 16, 24, 32, 48, 64)
# A polyline's noise is the mean residual of its shortest stretches. A circle fits a longer one if
# its residual is at most so many times that noise,
MAX_RESIDUAL_IN_NOISES = 9.0
# and at most this fraction of a link. Even the stairs of pixels leave less, so more is shape.
MAX_RESIDUAL_IN_LINKS = 0.5
POINTS_PER_CHUNK = 1 << 12  # Fewer than usual, since each point reads a whole stretch.


class _Extents(NamedTuple):
    """For each of some points, where its polyline lies among the points of all."""

    own: Ints  # The point itself.
    first: Ints
    point_count: Ints  # A closed polyline's last point is not counted, since it is the first again.
    is_closed: Bools

    def only(self, chosen: Ints | slice) -> "_Extents":
        return _Extents._make(column[chosen] for column in self)


class _Circles(NamedTuple):
    """The circles that were fitted to some stretches."""

    curvature: Floats
    residual: Floats  # The root mean square distance of the points from the circle.
    typical_link: Floats  # The length of the stretch's links, which is about that of a cell.


def curvatures_of(polylines: list[Floats]) -> list[Floats]:
    """Estimate the curvature at each point of these (k, 2) polylines. A left turn is positive."""
    if not polylines:
        return []
    points = np.concatenate(polylines) @ np.array([1, 1j])
    lengths = np.array([len(polyline) for polyline in polylines])
    stops = lengths.cumsum()
    starts = stops - lengths
    is_closed = points[starts] == points[stops - 1]
    extents = _Extents(
        own=np.arange(len(points)),
        first=starts.repeat(lengths),
        point_count=(lengths - is_closed).repeat(lengths),
        is_closed=is_closed.repeat(lengths),
    )

    circles = _fit_circles(points, extents, REACHES[0])
    noise = np.add.reduceat(circles.residual, starts) / lengths
    tolerance = MAX_RESIDUAL_IN_NOISES * noise.repeat(lengths)

    has_bend = extents.point_count > 2
    curvatures = np.where(has_bend, circles.curvature, 0)
    growing = np.flatnonzero(has_bend)
    for reach in REACHES[1:]:
        circles = _fit_circles(points, extents.only(growing), reach)
        is_near = circles.residual <= MAX_RESIDUAL_IN_LINKS * circles.typical_link
        fits = is_near & (circles.residual <= tolerance[growing])
        curvatures[growing[fits]] = circles.curvature[fits]
        growing = growing[is_near & (extents.point_count[growing] > 2 * reach + 1)]
    return np.split(curvatures, stops[:-1])


def _fit_circles(points: Floats, extents: _Extents, reach: int) -> _Circles:
    """Fit a circle to the stretch of complex `points` round each of those in `extents`."""
    rows = np.empty((len(_Circles._fields), len(extents.own)))
    for part in chunks(len(extents.own), POINTS_PER_CHUNK):
        rows[:, part] = _taubin_fit(points[_stretches(extents.only(part), reach)])
    return _Circles._make(rows)


def _stretches(extents: _Extents, reach: int) -> Ints:
    """List in a row the 2 × `reach` + 1 points round each point, shifted away from an open end.

    If the polyline has fewer, the row ends in repeats of its last point.
    """
    size = np.minimum(2 * reach + 1, extents.point_count)
    start = extents.own - extents.first - size // 2
    start = np.where(extents.is_closed, start, start.clip(0, extents.point_count - size))
    steps = np.minimum(np.arange(2 * reach + 1), size[:, None] - 1)
    rows: Ints = extents.first[:, None] + (start[:, None] + steps) % extents.point_count[:, None]
    return rows


def _taubin_fit(stretches: Floats) -> _Circles:
    """Fit a circle to each row of complex points, by Taubin's method. A line counts as a circle."""
    links = np.diff(stretches)
    link_lengths = np.abs(links)
    length = link_lengths.sum(axis=1) + TINY
    # Each point counts by the length that it stands for, since those of a level come in clusters.
    weights = np.pad(link_lengths, ((0, 0), (1, 0))) + np.pad(link_lengths, ((0, 0), (0, 1)))
    weights /= 2 * length[:, None]

    z = stretches - stretches[:, :1]
    z -= (weights * z).sum(axis=1, keepdims=True)
    spread = np.sqrt((weights * np.abs(z) ** 2).sum(axis=1)) + TINY
    z /= spread[:, None]
    # The circle is a (|z|² − 1) / 2 + b x + c y = 0. With a² + b² + c² = 1, its curvature is |a|.
    terms = np.stack([(np.abs(z) ** 2 - 1) / 2, z.real, z.imag], axis=1)
    eigenvalues, eigenvectors = np.linalg.eigh((terms * weights[:, None]) @ terms.swapaxes(1, 2))
    a, b, c = eigenvectors[:, :, 0].T

    # The left side of that equation grows away from the centre if a > 0.
    gradients = a[:, None] * z[:, :-1] + (b + 1j * c)[:, None]
    growth_to_the_right = (links * gradients.conj()).imag.sum(axis=1)
    return _Circles(
        curvature=a * np.sign(growth_to_the_right) / spread,
        residual=spread * np.sqrt(np.abs(eigenvalues[:, 0])),
        typical_link=(link_lengths**2).sum(axis=1) / length,
    )
