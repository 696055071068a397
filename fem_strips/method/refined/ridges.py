"""The points at which a gradient peaks along its own direction, to a fraction of a cell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint, tangents
from fem_strips.geometry.tensors import best_angle, steepest_direction, steepness
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.method.selection.sampling import Sampler, Table
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.parallel import extremes

SPACING = 0.6  # Ridge points lie at least this many cell sizes apart.
# A peak falls off by at least this share to either side: more than rounding gives on a ramp.
LEAST_FALL = 1e-3
OTHER_FLANK = 0.05  # A slope of the other sign counts as this share, since a logarithm is taken.

WIDEST = 10.0  # The greatest edge width, in cells, that softness alone can cause.
MOST_BLUR = 4.0  # In edge widths.
ALONG = 1.5  # A ridge's height is compared with that so many blurs along it.


class Widths(NamedTuple):
    """The least widths of an edge: by the smoothing, and by the softness of the steepest edge."""

    smoothing: float
    softness: float
    cell_size: float

    def least(self, scale: Floats | float) -> Floats | float:
        """Among cells of this scale."""
        soft = np.minimum(self.softness, WIDEST * self.cell_size * scale)
        return np.maximum(self.smoothing * scale, soft)


class RidgePoints(NamedTuple):
    cell: Ints
    centre: Floats
    angle: Floats
    size: Floats  # Of the cell.
    width: Floats  # Of a smoothed edge there, which sets the scale of all distances.
    blur: Floats  # The standard deviation of the peak.
    softness: Floats  # That, over the width that the cell and the smoothing alone give.
    rise: Floats  # (n, 2): the logarithm of the height behind and ahead, over that here.

    def only(self, index: slice | Bools) -> "RidgePoints":
        return RidgePoints._make(values[index] for values in self)


def find_ridges(
    cells: Cells,
    sampler: Sampler,
    tensor: Table,
    wanted: Bools,
    widths: Widths,
    slopes: Table | None = None,
) -> RidgePoints:
    """The ridge points of `tensor`'s steepness in the `wanted` cells. Collective.

    With the `slopes` of all channels, a ridge has a sign, and a fine line has two of them.
    """
    steep = sampler.of(lambda part: [steepness(tensor.values[part].T)])

    def heights(cell: Ints, points: Floats, size: Floats) -> Floats:
        if slopes is None:
            return np.asarray(steep.at(points, size)[0])
        own = slopes.values.take(cell, axis=0).T
        norm = np.sqrt(np.einsum("kn,kn->n", own, own))
        along: Floats = np.einsum("kn,kn->n", slopes.at(points, size), own) / norm
        np.maximum(along, OTHER_FLANK * norm, out=along)
        return along

    found = [
        peaks(cells, heights, tensor, part.start + np.flatnonzero(wanted[part]), widths)
        for part in chunks(len(cells))
    ]
    cell, centre, height, blur = map(np.concatenate, zip(*found, strict=True))
    size = cells.size[cell].astype(np.float64)
    angle = best_angle(tensor.at(centre, size))

    # Cells on both sides of an edge find the same point.
    score = height / extremes(cells.comm, height)[1]
    keys = priority(score, cells.midpoints[cell], cells.typical_size, RIDGE_LEVELS)
    largest = extremes(cells.comm, cells.size)[1] if cells.scale is None else cells.typical_size
    across = max(float(widths.least(1.0)) / largest, 1.0)
    single = select(cells.comm, centre, angle, keys, Footprint(SPACING, across), scale=size)
    single &= np.isfinite(angle)
    arrays: tuple[Array, ...] = cell, centre, angle, size, height, blur
    cell, centre, angle, size, height, blur = (array[single] for array in arrays)
    width = np.maximum(size, widths.least(cells.scale_at(cell)))
    blur = blur.clip(size, MOST_BLUR * width)
    step = ALONG * blur[:, None] * tangents(angle)
    beside = np.column_stack([steep.at(centre + side, size)[0] for side in (-step, step)])
    softness = blur / np.maximum(size, widths.smoothing * cells.scale_at(cell))
    rise = np.log(beside / height[:, None] + 1e-9)
    return RidgePoints(cell, centre, angle, size, width, blur, softness, rise)


def peaks(
    cells: Cells,
    heights: Callable[[Ints, Floats, Floats], Floats],
    tensor: Table,
    cell: Array,
    widths: Widths,
) -> tuple[Array, ...]:
    """Those of the cells that hold a peak, with its place, height and blur."""
    centre = cells.midpoints.take(cell, axis=0)
    direction = steepest_direction(tensor.values.take(cell, axis=0).T)
    size = cells.size_along(cell, direction.T)
    width = np.maximum(size, widths.least(cells.scale_at(cell)))
    step = np.ascontiguousarray((width * direction).T)
    for _ in range(2):  # The second fit is centred on the peak, which removes the first one's bias.
        with np.errstate(divide="ignore", invalid="ignore"):
            before, here, after = (
                np.log(heights(cell, points, size))
                for points in (centre - step, centre, centre + step)
            )
            fall = 2 * here - before - after
            shift = (after - before) / (2 * fall)
        kept = np.flatnonzero((fall > 2 * LEAST_FALL) & (np.abs(shift) * width <= 0.75 * size))
        arrays: tuple[Array, ...] = cell, centre, step, size, width, here
        cell, centre, step, size, width, here = (array.take(kept, axis=0) for array in arrays)
        centre += shift[kept, None] * step
    return cell, centre, np.exp(here), width / np.sqrt(fall[kept])
