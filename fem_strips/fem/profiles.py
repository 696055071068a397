"""Samples of Q1 or P1 fields along short lines in the plane, whichever ranks hold their cells.

Each line is sent to the ranks whose cells it may cross. These interpolate the samples that lie in
their cells, and send them back. In a pixel grid, a sample's coordinates tell its cell. On any other
mesh, each cell finds the samples near it, and Newton's method maps them to the reference cell.
"""

import numpy as np

from fem_strips.fem.cells import CellArrays, Cells
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# The columns of `lines` at which the centre, the step and the weights of the channels begin.
_CENTRE = 0
_STEP = 2
_WEIGHTS = 4

# The halo is so many times as wide as it need be, so that rounding loses no line.
_HALO_SAFETY_FACTOR = 1.01

# A cell lies within so many of its sizes from its midpoint. No corner is further away than the
# longest side is long, and `cells_of` makes the size at least 0.65 of that side.
_CELL_RADIUS_IN_SIZES = 1.55

# A sample may lie so far outside a cell, in reference coordinates, and still count as inside.
_INSIDE_TOLERANCE = 1e-9

# Newton's method takes so many steps on a quadrilateral. It has converged if the residual before
# the last one is less than this fraction of the cell's size.
_NEWTON_STEPS = 4
_NEWTON_TOLERANCE = 1e-3


def profiles(
    cells: Cells, dofs: Ints, known: Bools, fields: Floats, lines: Floats, reach: int
) -> Floats:
    """Sample a weighted sum of `fields` at even steps along each of `lines`. Collective.

    Args:
        cells: This rank's cells.
        dofs: The dofs at the corners of each of them.
        known: For each of them, whether it has data.
        fields: The nodal values, shaped (channels, dofs).
        lines: A row for each line, with the x and y of its centre, the x and y of its step, and
            then a weight for each channel. The lines may lie on any rank's cells.
        reach: The number of steps to either side of the centre.

    Returns:
        The samples, shaped (lines, 2 * reach + 1). Those outside all cells with data are NaN.
    """
    own_count = len(lines)
    step_lengths = np.hypot(lines[:, _STEP], lines[:, _STEP + 1])
    _, longest_step = extremes(cells.comm, step_lengths)
    halo_width = _HALO_SAFETY_FACTOR * (reach * longest_step + cells.radius)
    halo = Halo(cells.comm, lines[:, _CENTRE:_STEP], halo_width, cells.box)
    lines = np.ascontiguousarray(halo.extend(lines))

    values = np.full((len(lines), 2 * reach + 1), np.nan)
    if cells.is_grid:
        _sample_grid(cells.bins, dofs, known, fields, lines, values)
    elif len(lines):
        samples = sort_into_bins(_sample_points(lines, reach))
        _sample_mesh(samples, cells.arrays, dofs, known, fields, lines, values)

    answered_lines, answers = halo.send_back(values[own_count:])
    np.fmax.at(values, answered_lines, answers)  # It prefers any number to NaN.
    return values[:own_count]


def _sample_points(lines: Floats, reach: int) -> Floats:
    """Return the (n, 2) positions of all samples, line after line."""
    centres = lines[:, None, _CENTRE:_STEP]
    steps = lines[:, None, _STEP:_WEIGHTS]
    steps_from_centre = np.arange(-reach, reach + 1)[:, None]
    points: Floats = centres + steps_from_centre * steps
    return points.reshape(-1, 2)


@bare_kernel
def _sample_grid(
    grid: Bins, dofs: Ints, known: Bools, fields: Floats, lines: Floats, values: Floats
) -> None:
    """Fill in those `values` that lie on this rank's unit squares, which are the bins of `grid`."""
    if len(known) == 0:
        return
    reach = values.shape[1] // 2
    for line in range(len(lines)):
        for k in range(values.shape[1]):
            steps_from_centre = k - reach
            x = lines[line, _CENTRE] + steps_from_centre * lines[line, _STEP] - grid.left
            y = lines[line, _CENTRE + 1] + steps_from_centre * lines[line, _STEP + 1] - grid.bottom
            if 0 <= x <= grid.columns and 0 <= y <= grid.rows:
                column = min(int(x), grid.columns - 1)
                row = min(int(y), grid.rows - 1)
                cell = row * grid.columns + column
                if known[cell]:
                    s = x - column
                    t = y - row
                    values[line, k] = _interpolate(fields, dofs, cell, lines, line, s, t)


