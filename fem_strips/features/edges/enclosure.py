"""The re-solve that tells the border of a region from a scrap of edge.

Every ridge lowers v, the more the more salient it is, and the smoothing problem is solved again
with a very large α. At each place u is then the mean of the data over all that can be reached from
there. A closed border holds a jump of u, while u flows round anything open.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.fem.cells import Cells
from fem_strips.fem.coarse_grid import CoarseGrid
from fem_strips.geometry.strips import normals, tangents
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.kernels import kernel

# Tuned on BSDS500 `train`. All lengths are in squares of the coarse grid.
ALPHA = 7000.0
HALF_CUT, STEEPNESS, LEAST_V = 0.33, 5, 1e-4  # v = 1 / (1 + (salience / HALF_CUT)^STEEPNESS)
CUT_REACH = 1.5  # To either side of a ridge point, which closes small gaps.
JUMP_REACH = 1.2
SMOOTH = 0.002  # Detail below this share of the contrast is no texture.
TOLERANCE = 0.1  # Of the residual. It leaves errors of about 2 % in the jumps.


class Jumps(NamedTuple):
    """How far the re-solved u jumps across each ridge point, for several kinds of data."""

    value: Floats  # All channels, in contrasts.
    chroma: Floats  # Those of colour alone, or else the same.
    texture: Floats  # The logarithm of the amount of fine detail.
    place: Floats  # x and y: how far apart the centres of what lies on the two sides are.


@phase("re-solve")
def measure_jumps(
    cells: Cells, known: Bools, points: RidgePoints, salience: Floats, data: Floats, is_colour: bool
) -> tuple[Jumps, int]:
    """For each cell, `data` has its detail and its channels. Also the CG iterations. Collective."""
    grid = CoarseGrid(cells)
    f = grid.means(data, known)
    f[:, :, 2] = np.log(f[:, :, 2] + SMOOTH)
    centre, cut = grid.local(points.centre), np.zeros(grid.shape)
    _draw(centre, CUT_REACH * tangents(points.heading), salience, cut)
    v = np.maximum(1 / (1 + (cut / HALF_CUT) ** STEEPNESS), LEAST_V)
    u, iterations = grid.smoothed(f, v, ALPHA, TOLERANCE)
    jumps = _differences(np.ascontiguousarray(u), centre, JUMP_REACH * normals(points.heading))
    parts = jumps[:, 3:], jumps[:, 3 + is_colour :], jumps[:, 2:3], jumps[:, :2]
    return Jumps(*(np.linalg.norm(part, axis=1) for part in parts)), iterations


@kernel
def _draw(centres: Floats, halves: Floats, values: Floats, squares: Floats) -> None:
    """Each square gets the greatest value of the lines that cross it."""
    for i in range(len(centres)):
        for step in range(-8, 9):
            # The offset keeps a line that runs along the squares' sides on one side of them.
            x = centres[i, 0] + halves[i, 0] * step / 8.1 + 0.013
            y = centres[i, 1] + halves[i, 1] * step / 8.1 + 0.007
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
