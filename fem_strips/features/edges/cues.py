"""What tells a boundary from texture: measures of a ridge against what lies on its two sides.

They have no units. All but `stripes` are logarithms of ratios.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.sampling import Sampler, Table
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.strips import normals, tangents
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# Where one side is sampled, along and across the ridge, in edge widths: two parts of a fan.
NEAR = np.array([(0, 2), (-1.5, 3.5), (1.5, 3.5), (-2, 6), (2, 6), (0, 8.0)])
FAR = np.array(
    [(-2, 5.5), (2, 5.5), (-4, 8), (0, 8), (4, 8), (-5, 11), (0, 11), (5, 11)]
    + [(along, 15) for along in (-7, -2.3, 2.3, 7)]
    + [(along, 20) for along in (-10, -3.3, 3.3, 10)]
    + [(-7, 26), (7, 26)]
)
SIDE_REACH = 30.0

# Floors, below which a difference means nothing: of the mean gradient, and of the contrast.
CALM, FLAT = 0.3, 0.005
# Where the gradient is so many times less than the noise, there is nothing else. That holds for the
# first share of the cells in hardly any photograph, and for the second in a picture of flat grains.
NOISY, PLAIN_SHARES = 2.2, (0.52, 0.62)


class Scales(NamedTuple):
    cell_size: float
    spread: float  # A sharp jump, over the gradient that it leaves in u.
    noise: float  # In contrasts.
    scale_at: Callable[[slice | Ints], Floats | float]  # Lengths are so much larger at these cells.


class Cues(NamedTuple):
    prominence: Floats  # The gradient across the ridge, over the gradients on its quieter side.
    step: Floats  # The difference between the sides' means.
    texture_change: Floats  # How far the sides differ in the amount and direction of their detail.
    grain: Floats  # Fine detail on both sides, which inflates what prominence divides by.
    stripes: Floats  # How far the gradients on both sides are parallel to the ridge's.
    halo: Floats  # How much steeper it is right beside the ridge, if it is: ringing does that.
    clarity: Floats  # The gradient over that of the flattest patches, on the rougher side.
    boldness: Floats  # The height of the sharp jump that would give this gradient.
    distinctness: Floats  # The gradient over that on the rougher side, if that is mere noise.


def measure_cues(
    smoother: Smoother,
    sampler: Sampler,
    points: RidgePoints,
    f: Floats,
    u: Floats,
    w: Floats,
    scales: Scales,
) -> tuple[Cues, Floats, Floats]:
    """The cues for the first channel `f`, all channels `u`, and their smoothed copies `w`.

    Those are counted in contrasts. Also returns the slopes of `w` along the normals, and each
    cell's fine detail and u. Collective.
    """
    (cell_size, spread, noise, scale_at), midpoints = scales, smoother.midpoints
    normal, roughness = normals(points.heading).T * cell_size, np.abs(f - u[0])

    def across(field: Floats) -> Floats:
        def slopes(cells: slice) -> list[Floats]:
            return [row for values in field for row in midpoints.gradient(values, cells)]

        means = sampler.of(slopes, np.float32).at(points.centre, points.size)
        along_normal: Floats = means[::2] * normal[0] + means[1::2] * normal[1]
        return along_normal

    sums = []

    def on_cells(cells: slice) -> list[Floats]:
        slopes = [midpoints.gradient(values, cells) * cell_size for values in (*u, f)]
        *activity, of_f = map(_norm, slopes)
        scale = scale_at(cells)
        busy, known = scale * _norm(np.array(activity)), smoother.known[cells]
        is_plain = (busy < noise / NOISY) | (of_f == 0)
        sums.append([busy.sum(where=known), is_plain.sum(where=known), known.sum()])
        (x, y), per_slope = slopes[0], 1 / (activity[0] + 1e-30)
        return [
            midpoints.value(roughness, cells),
            *(midpoints.value(values, cells) for values in u),
            *activity,
            (x * x - y * y) * per_slope,  # With the next, |∇u| at twice its angle.
            2 * x * y * per_slope,
            1 / (scale * of_f + FLAT),
        ]

    across_u, across_w = across(u), across(w)
    table = sampler.of(on_cells, np.float32)
    total, plain, cells = smoother.comm.allreduce(np.sum(sums, axis=0))
    calm = CALM * max(total / max(cells, 1), 1e-6 * FLAT)
    cues = np.empty((len(Cues._fields), len(points.cell)))
    # Band by band, and from left to right, so that the fans stay in the processor's cache.
    x, y = points.centre.T / cell_size
    order = np.argsort(y // SIDE_REACH * 2 * np.abs(x).max(initial=1) + x)
    for part in (order[each] for each in chunks(len(order))):
        some = points.only(part)
        across_both = across_u[:, part], across_w[:, part]
        cues[:, part] = _cues(
            table, some, *across_both, calm, spread / cell_size, scale_at(some.cell)
        )
    found = Cues(*cues)
    found.distinctness[:] += np.log(np.interp(plain / max(cells, 1), PLAIN_SHARES, (1e-3, 1)))
    return found, across_w, table.values[:, : 1 + len(u)]


def _cues(
    table: Table,
    points: RidgePoints,
    across_u: Floats,
    across_w: Floats,
    calm: Any,
    spread: float,
    scale: Floats | float,
) -> Cues:
    fine, calm = calm / 3, calm / scale
    count, near, far = (
        len(across_u),
        _flank_means(table, points, NEAR),
        _flank_means(table, points, FAR),
    )
    slopes = slice(1 + count, 1 + 2 * count)
    level, activity = far[:, 1 : 1 + count], far[:, slopes]
    direction, detail = far[:, -3:-1] / (activity[:, :1] + calm), far[:, 0] + fine
    twice_normal = np.array([-np.cos(2 * points.heading), -np.sin(2 * points.heading)])
    close_by = _norm(across_u / (near[:, slopes].min(axis=0) + calm))
    beside = np.maximum(*(_norm(side[slopes]) for side in near))
    further = _norm(across_w / (activity.min(axis=0) + calm))
    change = _norm(np.vstack([direction[0] - direction[1], np.log(detail[0] / detail[1])]))
    return Cues(
        prominence=np.log(close_by * further + 1e-6) / 2,
        step=np.log(_norm(level[0] - level[1]) + 2 * FLAT),
        texture_change=np.log(change + 0.15),
        grain=np.log(detail.min(axis=0)),
        stripes=(direction * twice_normal).sum(axis=1).min(axis=0),
        halo=np.log(np.maximum(beside / (_norm(across_u) + calm), 1)),
        clarity=np.log(scale * np.abs(across_u[0]) * near[:, -1].min(axis=0) + 1e-3),
        boldness=np.log(scale * np.abs(across_u).max(axis=0) * spread + 1e-3),
        distinctness=np.log(_norm(across_w) / (beside + FLAT / 3 / scale) + 1e-3),
    )


def _flank_means(table: Table, points: RidgePoints, taps: Floats) -> Floats:
    """(2, k, n) means. A side without cells takes the other's values, or the ridge's own."""
    centre, width, tangent = points.centre, points.width, tangents(points.heading)
    flanks = np.array([table.around(centre, width, tangent, s * taps) for s in (-1, 1)])
    for side, other in zip(flanks, flanks[::-1], strict=True):
        lost = np.flatnonzero(np.isnan(side[0]))
        side[:, lost] = other[:, lost]
    lost = np.flatnonzero(np.isnan(flanks[0, 0]))
    flanks[:, :, lost] = table.at(centre[lost], points.size[lost])
    return flanks


def _norm(rows: Floats) -> Floats:
    norm: Floats = np.sqrt(np.einsum("kn,kn->n", rows, rows))
    return norm
