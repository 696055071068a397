"""The value and the gradient of a Q1 or P1 field at the midpoints of the owned cells."""

import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.forms import basis_gradients
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.kernels import Counted, kernel
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.failures import root_first


class Midpoints:
    """Fields hold the owned and the ghost nodes of `space`. Only construction is collective."""

    def __init__(self, space: fem.FunctionSpace, are_cells_alike: bool) -> None:
        domain, count = space.mesh, owned_cells(space.mesh)
        self.corners: Ints = space.dofmap.list[:count]
        self._are_cells_alike = are_cells_alike
        expression = root_first(domain.comm, lambda: basis_gradients(space))
        cells = np.arange(min(count, 1) if are_cells_alike else count, dtype=np.int32)
        with phase("gradients"):
            values = expression.eval(domain, cells) if count else np.empty(0)
        directions, self._dimension = domain.geometry.dim, domain.topology.dim
        self._basis = values.reshape(len(cells), directions, self.corners.shape[1])

    def gradient(self, u: Floats, cells: slice | Ints) -> Floats:
        """(d, n)"""
        corners = _rows(self.corners, cells)
        basis = self._basis if self._are_cells_alike else _rows(self._basis, cells)
        result = np.empty((self._dimension, len(corners)))
        _gradient(u, corners, basis, result, (0,) * self._dimension, (0,) * corners.shape[1])
        return result

    def add_gradients(self, u: Floats, cells: Bools, sums: Floats) -> None:
        """Add 1 and the gradient of each of these cells to the (nodes, 1 + d) rows of its nodes."""
        for part in chunks(len(cells)):
            which = part.start + np.flatnonzero(cells[part])
            _add_to_corners(self.gradient(u, which), _rows(self.corners, which), sums)

    def value(self, u: Floats, cells: slice | Ints) -> Floats:
        return _mean(u, _rows(self.corners, cells))


def _rows(array: Array, cells: slice | Ints) -> Array:
    """Always read-only, as DOLFINx's arrays are, or Numba would compile twice."""
    rows = array[cells] if isinstance(cells, slice) else array.take(cells, axis=0)
    rows.flags.writeable = False
    return rows


@kernel
def _gradient(
    u: Floats, corners: Ints, basis: Floats, result: Floats, axes: Counted, nodes: Counted
) -> None:
    step = int(len(basis) > 1)
    for i in range(len(corners)):
        # The basis functions sum to 1, so differences serve, and an offset costs no digits.
        k, first = i * step, np.float64(u[np.uint32(corners[i, 0])])
        for axis in range(len(axes)):
            total = 0.0
            for a in range(1, len(nodes)):
                total += basis[k, axis, a] * (u[np.uint32(corners[i, a])] - first)
            result[axis, i] = total


@kernel
def _mean(u: Floats, corners: Ints) -> Floats:
    result = np.empty(len(corners))
    for i in range(len(corners)):
        total = 0.0
        for a in range(corners.shape[1]):
            total += u[np.uint32(corners[i, a])]
        result[i] = total / corners.shape[1]
    return result


@kernel
def _add_to_corners(values: Floats, corners: Ints, sums: Floats) -> None:
    for i in range(len(corners)):
        for a in range(corners.shape[1]):
            sums[corners[i, a], 0] += 1
            for k in range(len(values)):
                sums[corners[i, a], 1 + k] += values[k, i]
