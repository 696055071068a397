"""The kernels of `sampling`: means of the cells' values, weighted by quadratic B-splines.

A cell's weight is the product of one spline for each axis, at the offset of its midpoint. On a
general mesh the cells under a spline are found by a search, and on a grid by their indices. A mean
is NaN if its splines meet no cell with data.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near_in_space, point
from fem_strips.runtime.compiling.kernels import bare_kernel, inline, kernel, subroutine
from fem_strips.runtime.compiling.simd import LANES, add_rows

SUPPORT = 1.5  # How far a spline reaches to either side, in knot spacings.
MIN_WEIGHT = 1e-3  # Splines that meet less weight than this have met no data.
# On a general mesh, a cell weighs as its volume does, up to a size of so many knot spacings.
MAX_RELATIVE_SIZE = 2.0

# These two tell a one-sided mean, and are passed about half a cell inside the boundary of the data.
# On a grid, the weight under the spline is less than this.
MIN_INSIDE_WEIGHT = 0.85
# On a general mesh, the centre of that weight is more than so many knot spacings off the spline's.
MAX_INSIDE_OFFSET = 0.2

NO_ROW = -1  # Marks a place of a `Lattice` at which there is no cell with data.


class Scattered(NamedTuple):
    """The layout of cells of any shape and size."""

    bins: Bins  # The midpoints of the cells with data.
    size: Floats  # Of each cell.
    largest: float  # The greatest size on any rank.


class Lattice(NamedTuple):
    """The layout of a grid of equal cells. Its arrays are shaped (layers, rows, columns).

    Attributes:
        table_rows: The row of the table for the cell at each place, or `NO_ROW`.
        is_plain: Whether the 3 × 3 cells from each place on all have data and are this rank's.
        strides: How many rows of the table lie between this rank's neighbours in z, and in y.
        row_offset: What is added to the strides' products to give the row of this rank's cell.
        first: x, y and in a volume z of the first midpoint, counted in cells.
        lengths: The sides of a cell. The length of this tuple tells the compiler the dimension.
    """

    table_rows: Ints
    is_plain: Bools
    strides: tuple[int, int]
    row_offset: int
    first: tuple[float, ...]
    lengths: tuple[float, ...]


class Probes(NamedTuple):
    """The places at which n means are taken, each under m splines round a point.

    Attributes:
        points: The (n, d) points.
        size: The knot spacing of each point's splines.
        tangent: Each point's unit vector in the plane.
        offsets: The (m, 2) centres of the splines, along the tangent and across it, in sizes.
        only_inside: Whether a mean is NaN if the boundary of the data makes it one-sided.
    """

    points: Floats
    size: Floats
    tangent: Floats
    offsets: Floats
    only_inside: bool


@kernel
def scattered_means(cells: Scattered, values: Floats, probes: Probes, means: Floats) -> None:
    """Fill in the (n, k) `means` of the (cells, k) `values` on a general mesh."""
    found = np.empty(len(values), np.int32)
    moment = np.empty(3)
    for i in range(len(means)):
        size = probes.size[i]
        sums = means[i]
        sums[:] = 0
        moment[:] = 0
        total = 0.0
        for spline in range(len(probes.offsets)):
            centre = _centre_of_spline(probes, i, spline)
            # Among cells far larger than the point's own, the spline widens until it meets one.
            distance = np.hypot(probes.offsets[spline, 0], probes.offsets[spline, 1])
            max_spacing = 1.5 * min(cells.largest, size * (2 + distance))
            spacing = size
            while True:
                weight = _add_scattered(cells, values, centre, spacing, found, sums, moment)
                spacing *= 2
                if weight > 0 or not spacing <= max_spacing:
                    break
            total += weight

        moment_norm = np.sqrt(moment[0] ** 2 + moment[1] ** 2 + moment[2] ** 2)
        is_one_sided = moment_norm > MAX_INSIDE_OFFSET * size * total
        is_valid = total > MIN_WEIGHT and not (probes.only_inside and is_one_sided)
        for k in range(len(sums)):
            sums[k] = sums[k] / total if is_valid else np.nan


@inline
def _add_scattered(
    cells: Scattered,
    values: Floats,
    centre: tuple[float, float, float],
    spacing: float,
    found: Ints,
    sums: Floats,
    moment: Floats,
) -> float:
    """Add the weighted `values` under one spline to `sums`, and return the sum of the weights.

    The cells' weighted offsets from the `centre` are added to `moment`. `found` is scratch.
    """
    x, y, z = centre
    midpoints = cells.bins.points
    inverse_spacing = 1 / spacing
    total = 0.0
    for n in range(near_in_space(cells.bins, x, y, z, SUPPORT * spacing, found)):
        cell = found[n]
        cell_x, cell_y, cell_z = point(midpoints, cell)
        dx = cell_x - x
        dy = cell_y - y
        dz = cell_z - z
        weight = _spline(dx * inverse_spacing) * _spline(dy * inverse_spacing)
        if weight > 0:
            relative_size = min(cells.size[cell] * inverse_spacing, MAX_RELATIVE_SIZE)
            weight *= relative_size**2
            if midpoints.shape[1] == 3:
                weight *= relative_size * _spline(dz * inverse_spacing)
        if weight > 0:  # A cell beyond the spline may hold NaN.
            total += weight
            moment[0] += weight * dx
            moment[1] += weight * dy
            moment[2] += weight * dz
            for k in range(len(sums)):
                sums[k] += weight * values[cell, k]
    return total


@bare_kernel
def lattice_means(
    lattice: Lattice, values: Floats, probes: Probes, means: Floats, sums: Floats
) -> None:
    """Fill in the (n, k) `means` of the (cells, k) `values` on a grid.

    In a volume, the knots are always a voxel apart. `sums` is scratch, with k + `LANES` zeros.
    """
    layer_count, height, width = lattice.table_rows.shape
    layer_stride, row_stride = lattice.strides
    is_volume = len(lattice.lengths) == 3
    column_count = values.shape[1]
    min_weight = MIN_INSIDE_WEIGHT if probes.only_inside else MIN_WEIGHT

    for i in range(len(means)):
        spacing = 1.0 if is_volume else probes.size[i]
        total = 0.0
        for spline in range(len(probes.offsets)):
            x, y, z = _centre_of_spline(probes, i, spline)
            layers = (0, 1)
            if is_volume:
                x /= lattice.lengths[0]
                y /= lattice.lengths[1]
                z = z / lattice.lengths[-1] - lattice.first[-1]
                layers = _cells_in_reach(z, spacing, layer_count)
            x -= lattice.first[0]
            y -= lattice.first[1]
            covers_nine = spacing == 1 and 1 < x < width and 1 < y < height
            left = int(x - 0.5)
            top = int(y - 0.5)

            for layer in range(*layers):
                weight = _spline(layer - z) if is_volume else 1.0
                # Unsigned indices need no test for a wrap-around.
                place = (np.uint64(layer), np.uint64(top), np.uint64(left))
                if covers_nine and lattice.is_plain[place]:
                    row = lattice.row_offset + layer * layer_stride + top * row_stride + left
                    starts = (row, row + row_stride, row + 2 * row_stride)
                    _add_nine(values, starts, x - left - 1, y - top - 1, weight, sums)
                    total += weight
                else:
                    table_rows = lattice.table_rows[layer]
                    total += _add_one_by_one(table_rows, values, x, y, spacing, weight, sums)

        factor = 1 / total if total > min_weight else np.nan
        for k in range(column_count):
            means[i, k] = factor * sums[k]
            sums[k] = 0


@inline
def _add_nine(
    values: Floats, starts: tuple[int, int, int], x: float, y: float, factor: float, sums: Floats
) -> None:
    """Add `factor` times the mean of 3 × 3 cells to `sums`, for a spline at (x, y) from the middle.

    `starts` has the table's row for the first cell in each row of the block.
    """
    along = _three_weights(x)
    upper, middle, lower = _three_weights(y)
    down = (factor * upper, factor * middle, factor * lower)
    if values.shape[1] == 1:  # Vector instructions would only slow a single column down.
        total = 0.0
        for i in range(3):
            for j in range(3):
                total += down[i] * along[j] * values[np.uint64(starts[i] + j), 0]
        sums[0] += total
    else:
        column = 0
        while column < values.shape[1]:
            add_rows(sums, values, starts, down, along, column)
            column += LANES


@subroutine
def _add_one_by_one(
    table_rows: Ints,
    values: Floats,
    x: float,
    y: float,
    spacing: float,
    factor: float,
    sums: Floats,
) -> float:
    """Add one layer's weighted `values` under any spline to `sums`, and return the weights' sum.

    This serves wide splines, and those near the boundary, a hole or another rank. The weights
    include the `factor`.
    """
    total = 0.0
    for row in range(*_cells_in_reach(y, spacing, table_rows.shape[0])):
        row_weight = factor * _spline((row - y) / spacing)
        for column in range(*_cells_in_reach(x, spacing, table_rows.shape[1])):
            cell = table_rows[row, column]
            if cell != NO_ROW:
                weight = row_weight * _spline((column - x) / spacing)
                total += weight
                for k in range(values.shape[1]):
                    sums[k] += weight * values[cell, k]
    return total


@inline
def _centre_of_spline(probes: Probes, i: int, spline: int) -> tuple[float, float, float]:
    """Return x, y and z of the centre of one of the splines round point i."""
    x, y, z = point(probes.points, i)
    along = probes.offsets[spline, 0] * probes.size[i]
    across = probes.offsets[spline, 1] * probes.size[i]
    cos = probes.tangent[i, 0]
    sin = probes.tangent[i, 1]
    return x + along * cos - across * sin, y + along * sin + across * cos, z


@inline
def _spline(t: float) -> float:
    """Evaluate the quadratic B-spline at t knot spacings from its centre."""
    return 0.5 * max(SUPPORT - abs(t), 0.0) ** 2 - 1.5 * max(0.5 - abs(t), 0.0) ** 2


@inline
def _three_weights(offset: float) -> tuple[float, float, float]:
    """Evaluate at −1, 0 and 1 the spline whose centre is at an `offset` of at most ±0.5."""
    return 0.5 * (0.5 - offset) ** 2, 0.75 - offset**2, 0.5 * (0.5 + offset) ** 2


@inline
def _cells_in_reach(centre: float, spacing: float, cell_count: int) -> tuple[int, int]:
    """Return the start and the stop of the cells along one axis that a spline reaches."""
    start = int(centre - SUPPORT * spacing + 1)
    stop = int(centre + SUPPORT * spacing) + 1
    return max(start, 0), min(stop, cell_count)
