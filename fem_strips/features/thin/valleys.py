"""The points at which a smoothed field is lowest across a valley, at one scale.

In space a valley is a sheet.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.sampling import CellTable, Sampler
from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.strips import Footprint, normals, tangents
from fem_strips.geometry.tensors import TENSOR_COMPONENTS, best_angle, eigensystem
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.statistics import quantiles

# Tuned on a third of CrackForest. Distances are in blurs.
FLANK = 1.2
# The depth is the slope of the gentler flank, less these shares of the slope and of the curvature
# along the valley. That tells it from a step, from the tip of a line, and from a spot.
FOR_SLOPE, FOR_CURVATURE = 0.5, 0.3
# The curvature across is at least the first share of that of a ridge along it. In space, one along
# it of the second share makes it a rod or a ball.
RIDGE, ROD = 0.7 / 1.3, 0.4
# Flanks that are this much steeper at twice the distance belong to something far wider.
STILL_RISING = 1.6
# Clutter is the lesser curvature, which lines do not have. It is the median over all cells, or a
# share of the mean on the quieter side if that is more. Beside a strong line, ringing adds to it.
OF_SIDE, OF_RINGING = 0.8, 0.03
SIDE = np.array([(along, across) for along in (-6.0, -2, 2, 6) for across in (3, 6, 9)])
LEAST_CLARITY = 1.8


class Valleys(NamedTuple):
    cell: Ints
    centre: Floats
    heading: Floats  # Angles, or in space normals.
    size: Floats  # Of the cell.
    blur: Floats  # The deviation of the smoothing.
    depth: Floats
    clarity: Floats  # The depth over the clutter.

    def only(self, index: Bools) -> "Valleys":
        return Valleys._make(values[index] for values in self)


def blur_of(cells: Cells, variance: float, index: slice | Ints) -> Floats:
    """On these cells, if the solves have this `variance` on a typical one. Sampling adds to it."""
    blur: Floats = np.sqrt(variance * cells.scale_at(index) ** 2 + cells.size[index] ** 2 / 3.0)
    return blur.astype(np.float64)


def find_valleys(
    smoother: Smoother, cells: Cells, sampler: Sampler, u: Floats, variance: float, floor: float
) -> Valleys:
    """Clutter counts as no less than the `floor`. Collective."""
    slopes, found = sampler.tabulate(partial(smoother.midpoints.gradient, u)), []
    unit = floor / cells.typical_size  # Single precision then holds the slopes in any units.
    at_nodes = (
        unit * smoother.gradient_at_nodes(u / unit).astype(float, order="C")
        if cells.dimension == 3
        else None
    )

    def curvatures(part: slice) -> list[Floats]:
        if at_nodes is None:
            slope, change = _sampled(slopes, cells.midpoints[part], cells.size[part].astype(float))
        else:  # In space, samples would take ten times as long.
            slope = np.array([smoother.midpoints.value(each, part) for each in at_nodes])
            change = np.array([smoother.midpoints.gradient(each, part) for each in at_nodes])
        hessian = (
            np.array(
                [change[a, b] + change[b, a] for a, b in TENSOR_COMPONENTS[: 3 * len(slope) - 3]]
            )
            / 2
        )
        across, along, last, normal = eigensystem(hessian)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = -(slope * normal).sum(axis=0) / across
        is_low = (across > -RIDGE * last) & (np.abs(shift) < 0.7 * cells.size[part])
        square = blur_of(cells, variance, part) ** 2
        if cells.dimension == 3:
            is_low &= (along < ROD * across) & (across * square > LEAST_CLARITY * floor)
        low = np.flatnonzero(is_low & smoother.has_data[part])
        centre = cells.midpoints[part][low] + (shift[low] * normal[:, low]).T
        heading = best_angle(hessian[:, low]) if cells.dimension == 2 else normal[:, low].T
        found.append((part.start + low, centre, np.ascontiguousarray(heading), along[low]))
        both = np.abs(across), np.maximum(np.abs(along), np.abs(last))
        return [np.minimum(*both) * square / floor, np.maximum(*both) * square / floor]

    bends = sampler.tabulate(curvatures, np.float32)
    usual = max(quantiles(cells.comm, bends.values[: len(cells), 0][smoother.has_data], 0.5)[0], 1)
    cell, centre, heading, along = map(np.concatenate, zip(*found, strict=True))
    size, blur = cells.size[cell].astype(np.float64), blur_of(cells, variance, cell)
    depth = (
        _depths(slopes, centre, normals(heading), size, blur)
        - FOR_CURVATURE * along.clip(0) * blur**2
    )
    valleys = Valleys(cell, centre, heading, size, blur, depth / floor, depth / floor / usual)
    valleys = valleys.only(valleys.clarity > LEAST_CLARITY)

    taps = SIDE * (1 + (variance / cells.typical_size**2 + 1 / 3) ** 0.5) / 2
    lesser, greater = np.stack([_beside(bends, valleys, each) for each in (taps, -taps)], axis=1)
    clutter = np.fmax(OF_SIDE * np.fmin(*lesser), usual)
    clutter += OF_RINGING * np.nan_to_num(np.fmax(*greater))
    valleys = valleys._replace(clarity=valleys.depth / clutter)
    valleys = valleys.only(valleys.clarity > LEAST_CLARITY)

    # Cells on both sides of a line find the same point.
    keys = priority(valleys.depth, cells.midpoints[valleys.cell], cells.typical_size, RIDGE_LEVELS)
    footprint = Footprint(0.6, 1.0)
    return valleys.only(
        select(cells.comm, valleys.centre, valleys.heading, keys, footprint, valleys.size)
    )


def _beside(table: CellTable, valleys: Valleys, taps: Floats) -> Floats:
    if valleys.heading.ndim == 1:
        return table.around(valleys.centre, valleys.size, tangents(valleys.heading), taps)
    step = valleys.size[:, None] * valleys.heading
    values = [table.at(valleys.centre + k * step, valleys.size) for k in np.unique(taps[:, 1])]
    means: Floats = np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)
    return means


def _sampled(slopes: CellTable, points: Floats, size: Floats) -> tuple[Floats, Floats]:
    """The gradient, and its own gradient. Both are 0 amid missing data."""
    steps = size[:, None] * np.eye(points.shape[1])[:, None] / 2
    ahead, behind = (
        np.nan_to_num([slopes.at(points + step, size) for step in side]) for side in (steps, -steps)
    )
    return (ahead + behind).mean(axis=0) / 2, (ahead - behind) / size


def _depths(slopes: CellTable, centre: Floats, normal: Floats, size: Floats, blur: Floats) -> Array:
    def rise(distance: float) -> Floats:
        """Outward, on the gentler flank. It is NaN if a flank lies beyond the data."""
        step = (distance * blur)[:, None] * normal
        sides = (side * slopes.at(centre + side * step, size) * normal.T for side in (-1, 1))
        gentler: Floats = np.minimum(*(side.sum(axis=0) for side in sides))
        return gentler

    flank, slope = rise(FLANK), slopes.at(centre, size)
    along = np.linalg.norm(slope - (slope * normal.T).sum(axis=0) * normal.T, axis=0)
    flank[rise(2 * FLANK) > STILL_RISING * flank] = 0
    return blur * (flank - FOR_SLOPE * along)
