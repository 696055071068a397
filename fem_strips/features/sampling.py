"""Values that belong to cells, sampled at any points as means under quadratic B-splines.

A `Sampler` tabulates values on this rank's cells, and fetches those of the other ranks' cells
nearby. The `CellTable` that it returns is then read without communication. This works on any mesh.
On a pixel grid, the splines blur by the same amount wherever a point lies, so they favour no
position and no direction. The kernels are in `spline_means.py`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fem_strips.features import spline_means
from fem_strips.features.spline_means import NO_ROW, Lattice, Probes, Scattered
from fem_strips.fem.cells import Cells
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import sort_into_bins
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.simd import LANES
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes


class CellTable(NamedTuple):
    """A row of k values for each cell, ready to be sampled.

    The means at n points are shaped (k, n). They are NaN where a spline meets no cell with data.
    """

    layout: Scattered | Lattice  # Where the cells lie.
    values: Floats  # (cells, k): this rank's rows, and then those of the halo.

    def at(self, points: Floats, size: Floats, *, only_inside: bool = False) -> Floats:
        """Return the mean of the values under a spline at each point.

        Args:
            points: The (n, d) centres of the splines.
            size: The knot spacing of each spline, which is usually the local cell size.
            only_inside: Whether a mean is NaN if the boundary of the data makes it one-sided.
        """
        no_offset = np.zeros((1, 2))
        any_tangent = points  # Without an offset its values do not matter, so none is made.
        return self._means(Probes(points, size, any_tangent, no_offset, only_inside))

    def around(self, points: Floats, size: Floats, tangent: Floats, offsets: Floats) -> Floats:
        """Return for each point in the plane one mean under several splines round it.

        Args:
            points: The (n, 2) points.
            size: The knot spacing of each point's splines, which is also the unit of the offsets.
            tangent: A unit vector for each point.
            offsets: The (m, 2) centres of the splines, along a point's tangent and across it.
        """
        return self._means(Probes(points, size, tangent, offsets, only_inside=False))

    def _means(self, probes: Probes) -> Floats:
        column_count = self.values.shape[1]
        means = np.empty((len(probes.points), column_count))
        if isinstance(self.layout, Scattered):
            spline_means.scattered_means(self.layout, self.values, probes, means)
        else:
            scratch = np.zeros(column_count + LANES, self.values.dtype)
            spline_means.lattice_means(self.layout, self.values, probes, means, scratch)
        return means.T


class Sampler:
    """A maker of tables over this rank's cells and those nearby. Making it is collective.

    Args:
        cells: This rank's cells.
        known: Whether each of them has data. The others count in no mean.
        reach: How far beyond this rank's cells the splines will reach.
    """

    def __init__(self, cells: Cells, known: Bools, reach: float) -> None:
        self._owned_count = len(cells)
        self._halo = Halo(cells.comm, cells.midpoints, reach, cells.box)
        halo_midpoints = self._halo.fetch(cells.midpoints)
        known = self._halo.extend(known)

        self._layout: Scattered | Lattice
        if cells.is_grid or cells.voxel is not None:
            self._layout = _lattice_layout(cells, halo_midpoints, known)
        else:
            self._layout = _scattered_layout(cells, self._halo, halo_midpoints, known)

    def tabulate(
        self, values_on: Callable[[slice], Floats | Sequence[Floats]], dtype: DTypeLike = np.float64
    ) -> CellTable:
        """Make a table of values, chunk by chunk. Collective.

        Args:
            values_on: Is given a slice of this rank's cells, and returns k arrays over those cells.
            dtype: The precision in which the table is stored.
        """
        owned_count = self._owned_count
        values = None
        for chunk in chunks(owned_count):
            columns = values_on(chunk)
            if values is None:  # Only the first chunk tells how many columns there are.
                values = np.empty((owned_count + self._halo.size, len(columns)), dtype)
            for k, column in enumerate(columns):
                values[chunk, k] = column
        assert values is not None
        values[owned_count:] = self._halo.fetch(values[:owned_count])
        return CellTable(self._layout, values)


def _scattered_layout(cells: Cells, halo: Halo, halo_midpoints: Floats, known: Bools) -> Scattered:
    """Index the `known` cells of this rank and its halo for a search of neighbours. Collective."""
    bins = cells.bins
    if len(halo_midpoints) > 0 or not known.all():
        midpoints = np.concatenate([cells.midpoints, halo_midpoints])
        bins = sort_into_bins(midpoints[known])
        # Only known cells are in the bins, but they keep the numbers of their rows in the table.
        rows = np.flatnonzero(known).astype(np.int32)
        bins = bins._replace(points=midpoints, order=rows[bins.order])
    _, largest = extremes(cells.comm, cells.size)
    return Scattered(bins, halo.extend(cells.size), largest)


def _lattice_layout(cells: Cells, halo_midpoints: Floats, known: Bools) -> Lattice:
    """Map the places of a grid to the rows of the `known` cells of this rank and its halo.

    This rank's cells must fill a box of the grid, row after row.
    """
    owned_count = len(cells)
    cell_lengths = np.ones(2) if cells.voxel is None else cells.voxel
    box_ends = cells.midpoints[[0, -1]] if owned_count else np.zeros((2, len(cell_lengths)))
    indices = (np.concatenate([box_ends, halo_midpoints]) / cell_lengths).astype(np.int64)
    origin = indices.min(axis=0)
    indices = (indices - origin)[:, ::-1]  # From x, y and z to the order of an array's axes.
    first_owned, last_owned = indices[:2]
    halo_indices = indices[2:]

    row_of_cell = np.arange(len(known), dtype=np.int32)
    row_of_cell[~known] = NO_ROW
    rows = np.full(indices.max(axis=0) + 1, NO_ROW, np.int32)
    is_plain = np.zeros(rows.shape, bool)
    if owned_count:
        box = tuple(map(slice, first_owned, last_owned + 1))
        owned_rows = row_of_cell[:owned_count].reshape(rows[box].shape)
        rows[box] = owned_rows
        is_plain[box][..., :-2, :-2] = _plain_blocks(owned_rows)
    rows[tuple(halo_indices.T)] = row_of_cell[owned_count:]

    owned_height, owned_width = (last_owned - first_owned + 1)[-2:].tolist()
    strides = (owned_height * owned_width, owned_width, 1)
    layered_shape = (-1, *rows.shape[-2:])
    return Lattice(
        table_rows=rows.reshape(layered_shape),
        is_plain=is_plain.reshape(layered_shape),
        strides=strides[:2],
        row_offset=-int(first_owned @ strides[-len(first_owned) :]),
        first=tuple((origin + 0.5).tolist()),
        lengths=tuple(cell_lengths.tolist()),
    )


def _plain_blocks(owned_rows: Ints) -> Bools:
    """Mark the blocks of 3 × 3 cells that SIMD can read, each at the place of its first cell."""
    # The lanes read on into the next rows of the table, and must not pass the last.
    is_readable = (owned_rows != NO_ROW) & (owned_rows < owned_rows.size - LANES)
    three_wide = is_readable[..., :-2] & is_readable[..., 1:-1] & is_readable[..., 2:]
    blocks: Bools = three_wide[..., :-2, :] & three_wide[..., 1:-1, :] & three_wide[..., 2:, :]
    return blocks
