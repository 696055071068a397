"""The far solve, which tells the outline of a region from an isolated fragment of edge.

Every ridge point lowers v, and the more so the more salient its cues make it. The smoothing problem
is then solved on a coarse grid with a very large α. At each place, u becomes the mean of the data
over all that diffusion can reach from there. So u keeps a jump across a closed outline, and evens
out round the ends of an open one.

All lengths here are counted in squares of the coarse grid.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.task import Task
from fem_strips.fem.coarse_grid import CoarseGrid
from fem_strips.geometry.strips import tangents
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.kernels import bare_kernel
from fem_strips.runtime.costs import timed

# The square of the smoothing length. Fitted by benchmarks/tune.py.
FAR_ALPHA = 7000.0
# Under a ridge, v = 1 / (1 + (salience / HALF_CUT_SALIENCE)^CUT_POWER).
# Fitted by benchmarks/tune.py.
HALF_CUT_SALIENCE = 0.33
# The greater this power, the more abruptly v falls. Fitted by benchmarks/tune.py.
CUT_POWER = 5
# The least v, which lets a little pass even a closed outline. Fitted by benchmarks/tune.py.
MIN_DIFFUSIVITY = 1e-4
# A point lowers v so far along its tangent, which closes small gaps. Fitted by benchmarks/tune.py.
CUT_HALF_LENGTH = 1.5
# A jump is taken between the points so far to either side of the ridge.
# Fitted by benchmarks/tune.py.
JUMP_DISTANCE = 1.2
DETAIL_FLOOR = 0.002  # In contrasts. Less detail than this is no texture.

POINTS_PER_CHUNK = 1 << 11  # Fewer than usual, since each point reads four rows of all fields.

# The fields that are smoothed are x and y, the detail, and then the channels of the data.
_DETAIL = 2
_FIRST_CHANNEL = 3


class Jumps(NamedTuple):
    """The size of the far solve's jump across each ridge point, for several kinds of data."""

    value: Floats  # Of all channels, in contrasts.
    chroma: Floats  # Of the two colour differences. Without colour it is the same as `value`.
    texture: Floats  # Of the logarithm of the amount of fine detail.
    position: Floats  # Of x and y. It tells how far apart the centres of the two sides are.


@timed("re-solve")
def measure_jumps(task: Task, points: RidgePoints, salience: Floats, cell_data: Floats) -> Jumps:
    """Run the far solve, and measure its jumps across this rank's ridge points. Collective.

    Args:
        task: The task. The solve's CG iterations are added to those of its loop.
        points: This rank's ridge points.
        salience: Their salience from the cues alone.
        cell_data: A row for each cell, with its fine detail and then its channels, in contrasts.
    """
    loop = task.loop
    grid = CoarseGrid(loop.cells)
    f = grid.means(cell_data, loop.smoother.has_data)
    f[:, :, _DETAIL] = np.log(f[:, :, _DETAIL] + DETAIL_FLOOR)

    centres = grid.local(points.centre)
    salience_of_squares = np.zeros(grid.shape)
    tangent = tangents(points.heading)
    _draw_lines(centres, CUT_HALF_LENGTH * tangent, salience, salience_of_squares)
    v = 1 / (1 + (salience_of_squares / HALF_CUT_SALIENCE) ** CUT_POWER)
    v = np.maximum(v, MIN_DIFFUSIVITY)

    u, iterations = grid.smoothed(f, v, FAR_ALPHA)
    loop.cg_iterations += iterations
    u = np.ascontiguousarray(u)

    steps = JUMP_DISTANCE * np.column_stack([-tangent[:, 1], tangent[:, 0]])
    jumps = np.empty((u.shape[2], len(centres)))
    for chunk in chunks(len(centres), POINTS_PER_CHUNK):
        ahead = _interpolate(u, centres[chunk] + steps[chunk])
        behind = _interpolate(u, centres[chunk] - steps[chunk])
        jumps[:, chunk] = (ahead - behind).T

    of_channels = jumps[_FIRST_CHANNEL:]
    of_chroma = of_channels[1:] if task.is_colour else of_channels
    return Jumps(
        value=np.linalg.norm(of_channels, axis=0),
        chroma=np.linalg.norm(of_chroma, axis=0),
        texture=np.abs(jumps[_DETAIL]),
        position=np.linalg.norm(jumps[:_DETAIL], axis=0),
    )


@bare_kernel
def _draw_lines(centres: Floats, half_lines: Floats, values: Floats, squares: Floats) -> None:
    """Raise each of the `squares` to the greatest of the `values` of the lines that cross it.

    Line i runs from `centres[i] - half_lines[i]` to `centres[i] + half_lines[i]`, and is sampled at
    17 points.
    """
    for i in range(len(centres)):
        for step in range(-8, 9):
            # The offsets keep a line that runs along the squares' sides on one side of them.
            x = centres[i, 0] + half_lines[i, 0] * step / 8.1 + 0.013
            y = centres[i, 1] + half_lines[i, 1] * step / 8.1 + 0.007
            if 0 <= y < squares.shape[0] and 0 <= x < squares.shape[1]:
                row = int(y)
                column = int(x)
                squares[row, column] = max(squares[row, column], values[i])


def _interpolate(nodal_values: Floats, points: Floats) -> Floats:
    """Interpolate a (rows, columns, k) array bilinearly at (n, 2) points, clamped to the grid."""
    row_count, column_count, field_count = nodal_values.shape
    last_node = np.array([column_count - 1, row_count - 1])
    points = points.clip(0, last_node)
    square = np.minimum(points.astype(int), last_node - 1)
    s, t = (points - square).T[..., None]

    table = nodal_values.reshape(-1, field_count)
    first_node = square[:, 1] * column_count + square[:, 0]
    value_00 = table.take(first_node, axis=0)
    value_10 = table.take(first_node + 1, axis=0)
    value_01 = table.take(first_node + column_count, axis=0)
    value_11 = table.take(first_node + column_count + 1, axis=0)
    on_first_row = value_00 + s * (value_10 - value_00)
    on_second_row = value_01 + s * (value_11 - value_01)
    values: Floats = (1 - t) * on_first_row + t * on_second_row
    return values
