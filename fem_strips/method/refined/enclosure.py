"""The re-solve that tells the border of a region from a scrap of edge.

Every ridge lowers v, the more the more salient it is, and the smoothing problem is solved again with
a very large α. A closed border then still holds a jump of u, while u flows round anything open.
"""

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.coarse_grid import CoarseGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.strips import normals, tangents
from fem_strips.method.refined.ridges import RidgePoints
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.kernels import kernel

# All lengths are in squares of the coarse grid.
ALPHA = 7000.0
HALF_CUT, STEEPNESS, LEAST_V = 0.35, 5, 1e-4  # v = 1 / (1 + (salience / HALF_CUT)^STEEPNESS)
CUT_REACH = 1.0  # To either side of a ridge point, which closes small gaps.
JUMP_REACH = 4 / 3
TOLERANCE = 1e-3


@phase("re-solve")
def measure_jumps(
    smoother: Smoother, cells: Cells, points: RidgePoints, salience: Floats, u: Floats
) -> tuple[Floats, int]:
    """How far the channels `u` still jump at each point, and the CG iterations. Collective."""
    grid = CoarseGrid(cells)
    sums = grid.sums(lambda part: [smoother.midpoints.value(row, part) for row in u], smoother.known)
    centre, cut = grid.local(points.centre), np.zeros(grid.shape)
    _draw(centre, CUT_REACH * tangents(points.angle), salience, cut)
    v = np.maximum(1 / (1 + (cut / HALF_CUT) ** STEEPNESS), LEAST_V)
    far, iterations = grid.smoothed(sums, v, ALPHA, TOLERANCE)
    jumps = _differences(np.ascontiguousarray(far), centre, JUMP_REACH * normals(points.angle))
    return np.linalg.norm(jumps, axis=1), iterations


@kernel
def _draw(centres: Floats, halves: Floats, values: Floats, squares: Floats) -> None:
    """Each square gets the greatest value of the lines that cross it."""
    for i in range(len(centres)):
        for step in range(-6, 7):
            # The offset keeps a line that runs along the squares' sides on one side of them.
            x = centres[i, 0] + halves[i, 0] * step / 6.1 + 0.013
            y = centres[i, 1] + halves[i, 1] * step / 6.1 + 0.007
            if 0 <= y < squares.shape[0] and 0 <= x < squares.shape[1]:
                squares[int(y), int(x)] = max(squares[int(y), int(x)], values[i])


@kernel
def _differences(nodes: Floats, centres: Floats, steps: Floats) -> Floats:
    """Between the bilinear values a step before and behind each centre."""
    rows, columns, count = nodes.shape
    result = np.zeros((len(centres), count))
    for i in range(len(centres)):
        for sign in (-1, 1):
            x = min(max(centres[i, 0] + sign * steps[i, 0], 0.0), columns - 1.0)
            y = min(max(centres[i, 1] + sign * steps[i, 1], 0.0), rows - 1.0)
            left, top = min(int(x), columns - 2), min(int(y), rows - 2)
            for row in (top, top + 1):
                for column in (left, left + 1):
                    weight = sign * (1 - abs(x - column)) * (1 - abs(y - row))
                    for k in range(count):
                        result[i, k] += weight * nodes[row, column, k]
    return result
