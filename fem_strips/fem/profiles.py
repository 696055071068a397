"""A Q1 or P1 field along short lines, wherever those lie and whichever ranks hold them."""

import numpy as np

from fem_strips.fem.cells import CellArrays, Cells
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

ON_THE_RIM = 1e-9  # In reference coordinates.


def profiles(
    cells: Cells, dofs: Ints, known: Bools, fields: Floats, lines: Floats, reach: int
) -> Floats:
    """(n, 2 reach + 1) values at whole steps from each line's centre. Collective.

    A row of `lines` holds a centre, a step, and a weight for each of the (channels, dofs) `fields`.
    `dofs` are those of the cells' corners. Outside the `known` cells a value is NaN.
    """
    comm = cells.comm
    longest = reach * extremes(comm, np.hypot(lines[:, 2], lines[:, 3]))[1]
    halo = Halo(comm, lines[:, :2], 1.01 * (longest + cells.radius), cells.box)
    count, lines = len(lines), np.ascontiguousarray(halo.extend(lines))
    values = np.full((len(lines), 2 * reach + 1), np.nan)
    if cells.is_grid:
        _on_grid(cells.bins, dofs, known, fields, lines, values)
    elif len(lines):
        # There are far fewer samples than cells, so each cell looks for those that it holds.
        points = lines[:, None, :2] + np.arange(-reach, reach + 1)[:, None] * lines[:, None, 2:4]
        samples = sort_into_bins(points.reshape(-1, 2))
        _on_mesh(samples, cells.arrays, dofs, known, fields, lines, values)
    rows, answers = halo.send_back(values[count:])
    np.fmax.at(values, rows, answers)
    return values[:count]


@inline
def _value(
    fields: Floats, dofs: Ints, cell: int, lines: Floats, i: int, s: float, t: float
) -> float:
    total, twist = 0.0, s * t * (dofs.shape[1] == 4)
    a, b, c, d = dofs[cell, 0], dofs[cell, 1], dofs[cell, 2], dofs[cell, dofs.shape[1] - 1]
    for k in range(len(fields)):
        value = (1 - s - t + twist) * fields[k, a] + (s - twist) * fields[k, b]
        total += lines[i, 4 + k] * (value + (t - twist) * fields[k, c] + twist * fields[k, d])
    return total


@kernel
def _on_grid(
    grid: Bins, dofs: Ints, known: Bools, fields: Floats, lines: Floats, values: Floats
) -> None:
    for i in range(len(lines) * (len(known) > 0)):
        for k in range(values.shape[1]):
            x = lines[i, 0] + (k - values.shape[1] // 2) * lines[i, 2] - grid.left
            y = lines[i, 1] + (k - values.shape[1] // 2) * lines[i, 3] - grid.bottom
            if 0 <= x <= grid.columns and 0 <= y <= grid.rows:
                column, row = min(int(x), grid.columns - 1), min(int(y), grid.rows - 1)
                cell = row * grid.columns + column
                if known[cell]:
                    values[i, k] = _value(fields, dofs, cell, lines, i, x - column, y - row)


@kernel
def _on_mesh(
    samples: Bins,
    cells: CellArrays,
    dofs: Ints,
    known: Bools,
    fields: Floats,
    lines: Floats,
    values: Floats,
) -> None:
    midpoints, (_, size, nodes, corners, _) = cells[0].points, cells
    found, is_triangle = np.empty(len(samples.points), np.int32), corners.shape[1] == 3
    for cell in range(len(known)):
        if not known[cell]:
            continue
        # No corner is further from the midpoint than the longest side is long.
        count = near(samples, midpoints[cell, 0], midpoints[cell, 1], 1.55 * size[cell], found)
        if count == 0:
            continue
        a = _corner(nodes, corners, cell, 0)
        b, c = _corner(nodes, corners, cell, 1) - a, _corner(nodes, corners, cell, 2) - a
        twist = 0j if is_triangle else _corner(nodes, corners, cell, 3) - a - b - c
        for j in found[:count]:
            point, s, t = complex(samples.points[j, 0], samples.points[j, 1]) - a, 0.5, 0.5
            miss = 0j
            for _ in range(1 if is_triangle else 4):  # Newton's method.
                along, across = b + t * twist, c + s * twist
                miss, area = point - s * along - t * c, _cross(along, across)
                s, t = s + _cross(miss, across) / area, t + _cross(along, miss) / area
            inset = min(s, t, 1 - s - t) if is_triangle else min(s, t, 1 - s, 1 - t)
            if inset >= -ON_THE_RIM and (is_triangle or abs(miss) < 1e-3 * size[cell]):
                i, k = divmod(j, values.shape[1])
                values[i, k] = _value(fields, dofs, cell, lines, i, s, t)


@inline
def _corner(nodes: Floats, corners: Ints, cell: int, k: int) -> complex:
    return complex(nodes[corners[cell, k], 0], nodes[corners[cell, k], 1])


@inline
def _cross(a: complex, b: complex) -> float:
    return a.real * b.imag - a.imag * b.real
