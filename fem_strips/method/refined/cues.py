"""What tells a boundary from texture: measures of a ridge against what lies on its two sides.

They have no units. All but `stripes` are logarithms of ratios.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.strips import normals
from fem_strips.method.refined.ridges import RidgePoints
from fem_strips.method.selection.sampling import Sampler, Table
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.parallel import mean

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


class Scales(NamedTuple):
    contrast: float
    cell_size: float
    spread: float  # A sharp jump, over the gradient that it leaves in u.


class Cues(NamedTuple):
    prominence: Floats  # The gradient across the ridge, over the gradients on its quieter side.
    step: Floats  # The difference between the sides' means.
    texture_change: Floats  # How far the sides differ in the amount and direction of their detail.
    grain: Floats  # Fine detail on both sides, which inflates what prominence divides by.
    stripes: Floats  # How far the gradients on both sides are parallel to the ridge's.
    halo: Floats  # How much steeper it is right beside the ridge, if it is: ringing does that.
    clarity: Floats  # The gradient over that of the flattest patches, on the rougher side.
    boldness: Floats  # The height of the sharp jump that would give this gradient.


def measure_cues(
    smoother: Smoother,
    sampler: Sampler,
    points: RidgePoints,
    f: Floats,
    u: Floats,
    w: Floats,
    scales: Scales,
) -> Cues:
    """The cues for the first channel of `f`, and all of `u` and of its smoothed `w`. Collective."""
    count, known, (contrast, cell_size, spread) = len(u), smoother.known, scales

    # Values are counted in contrasts and lengths in cells, so that float32 holds any units.
    def slope(values: Floats) -> Floats:
        return smoother.gradient(values) * (cell_size / contrast)

    fields = np.empty((len(known), 2 * count + 4), np.float32).T
    across_u, across_w = np.empty((2, count, len(points.cell)))
    for k in reversed(range(count)):
        across_w[k] = _across(sampler, points, slope(w[k]))
        gradient = slope(u[k])
        across_u[k] = _across(sampler, points, gradient)
        fields[k], fields[count + k] = smoother.at_midpoints(u[k]) / contrast, np.hypot(*gradient)
    calm = CALM * max(mean(smoother.comm, _norm(fields[count : 2 * count])[known]), 1e-6 * FLAT)
    x, y = gradient / np.sqrt(fields[count] + 1e-6 * calm)
    fields[-4], fields[-3] = x * x - y * y, 2 * x * y  # |∇u| at twice its angle.
    del gradient, x, y
    fields[-2] = smoother.at_midpoints(np.abs(f - u[0])) / contrast
    fields[-1] = 1 / (np.hypot(*slope(f)) + FLAT)
    table = sampler.of(fields)
    near, far = _sides(table, points, NEAR), _sides(table, points, FAR)

    level, activity = far[:, :count], far[:, count : 2 * count]
    direction, detail = far[:, -4:-2] / (activity[:, :1] + calm), far[:, -2] + calm / 3
    twice_normal = np.array([-np.cos(2 * points.angle), -np.sin(2 * points.angle)])
    close_by = _norm(across_u / (near[:, count : 2 * count].min(axis=0) + calm))
    beside = np.maximum(*(_norm(side[count : 2 * count]) for side in near))
    further = _norm(across_w / (activity.min(axis=0) + calm))
    change = _norm(np.vstack([direction[0] - direction[1], np.log(detail[0] / detail[1])]))
    return Cues(
        prominence=np.log(close_by * further + 1e-6) / 2,
        step=np.log(_norm(level[0] - level[1]) + 2 * FLAT),
        texture_change=np.log(change + 0.15),
        grain=np.log(detail.min(axis=0)),
        stripes=(direction * twice_normal).sum(axis=1).min(axis=0),
        halo=np.log(np.maximum(beside / (_norm(across_u) + calm), 1)),
        clarity=np.log(np.abs(across_u[0]) * near[:, -1].min(axis=0) + 1e-3),
        boldness=np.log(np.abs(across_u).max(axis=0) * spread / cell_size + 1e-3),
    )


def _across(sampler: Sampler, points: RidgePoints, gradient: Floats) -> Floats:
    at_ridge = sampler.of(gradient).at(points.centre, points.size)
    across: Floats = (at_ridge * normals(points.angle).T).sum(axis=0)
    return across


def _sides(table: Table, points: RidgePoints, taps: Floats) -> Floats:
    """(2, k, n) means. A side without cells takes the other's values, or the ridge's own."""
    centre, width = points.centre, points.width
    sides = np.array([table.around(centre, width, points.angle, s * taps) for s in (-1, 1)])
    sides = np.where(np.isnan(sides), sides[::-1], sides)
    lost = np.isnan(sides[0, 0])
    sides[:, :, lost] = table.at(centre[lost], points.size[lost])
    return sides


def _norm(rows: Floats) -> Floats:
    norm: Floats = np.sqrt(np.einsum("kn,kn->n", rows, rows))
    return norm
