"""The strips of thin lines. Each is as wide as its line, since it must cut both flanks to pay."""

import numpy as np

from fem_strips.features.sampling import Sampler
from fem_strips.features.task import Task
from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.strips import normals, strips_at
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Array, Floats


def strips_over(task: Task, sampler: Sampler, valleys: Valleys, width: Floats) -> Array:
    """Make each point's strip or plate, with the gradient of its steeper flank. Collective."""
    loop = task.loop
    parameters = task.parameters
    width_with_flanks = width + 2 * valleys.size
    usual_strip_width = parameters.width or 2 * parameters.delta
    scale = np.maximum(loop.cells.scale_at(valleys.cell), width_with_flanks / usual_strip_width)

    gradient = gradient_norm_on(loop.smoother.midpoints, [channel.u for channel in loop.channels])
    table = sampler.tabulate(lambda chunk: [gradient[chunk]])
    to_flank = (width + valleys.size)[:, None] / 2 * normals(valleys.heading)
    (left,) = table.at(valleys.centre + to_flank, valleys.size)
    (right,) = table.at(valleys.centre - to_flank, valleys.size)
    return strips_at(valleys.centre, valleys.heading, gradient=np.fmax(left, right), scale=scale)
