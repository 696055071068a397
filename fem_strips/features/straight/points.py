"""The ridge points of a lightly smoothed field, from which long strips grow."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.calibration import MIN_ALPHA
from fem_strips.features.ridges.survey import smoothed_twice
from fem_strips.features.sampling import CellTable, Sampler
from fem_strips.features.straight.peaks import Peaks, find_peaks
from fem_strips.features.task import Task
from fem_strips.fem.midpoints import Midpoints
from fem_strips.geometry.strips import tangents
from fem_strips.geometry.tensors import steepness, structure_tensor
from fem_strips.method.loop import Loop
from fem_strips.method.parameters import GREY_LEVELS
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.statistics import extremes

DIFFUSIVITY = 1 / 24  # With the least α, each solve is then a mean of 3 × 3 pixels.
# Fainter ridges make no salient strip, and only cost time. It is in the units of `LinePoints`.
MIN_GRADIENT = 1.3
# A ridge must also rise above so many standard deviations of the noise in one component of ∇u.
# Fitted by benchmarks/tune.py.
MIN_GRADIENT_IN_DEVIATIONS = 2.5
# It must also be so many times as steep as the loop's default threshold. The loop's u is smoother,
# so a fainter edge would get no strips there.
MIN_GRADIENT_IN_THRESHOLDS = 2.5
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


def find_line_points(task: Task) -> tuple[Peaks, LinePoints, float]:
    """Find the points from which strips may grow. Collective.

    Returns:
        The points, their slopes, and the standard deviation that noise gives those slopes.
    """
    loop = task.loop
    parameters = task.parameters
    cells = loop.cells
    alpha_in_cells = parameters.alpha / parameters.cell_size**2
    fields = _lightly_smoothed(loop, alpha_in_cells)

    with timed("ridges"):
        unit_in_cells = max(alpha_in_cells / MIN_ALPHA, 1.0) ** 0.5
        grey_level = (parameters.contrast or task.span) / GREY_LEVELS
        # What the two solves leave of white noise, in the change of u across one cell.
        noise_change = (parameters.noise or 0) / (3 + 12 * DIFFUSIVITY * alpha_in_cells)
        noise = noise_change * unit_in_cells / grey_level
        # Slopes are counted in grey levels for each typical unit, which single precision can hold.
        factor = unit_in_cells * parameters.cell_size / grey_level
        least_gradient = task.least_salience * max(
            MIN_GRADIENT,
            MIN_GRADIENT_IN_DEVIATIONS * noise,
            MIN_GRADIENT_IN_THRESHOLDS * factor * task.default_threshold,
        )

        _, largest_cell = extremes(cells.comm, cells.size)
        # Six units are for the search for a ridge, and for the splines.
        reach = (CROSSING_DISTANCE + 6) * unit_in_cells * largest_cell
        sampler = Sampler(cells, loop.smoother.has_data, reach)
        gradients, tensor = _tabulate_gradients(sampler, loop.smoother.midpoints, fields, factor)
        del fields

        gradient = steepness(tensor.values[: len(cells)].T) * (cells.size / parameters.cell_size)
        wanted = loop.L & (gradient > least_gradient)
        smoothing_length = (DIFFUSIVITY * parameters.alpha) ** 0.5
        peaks = find_peaks(cells, wanted, gradients, tensor, smoothing_length)
        points = _measure_slopes(peaks, gradients, tensor, unit_in_cells, parameters.cell_size)
    return peaks, points, noise


def _lightly_smoothed(loop: Loop, alpha_in_cells: float) -> list[Floats]:
    """Return each channel of f after two solves with v = `DIFFUSIVITY`. Collective."""
    smoother = loop.smoother
    if loop.cells.is_grid and alpha_in_cells == MIN_ALPHA:
        # The operator is then nearly the lumped mass matrix, so a local mean stands for a solve.
        return [smoother.local_mean(smoother.unsolved(channel)) for channel in loop.channels]
    _, twice = smoothed_twice(loop, DIFFUSIVITY)
    return twice


def _tabulate_gradients(
    sampler: Sampler, midpoints: Midpoints, fields: list[Floats], factor: float
) -> tuple[CellTable, CellTable]:
    """Tabulate `factor` times the gradients of `fields`, and their structure tensor. Collective."""

    def gradients_on(chunk: slice) -> list[Floats]:
        return [component for u in fields for component in factor * midpoints.gradient(u, chunk)]

    def tensor_on(chunk: slice) -> Floats:
        return structure_tensor(np.split(gradients.values[chunk].T, len(fields)))

    gradients = sampler.tabulate(gradients_on, np.float32)
    return gradients, sampler.tabulate(tensor_on, np.float32)


def _measure_slopes(
    peaks: Peaks, gradients: CellTable, tensor: CellTable, unit_in_cells: float, cell_size: float
) -> LinePoints:
    """Sample the `gradients` of all channels on the ridges, and the structure `tensor` nearby."""
    scale = peaks.size / cell_size  # From the typical unit to each point's own.
    tangent = tangents(peaks.angle)
    cos, sin = tangent.T

    components = gradients.at(peaks.centre, peaks.size)
    slopes = (components[1::2] * cos - components[::2] * sin) * scale

    behind_and_ahead = unit_in_cells * CROSSING_DISTANCE * np.array([(-1, 0), (1, 0)])
    xx, xy, yy = tensor.around(peaks.centre, peaks.size, tangent, behind_and_ahead)
    squared_along_tangent = np.nan_to_num(xx * cos**2 + 2 * xy * cos * sin + yy * sin**2)
    return LinePoints(
        tangent=tangent,
        slopes=np.ascontiguousarray(slopes.T),
        gradient=np.sqrt(np.einsum("kn,kn->n", slopes, slopes)) + 1e-9,  # Its logarithm is taken.
        crossing_gradient=np.sqrt(squared_along_tangent.clip(0)) * scale,
        unit=unit_in_cells * peaks.size,
    )
