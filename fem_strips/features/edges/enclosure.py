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
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.kernels import bare_kernel
from fem_strips.runtime.costs import phase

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
    u, step = np.ascontiguousarray(u), JUMP_REACH * normals(points.heading)
    jumps = np.empty((len(centre), u.shape[2]))
    for some in chunks(len(centre), 1 << 11):
        jumps[some] = _at(u, centre[some] + step[some]) - _at(u, centre[some] - step[some])
    parts = jumps[:, 3:], jumps[:, 3 + is_colour :], jumps[:, 2:3], jumps[:, :2]
    return Jumps(*(np.linalg.norm(part, axis=1) for part in parts)), iterations


@bare_kernel
def _draw(centres: Floats, halves: Floats, values: Floats, squares: Floats) -> None:
    """Each square gets the greatest value of the lines that cross it."""
    for i in range(len(centres)):
        for step in range(-8, 9):
            # The offset keeps a line that runs along the squares' sides on one side of them.
            x = centres[i, 0] + halves[i, 0] * step / 8.1 + 0.013
            y = centres[i, 1] + halves[i, 1] * step / 8.1 + 0.007
            if 0 <= y < squares.shape[0] and 0 <= x < squares.shape[1]:
                squares[int(y), int(x)] = max(squares[int(y), int(x)], values[i])


def _at(nodes: Floats, points: Floats) -> Floats:
    """The bilinear values of the (rows, columns, k) `nodes`."""
    columns, last = nodes.shape[1], np.array(nodes.shape[1::-1]) - 1
    points = points.clip(0, last)
    corner = np.minimum(points.astype(int), last - 1)
    (s, t), first = (points - corner).T[..., None], corner[:, 1] * columns + corner[:, 0]
    table = nodes.reshape(-1, nodes.shape[2])
    a, b, c, d = (table.take(first + k, axis=0) for k in (0, 1, columns, columns + 1))
    values: Floats = (1 - t) * (a + s * (b - a)) + t * (c + s * (d - c))
    return values
