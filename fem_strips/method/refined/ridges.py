"""The points at which a gradient peaks along its own direction, to a fraction of a cell."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint, best_angle, normals, steepness
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.method.selection.sampling import Sampler
from fem_strips.runtime.arrays import Bools, Floats, Ints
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
    cells: Cells, sampler: Sampler, tensor: Floats, wanted: Bools, width: Floats
) -> RidgePoints:
    """The ridge points of `tensor`'s steepness in the `wanted` cells. Collective."""
    steep = sampler.of(steepness(tensor)[None])
    cell = np.flatnonzero(wanted)
    centre, normal = cells.midpoints[cell], normals(best_angle(tensor[:, cell]))
    for _ in range(2):  # The second fit is centred on the peak, which removes the first one's bias.
        size, step = cells.size[cell].astype(np.float64), width[cell, None] * normal
        with np.errstate(divide="ignore", invalid="ignore"):
            before, here, after = (
                np.log(steep.at(centre + side * step, size)[0]) for side in (-1, 0, 1)
            )
            fall = 2 * here - before - after
            shift = (after - before) / (2 * fall)
        peaks = (fall > 2 * LEAST_FALL) & (np.abs(shift) * width[cell] <= 0.75 * size)
        centre = centre[peaks] + shift[peaks, None] * step[peaks]
        cell, normal, size, height = cell[peaks], normal[peaks], size[peaks], np.exp(here[peaks])
    angle = best_angle(sampler.of(tensor).at(centre, size))

    # Cells on both sides of an edge find the same point.
    height /= extremes(cells.comm, height)[1]
    keys = priority(height, cells.midpoints[cell], cells.typical_size, RIDGE_LEVELS)
    across = cells.comm.allreduce((width / cells.size).min(initial=np.inf), MPI.MIN)
    single = select(cells.comm, centre, angle, keys, Footprint(SPACING, across), scale=size)
    single &= np.isfinite(angle)
    cell = cell[single]
    return RidgePoints(cell, centre[single], angle[single], size[single], width[cell])
