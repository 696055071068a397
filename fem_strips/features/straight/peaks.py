"""Non-maximum suppression of the slope of u, with its sign, to a fraction of a cell.

This is a lighter survey than that of `features/ridges`. Only the part of ∇u counts that lies along
a cell's own gradient, so a fine line has a ridge on each of its flanks. One fit places a point well
enough, since `centring` fits each strip to f afterwards.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.ridges.survey import MIN_PEAK_FALL, MIN_POINT_SPACING
from fem_strips.features.sampling import CellTable
from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint
from fem_strips.geometry.tensors import best_angle, steepest_direction
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# In cell sizes: how far a peak may lie from the midpoint of its cell. It is a little over a half,
# so that a peak between two cells is not lost to both.
MAX_PEAK_SHIFT = 0.55
# A slope of the opposite sign counts as this fraction of the cell's own, as a logarithm is taken.
OPPOSITE_SLOPE_FRACTION = 0.05


class Peaks(NamedTuple):
    """The n points of ridges that were found from this rank's cells.

    Attributes:
        cell: The cell from which each point was found. The point may lie just outside it.
        centre: The (n, 2) positions.
        angle: The angle of the ridge's tangent.
        size: The size of the cell.
    """

    cell: Ints
    centre: Floats
    angle: Floats
    size: Floats


def find_peaks(
    cells: Cells, wanted: Bools, gradients: CellTable, tensor: CellTable, smoothing_length: float
) -> Peaks:
    """Find about one point for each cell along a ridge. Collective.

    Args:
        cells: This rank's cells.
        wanted: Whether to search from each cell.
        gradients: The components of ∇u of all channels, without a unit.
        tensor: Their structure tensor.
        smoothing_length: That of u, among typical cells.
    """
    fits = []
    for chunk in chunks(len(cells)):
        cell = chunk.start + np.flatnonzero(wanted[chunk])
        fits.append(_fit_peaks(cells, cell, gradients, tensor, smoothing_length))
    cell, centre, height = map(np.concatenate, zip(*fits, strict=True))
    size = cells.size[cell].astype(np.float64)
    angle = best_angle(tensor.at(centre, size))

    # Several cells may have found the same peak, and only one of them must count.
    keys = priority(height, cells.midpoints.take(cell, axis=0), cells.typical_size, RIDGE_LEVELS)
    width_in_cells = max(smoothing_length / cells.typical_size, 1.0)
    footprint = Footprint(along=MIN_POINT_SPACING, across=width_in_cells)
    is_distinct = select(cells.comm, centre, angle, keys, footprint, scale=size)
    kept = np.flatnonzero(is_distinct & np.isfinite(angle))
    return Peaks(cell[kept], centre.take(kept, axis=0), angle[kept], size[kept])


def _fit_peaks(
    cells: Cells, cell: Ints, gradients: CellTable, tensor: CellTable, smoothing_length: float
) -> tuple[Ints, Floats, Floats]:
    """Fit a Gaussian to three samples of the slope along ∇u, round the midpoint of each `cell`.

    Returns:
        Those cells that have a peak near their midpoint, its (n, 2) positions, and its heights.
    """
    midpoint = cells.midpoints.take(cell, axis=0)
    direction = steepest_direction(tensor.values.take(cell, axis=0).T)
    size = cells.size_along(cell, direction.T)
    width = np.maximum(size, smoothing_length * cells.scale_at(cell))
    step = np.ascontiguousarray((width * direction).T)

    own_gradient = gradients.values.take(cell, axis=0).T.astype(np.float64)
    own_norm = np.sqrt(np.einsum("kn,kn->n", own_gradient, own_gradient))

    def slope_at(points: Floats) -> Floats:
        slope: Floats = np.einsum("kn,kn->n", gradients.at(points, size), own_gradient) / own_norm
        np.maximum(slope, OPPOSITE_SLOPE_FRACTION * own_norm, out=slope)
        return slope

    height = slope_at(midpoint)
    fall_behind = np.log(height / slope_at(midpoint - step))
    fall_ahead = np.log(height / slope_at(midpoint + step))
    concavity = fall_behind + fall_ahead
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = (fall_behind - fall_ahead) / (2 * concavity)  # To the vertex, in steps.
    is_peak = concavity > 2 * MIN_PEAK_FALL
    is_near = np.abs(shift) * width <= MAX_PEAK_SHIFT * size

    kept = np.flatnonzero(is_peak & is_near)
    centre = midpoint.take(kept, axis=0) + shift[kept, None] * step.take(kept, axis=0)
    return cell[kept], centre, height[kept]
