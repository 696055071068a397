"""The ridge survey: the points at which |∇u| peaks along ∇u, to a fraction of a cell.

It is made once, on the uncut field, in the plane and in space.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.features.ridges.patches import greatest_near
from fem_strips.features.sampling import Sampler, Table
from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint, normals, tangents
from fem_strips.geometry.tensors import best_heading, steepest_direction, steepness
from fem_strips.method.loop import Loop
from fem_strips.method.parameters import Parameters
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.statistics import extremes

# The survey runs with v at this value. The α that removes noise best would round corners off.
DIFFUSIVITY = 0.25
SPACING = 0.6  # Ridge points lie at least this many cell sizes apart.
# A peak falls off by at least this share to either side: more than rounding gives on a ramp.
LEAST_FALL = 1e-3
OTHER_FLANK = 0.05  # A slope of the other sign counts as this share, since a logarithm is taken.

WIDEST = 10.0  # The greatest edge width, in cells, that softness alone can cause.
MOST_BLUR = 4.0  # In edge widths.
ALONG = 1.5  # A ridge's height is compared with that so many blurs along it.
# Beyond the tip of a crack the ridge goes on, ever wider and fainter. A point that is so many times
# as blurred as it could be is dropped if a ridge beside it is so many times as high. By dimension.
VERY_SOFT, FADING = {2: 2.5, 3: 1.8}, {2: 2.0, 3: 1.7}


class Widths(NamedTuple):
    """The least widths of an edge: by the smoothing, and by the softness of the steepest edge."""

    smoothing: float
    softness: float
    cell_size: float

    @classmethod
    def of(cls, p: Parameters, length: float, steepest: float) -> "Widths":
        """For a smoothing of this `length`, which leaves this greatest |∇u|."""
        return cls(length / 2, (p.contrast or 0) / steepest / 6 if steepest else 0.0, p.cell_size)

    def widest(self, cells: Cells) -> float:
        """Of all edges. Collective."""
        largest = extremes(cells.comm, cells.size if cells.voxel is None else cells.voxel)[1]
        most_scale = 1.0 if cells.scale is None else largest / self.cell_size
        return max(largest, float(self.least(most_scale)))

    def least(self, scale: Floats | float) -> Floats | float:
        """Among cells of this scale."""
        soft = np.minimum(self.softness, WIDEST * self.cell_size * scale)
        return np.maximum(self.smoothing * scale, soft)


class RidgePoints(NamedTuple):
    cell: Ints
    centre: Floats
    heading: Floats  # Angles, or in space normals.
    size: Floats  # Of the cell.
    width: Floats  # Of a smoothed edge there, which sets the scale of all distances.
    height: Floats
    blur: Floats  # The standard deviation of the peak.
    softness: Floats  # That, over the width that the cell and the smoothing alone give.
    rise: Floats  # In the plane (n, 2): the logarithm of the height behind and ahead, over this.

    def only(self, index: Ints | Bools) -> "RidgePoints":
        index = np.flatnonzero(index) if index.dtype == bool else index
        return RidgePoints._make(values.take(index, axis=0) for values in self)


def diffusivity_for(p: Parameters) -> float:
    return min(max(DIFFUSIVITY, p.cell_size**2 / p.alpha), 1.0)  # A cell is the least scale.


def smoothed_twice(loop: Loop, v: float) -> tuple[list[Floats], list[Floats]]:
    """Each channel after one solve with this `v`, and after two. The loop's u stays. Collective.

    The second solve rounds the cusp of the gradient at an edge into a peak.
    """
    smoother = loop.smoother
    smoother.operator.set_diffusivity(v)
    channels = [smoother.unsolved(channel) for channel in loop.channels]
    loop.cg_iterations += smoother.solve(channels)
    twice, iterations = zip(*(smoother.smooth_again(each.u) for each in channels), strict=True)
    loop.cg_iterations += sum(iterations)
    smoother.operator.set_diffusivity(1.0)
    return [channel.u for channel in channels], list(twice)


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
    steep = sampler.of(lambda part: [steepness(tensor.values[part].T)], tensor.values.dtype)

    def heights(cell: Ints, points: Floats, size: Floats) -> Floats:
        if slopes is None:
            return np.asarray(steep.at(points, size)[0])
        own = slopes.values.take(cell, axis=0).T
        norm = np.sqrt(np.einsum("kn,kn->n", own, own))
        along: Floats = np.einsum("kn,kn->n", slopes.at(points, size), own) / norm
        np.maximum(along, OTHER_FLANK * norm, out=along)
        return along

    found = [
        _peaks(cells, heights, tensor, part.start + np.flatnonzero(wanted[part]), widths)
        for part in chunks(len(cells))
    ]
    cell, centre, height, blur = map(np.concatenate, zip(*found, strict=True))
    size = cells.size[cell].astype(np.float64)
    heading = best_heading(tensor.at(centre, size))

    # Cells on both sides of an edge find the same point.
    score = height / (extremes(cells.comm, height)[1] or 1)
    keys = priority(score, cells.midpoints[cell], cells.typical_size, RIDGE_LEVELS)
    is_even = cells.scale is None and cells.dimension == 2
    unit = extremes(cells.comm, cells.size)[1] if is_even else cells.typical_size
    footprint = Footprint(SPACING, max(float(widths.least(1.0)) / unit, 1.0))
    least = size if cells.voxel is None else np.full(len(size), cells.voxel.min())
    single = select(cells.comm, centre, heading, keys, footprint, least)
    single &= np.isfinite(normals(heading)[:, 0])
    arrays: tuple[Array, ...] = cell, centre, heading, size, height, blur
    cell, centre, heading, size, height, blur = (array[single] for array in arrays)

    reach, scale = cells.size_along(cell, heading), cells.scale_at(cell)
    width = np.maximum(reach, widths.least(scale))
    blur = blur.clip(reach, MOST_BLUR * width)
    softness = blur / np.maximum(reach, (cells.dimension - 1) * widths.smoothing * scale)
    is_soft, rise = softness > VERY_SOFT[cells.dimension], np.empty((len(cell), 0))
    if cells.dimension == 2:
        step = ALONG * blur[:, None] * tangents(heading)
        beside = np.column_stack([steep.at(centre + side, size)[0] for side in (-step, step)])
        rise = np.log(beside / height[:, None] + 1e-9)
        fades = is_soft & (rise > np.log(FADING[2])).any(axis=1)
    elif cells.voxel is None:
        fades = greatest_near(cells.comm, centre, 3 * blur * is_soft, height) >= FADING[3] * height
    else:  # A scan has no such ridges, and would only lose those at junctions.
        fades = np.zeros(len(cell), bool)
    points = RidgePoints(cell, centre, heading, size, width, height, blur, softness, rise)
    return points.only(~fades)


def _peaks(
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
