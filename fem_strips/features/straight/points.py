"""The ridge points of a lightly smoothed field, from which long strips grow."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.calibration import MIN_ALPHA
from fem_strips.features.ridges.survey import EdgeWidths, RidgePoints, find_ridges, smoothed_twice
from fem_strips.features.sampling import CellTable, Sampler
from fem_strips.features.task import Task
from fem_strips.geometry.strips import tangents
from fem_strips.geometry.tensors import steepness
from fem_strips.method.parameters import GREY_LEVELS
from fem_strips.method.steepness import structure_tensor_on
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.statistics import extremes

DIFFUSIVITY = 1 / 24  # With the least α, each solve is then a mean of 3 × 3 pixels.
# Fainter ridges make no salient strip, and only cost time. It is in the units of `LinePoints`.
MIN_GRADIENT = 1.3
# A ridge must also rise above so many standard deviations of the noise in one component of ∇u.
# Fitted by benchmarks/tune.py.
MIN_GRADIENT_IN_DEVIATIONS = 2.5
# A point looks so many units behind and ahead for an edge that crosses.
# Fitted by benchmarks/tune.py.
CROSSING_DISTANCE = 2.0


class LinePoints(NamedTuple):
    """What the growth of strips needs to know of n ridge points.

    Slopes are counted in grey levels for each unit, as if the contrast were the full 255.

    Attributes:
        tangent: The (n, 2) unit vectors along the ridge.
        slopes: The (n, channels) slopes of u along the normal.
        gradient: The norm of those.
        crossing_gradient: The slope along the tangent, a little behind and ahead.
        unit: The unit of lengths. It is the cell's size, or more if noise has raised α.
    """

    tangent: Floats
    slopes: Floats
    gradient: Floats
    crossing_gradient: Floats
    unit: Floats


def find_line_points(task: Task) -> tuple[RidgePoints, LinePoints, float]:
    """Find the points from which strips may grow. Collective.

    Returns:
        The points, their slopes, and the standard deviation that noise gives those slopes.
    """
    loop = task.loop
    parameters = task.parameters
    cells = loop.cells
    midpoints = loop.smoother.midpoints
    fields = smoothed_twice(loop, DIFFUSIVITY)[1]

    with timed("ridges"):
        alpha_in_cells = parameters.alpha / parameters.cell_size**2
        unit_in_cells = max(alpha_in_cells / MIN_ALPHA, 1.0) ** 0.5
        grey_level = (parameters.contrast or task.span) / GREY_LEVELS
        # What the two solves leave of white noise, in the change of u across one cell.
        noise_change = (parameters.noise or 0) / (3 + 12 * DIFFUSIVITY * alpha_in_cells)
        min_change = task.least_salience * max(
            MIN_GRADIENT * grey_level / unit_in_cells, MIN_GRADIENT_IN_DEVIATIONS * noise_change
        )

        _, largest_cell = extremes(cells.comm, cells.size)
        # Six units are for the search for a ridge, and for the splines.
        reach = (CROSSING_DISTANCE + 6) * unit_in_cells * largest_cell
        sampler = Sampler(cells, loop.smoother.has_data, reach)
        tensor = sampler.tabulate(partial(structure_tensor_on, midpoints, fields))
        gradients = sampler.tabulate(
            lambda chunk: [component for u in fields for component in midpoints.gradient(u, chunk)]
        )
        change = steepness(tensor.values[: len(cells)].T) * cells.size
        widths = EdgeWidths(
            by_smoothing=(DIFFUSIVITY * parameters.alpha) ** 0.5,
            by_data=0.0,
            cell_size=parameters.cell_size,
        )
        wanted = loop.L & (change > min_change)
        ridges = find_ridges(cells, sampler, tensor, wanted, widths, gradients)
        points = _measure_slopes(ridges, gradients, tensor, unit_in_cells, grey_level)
    return ridges, points, noise_change * unit_in_cells / grey_level


def _measure_slopes(
    ridges: RidgePoints,
    gradients: CellTable,
    tensor: CellTable,
    unit_in_cells: float,
    grey_level: float,
) -> LinePoints:
    """Sample the `gradients` of all channels on the ridges, and the structure `tensor` nearby."""
    unit = unit_in_cells * ridges.size
    tangent = tangents(ridges.heading)
    cos, sin = tangent.T

    components = gradients.at(ridges.centre, ridges.size)
    along_normal = components[1::2] * cos - components[::2] * sin
    slopes = np.ascontiguousarray((along_normal * unit / grey_level).T)

    behind_and_ahead = unit_in_cells * CROSSING_DISTANCE * np.array([(-1, 0), (1, 0)])
    xx, xy, yy = tensor.around(ridges.centre, ridges.size, tangent, behind_and_ahead)
    squared_along_tangent = np.nan_to_num(xx * cos**2 + 2 * xy * cos * sin + yy * sin**2)
    return LinePoints(
        tangent=tangent,
        slopes=slopes,
        gradient=np.linalg.norm(slopes, axis=1) + 1e-9,  # Its logarithm is taken.
        crossing_gradient=np.sqrt(squared_along_tangent.clip(0)) * unit / grey_level,
        unit=unit,
    )