@kernel
def _sample_mesh(
    samples: Bins,
    cells: CellArrays,
    dofs: Ints,
    known: Bools,
    fields: Floats,
    lines: Floats,
    values: Floats,
) -> None:
    """Fill in those `values` that lie on this rank's triangles or quadrilaterals.

    There are far fewer samples than cells, so it is the samples that are sorted into bins, and each
    cell looks for those that it holds. Points and vectors are complex numbers here.
    """
    midpoints = cells.bins.points
    size = cells.size
    nodes = cells.nodes
    corners = cells.corners
    is_triangle = corners.shape[1] == 3
    newton_steps = 1 if is_triangle else _NEWTON_STEPS  # A triangle's map is affine.
    nearby = np.empty(len(samples.points), np.int32)

    for cell in range(len(known)):
        if not known[cell]:
            continue
        radius = _CELL_RADIUS_IN_SIZES * size[cell]
        nearby_count = near(samples, midpoints[cell, 0], midpoints[cell, 1], radius, nearby)
        if nearby_count == 0:
            continue

        # The reference point (s, t) lies at origin + s * s_side + t * t_side + s * t * twist.
        origin = _corner(nodes, corners, cell, 0)
        s_side = _corner(nodes, corners, cell, 1) - origin
        t_side = _corner(nodes, corners, cell, 2) - origin
        twist = 0j if is_triangle else _corner(nodes, corners, cell, 3) - origin - s_side - t_side

        for sample in nearby[:nearby_count]:
            target = complex(samples.points[sample, 0], samples.points[sample, 1]) - origin
            s = t = 0.5
            residual = 0j
            for _ in range(newton_steps):
                s_tangent = s_side + t * twist
                t_tangent = t_side + s * twist
                residual = target - s * s_tangent - t * t_side
                determinant = _cross(s_tangent, t_tangent)
                s += _cross(residual, t_tangent) / determinant
                t += _cross(s_tangent, residual) / determinant

            margin = min(s, t, 1 - s - t) if is_triangle else min(s, t, 1 - s, 1 - t)
            is_inside = margin >= -_INSIDE_TOLERANCE
            if is_inside and (is_triangle or abs(residual) < _NEWTON_TOLERANCE * size[cell]):
                line, k = divmod(sample, values.shape[1])
                values[line, k] = _interpolate(fields, dofs, cell, lines, line, s, t)


@inline
def _interpolate(
    fields: Floats, dofs: Ints, cell: int, lines: Floats, line: int, s: float, t: float
) -> float:
    """Evaluate the sum of `fields`, with the weights of `line`, at (s, t) in the reference `cell`.

    Without its bilinear term, the basis of a quadrilateral is that of a triangle.
    """
    corner_count = dofs.shape[1]
    bilinear = s * t if corner_count == 4 else 0.0
    dof_00 = dofs[cell, 0]
    dof_10 = dofs[cell, 1]
    dof_01 = dofs[cell, 2]
    dof_11 = dofs[cell, corner_count - 1]  # In a triangle it gets the weight 0.
    total = 0.0
    for channel in range(len(fields)):
        value = (
            (1 - s - t + bilinear) * fields[channel, dof_00]
            + (s - bilinear) * fields[channel, dof_10]
            + (t - bilinear) * fields[channel, dof_01]
            + bilinear * fields[channel, dof_11]
        )
        total += lines[line, _WEIGHTS + channel] * value
    return total


@inline
def _corner(nodes: Floats, corners: Ints, cell: int, k: int) -> complex:
    """Return corner k of `cell` as x + iy."""
    node = corners[cell, k]
    return complex(nodes[node, 0], nodes[node, 1])


@inline
def _cross(a: complex, b: complex) -> float:
    return a.real * b.imag - a.imag * b.real
