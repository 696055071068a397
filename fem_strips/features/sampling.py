"""Values between cell midpoints, on any mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fem_strips.features import spline_means
from fem_strips.features.spline_means import Lattice, Probes, Scattered
from fem_strips.fem.cells import Cells
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.arrays.bins import sort_into_bins
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.simd import LANES
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes


class Table(NamedTuple):
    """k values for each cell. Its means are (k, n), and NaN where they meet no cell.

    Their weights are quadratic B-splines of the local `size`. On a pixel grid those blur by the
    same amount wherever a point lies, so they favour no position and no direction.
    """

    cells: Scattered | Lattice
    values: Floats  # (cells, k): this rank's, and then those of the halo.

    def at(self, points: Floats, size: Floats, only_inside: bool = False) -> Floats:
        tangent, taps = np.zeros((len(points), 2)), np.zeros((1, 2))
        return self._means(Probes(points, size, tangent, taps, only_inside))

    def around(self, points: Floats, size: Floats, tangent: Floats, taps: Floats) -> Floats:
        return self._means(Probes(points, size, tangent, taps, False))

    def _means(self, probes: Probes) -> Floats:
        means = np.zeros((len(probes.points), self.values.shape[1]))
        if isinstance(self.cells, Scattered):
            spline_means.scattered_means(self.cells, self.values, probes, means)
        else:
            sums = np.zeros(means.shape[1] + LANES, self.values.dtype)
            spline_means.lattice_means(self.cells, self.values, probes, means, sums)
        return means.T


class Sampler:
    """Makes tables of the `known` cells, up to `reach` from this rank's. Collective."""

    def __init__(self, cells: Cells, known: Bools, reach: float) -> None:
        self._owned, self._halo = len(cells), Halo(cells.comm, cells.midpoints, reach, cells.box)
        others, known = self._halo.fetch(cells.midpoints), self._halo.extend(known)
        self._cells: Scattered | Lattice
        if cells.is_grid or cells.voxel is not None:
            self._cells = _lattice(cells, others, known)
            return
        bins = cells.bins
        if len(others) or not known.all():
            points = np.concatenate([cells.midpoints, others])
            bins, rows = sort_into_bins(points[known]), np.flatnonzero(known).astype(np.int32)
            bins = bins._replace(points=points, order=rows[bins.order])
        largest = extremes(cells.comm, cells.size)[1]
        self._cells = Scattered(bins, self._halo.extend(cells.size), largest)

    def of(self, values_on: Callable[[slice], Any], dtype: Any = np.float64) -> Table:
        """`values_on` gives k arrays, for a run of this rank's cells."""
        values = None
        for part in chunks(self._owned):
            columns = values_on(part)
            if values is None:
                values = np.empty((self._owned + self._halo.size, len(columns)), dtype)
            for k, column in enumerate(columns):
                values[part, k] = column
        assert values is not None
        values[self._owned :] = self._halo.fetch(values[: self._owned])
        return Table(self._cells, values)


def _lattice(cells: Cells, others: Floats, known: Bools) -> Lattice:
    """This rank's cells are a box of it, row after row."""
    lengths = np.ones(2) if cells.voxel is None else cells.voxel
    ends = cells.midpoints[[0, -1]] if len(cells) else np.zeros((2, len(lengths)))
    places = (np.concatenate([ends, others]) / lengths).astype(np.int64)
    low = places.min(axis=0)
    places, numbers = (places - low)[:, ::-1], np.arange(len(known), dtype=np.int32)
    rows, numbers[~known] = np.full(places.max(axis=0) + 1, -1, np.int32), -1
    is_plain, stride = np.zeros(rows.shape, bool), int(places[1, -1] - places[0, -1]) + 1
    if len(cells):
        box = tuple(map(slice, places[0], places[1] + 1))
        rows[box] = own = numbers[: len(cells)].reshape(rows[box].shape)
        # The lanes read on into the next rows of the table, but must not pass the last.
        fits = (own >= 0) & (own < len(cells) - LANES)
        fits = fits[..., :-2] & fits[..., 1:-1] & fits[..., 2:]
        is_plain[box][..., :-2, :-2] = fits[..., :-2, :] & fits[..., 1:-1, :] & fits[..., 2:, :]
    rows[*places[2:].T] = numbers[len(cells) :]
    layers, first = (-1, *rows.shape[-2:]), tuple((low + 0.5).tolist())
    return Lattice(
        rows.reshape(layers), is_plain.reshape(layers), stride, first, tuple(lengths.tolist())
    )
