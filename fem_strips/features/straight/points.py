"""The ridge points of a lightly smoothed field, from which long strips grow."""

from functools import partial

import numpy as np

from fem_strips.features.calibration import MIN_ALPHA
from fem_strips.features.ridges.survey import EdgeWidths, RidgePoints, find_ridges, smoothed_twice
from fem_strips.features.sampling import Sampler
from fem_strips.features.straight.growth import Points
from fem_strips.features.task import Task
from fem_strips.geometry.strips import tangents
from fem_strips.geometry.tensors import steepness
from fem_strips.method.parameters import GREY_LEVELS
from fem_strips.method.steepness import structure_tensor_on
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.statistics import extremes

DIFFUSIVITY = 1 / 24  # For the survey. With the least α, each solve is then a mean of 3 × 3 pixels.
LEAST_GRADIENT, ABOVE_NOISE = 1.3, 2.5  # In the grey levels of `Points`, and in deviations.
BEYOND = np.array([(-2.0, 0.0), (2.0, 0.0)])  # Where a point looks for an edge that crosses.


def ridge_points(task: Task) -> tuple[RidgePoints, Points, float]:
    """With the deviation that noise gives their gradients. Collective."""
    loop, p, span, least_salience = task.loop, task.parameters, task.span, task.least_salience
    smoother, cells, midpoints = loop.smoother, loop.cells, loop.smoother.midpoints
    twice = smoothed_twice(loop, DIFFUSIVITY)[1]

    with timed("ridges"):
        stiffness, noise = p.alpha / p.cell_size**2, p.noise or 0
        stretch = max(stiffness / MIN_ALPHA, 1.0) ** 0.5  # A point's unit, over its cell's size.
        level = (max(p.contrast or 0, 2 * noise) or span) / GREY_LEVELS
        of_noise = noise / (3 + 12 * DIFFUSIVITY * stiffness)  # Of one component of the gradient.
        least = max(LEAST_GRADIENT * level / stretch, ABOVE_NOISE * of_noise) * least_salience

        largest = extremes(cells.comm, cells.size)[1]
        sampler = Sampler(cells, smoother.has_data, 8 * stretch * largest)
        tensor = sampler.tabulate(partial(structure_tensor_on, midpoints, twice))
        wanted = loop.L & (steepness(tensor.values[: len(cells)].T) * cells.size > least)
        widths = EdgeWidths((DIFFUSIVITY * p.alpha) ** 0.5, 0.0, p.cell_size)
        slopes = sampler.tabulate(
            lambda part: [row for u in twice for row in midpoints.gradient(u, part)]
        )
        ridges = find_ridges(cells, sampler, tensor, wanted, widths, slopes)

        unit, tangent = stretch * ridges.size, tangents(ridges.heading)
        cos, sin = tangent.T
        along_x, along_y = (
            slopes.at(ridges.centre, ridges.size).reshape(len(twice), 2, -1).swapaxes(0, 1)
        )
        rising = np.ascontiguousarray(((along_y * cos - along_x * sin) * unit / level).T)
        beyond = tensor.around(ridges.centre, ridges.size, tangent, stretch * BEYOND)
        square = np.nan_to_num((beyond * [cos**2, 2 * cos * sin, sin**2]).sum(axis=0))
        gradient, crossing = np.linalg.norm(rising, axis=1) + 1e-9, square.clip(0) ** 0.5
        points = Points(tangent, rising, gradient, crossing * unit / level, unit)
        return ridges, points, of_noise * stretch / level
