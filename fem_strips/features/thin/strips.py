"""A line offers strips as wide as itself, since they must cut both of its flanks to save much."""

import numpy as np

from fem_strips.features.sampling import Sampler
from fem_strips.features.task import Task
from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.strips import normals, strips_at
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Array, Floats

FLANKS = 2.0  # A strip is so many cells wider than its line.


def strips_over(task: Task, sampler: Sampler, valleys: Valleys, width: Floats) -> Array:
    """Or plates, with the gradient of the steeper flank. Collective."""
    loop, p, (cell, centre, heading, size, *_) = task.loop, task.parameters, valleys
    scale = np.maximum(
        loop.cells.scale_at(cell), (width + FLANKS * size) / (p.width or 2 * p.delta)
    )
    steepness = gradient_norm_on(loop.smoother.midpoints, [channel.u for channel in loop.channels])
    table, step = (
        sampler.tabulate(lambda part: [steepness[part]]),
        (width + size)[:, None] / 2 * normals(heading),
    )
    gradient = np.fmax(*(table.at(centre + side, size)[0] for side in (-step, step)))
    return strips_at(centre, heading, gradient=gradient, scale=scale)
