"""The points at which a gradient peaks along its own direction, to a fraction of a cell."""

from typing import NamedTuple

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint, best_angle, steepest_direction, steepness
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.method.selection.sampling import Sampler, Table
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.parallel import extremes

SPACING = 0.6  # Ridge points lie at least this many cell sizes apart.
# A peak falls off by at least this share to either side: more than rounding gives on a ramp.
LEAST_FALL = 1e-3


class RidgePoints(NamedTuple):
    cell: Ints
    centre: Floats
    angle: Floats
    size: Floats  # Of the cell.
    width: Floats  # Of a smoothed edge there, which sets the scale of all distances.


def find_ridges(
    cells: Cells, sampler: Sampler, tensor: Table, wanted: Bools, least_width: float
) -> RidgePoints:
    """The ridge points of `tensor`'s steepness in the `wanted` cells. Collective."""
    steep = sampler.of(lambda part: [steepness(tensor.values[part].T)])
    found = [
        _peaks(cells, steep, tensor, part.start + np.flatnonzero(wanted[part]), least_width)
        for part in chunks(len(cells))
    ]
    cell, centre, height = map(np.concatenate, zip(*found, strict=True))
    size = cells.size[cell].astype(np.float64)
    angle = best_angle(tensor.at(centre, size))

    # Cells on both sides of an edge find the same point.
    height /= extremes(cells.comm, height)[1]
    keys = priority(height, cells.midpoints[cell], cells.typical_size, RIDGE_LEVELS)
    across = max(least_width / extremes(cells.comm, cells.size)[1], 1.0)
    single = select(cells.comm, centre, angle, keys, Footprint(SPACING, across), scale=size)
    single &= np.isfinite(angle)
    size = size[single]
    return RidgePoints(
        cell[single], centre[single], angle[single], size, np.maximum(size, least_width)
    )


def _peaks(
    cells: Cells, steep: Table, tensor: Table, cell: Array, least_width: float
) -> tuple[Array, ...]:
    """Those of the cells that hold a peak, its place, and its height."""
    centre, size = cells.midpoints.take(cell, axis=0), cells.size[cell].astype(np.float64)
    width = np.maximum(size, least_width)
    step = np.ascontiguousarray((width * steepest_direction(tensor.values.take(cell, axis=0).T)).T)
    for _ in range(2):  # The second fit is centred on the peak, which removes the first one's bias.
        with np.errstate(divide="ignore", invalid="ignore"):
            before, here, after = (
                np.log(steep.at(points, size)[0])
                for points in (centre - step, centre, centre + step)
            )
            fall = 2 * here - before - after
            shift = (after - before) / (2 * fall)
        peaks = np.flatnonzero((fall > 2 * LEAST_FALL) & (np.abs(shift) * width <= 0.75 * size))
        arrays: tuple[Array, ...] = cell, centre, step, size, width, here
        cell, centre, step, size, width, here = (array.take(peaks, axis=0) for array in arrays)
        centre += shift[peaks, None] * step
    return cell, centre, np.exp(here)
