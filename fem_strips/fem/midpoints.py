"""The value and the gradient of a Q1 or P1 field at the midpoints of the owned cells."""

import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.forms import basis_gradients
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.kernels import kernel
from fem_strips.runtime.parallel import root_first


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
        (_gradient if self._dimension == 2 else _gradient_in_space)(u, corners, basis, result)
        return result

    def value(self, u: Floats, cells: slice | Ints) -> Floats:
        return _mean(u, _rows(self.corners, cells))


def _rows(array: Array, cells: slice | Ints) -> Array:
    """Always read-only, as DOLFINx's arrays are, or Numba would compile twice."""
    rows = array[cells] if isinstance(cells, slice) else array.take(cells, axis=0)
    rows.flags.writeable = False
    return rows


@kernel
def _gradient(u: Floats, corners: Ints, basis: Floats, result: Floats) -> None:
    step, is_quadrilateral = int(len(basis) > 1), corners.shape[1] == 4
    for i in range(len(corners)):
        # The basis functions sum to 1, so differences serve, and an offset costs no digits.
        k, first = i * step, np.float64(u[np.uint32(corners[i, 0])])
        b, c = u[np.uint32(corners[i, 1])] - first, u[np.uint32(corners[i, 2])] - first
        x, y = basis[k, 0, 1] * b + basis[k, 0, 2] * c, basis[k, 1, 1] * b + basis[k, 1, 2] * c
        if is_quadrilateral:
            d = u[np.uint32(corners[i, 3])] - first
            x, y = x + basis[k, 0, 3] * d, y + basis[k, 1, 3] * d
        result[0, i], result[1, i] = x, y


@kernel
def _gradient_in_space(u: Floats, corners: Ints, basis: Floats, result: Floats) -> None:
    step = int(len(basis) > 1)
    for i in range(len(corners)):
        k, first, x, y, z = i * step, u[np.uint32(corners[i, 0])], 0.0, 0.0, 0.0
        for a in range(1, corners.shape[1]):
            rise = u[np.uint32(corners[i, a])] - first
            x, y, z = (
                x + basis[k, 0, a] * rise,
                y + basis[k, 1, a] * rise,
                z + basis[k, 2, a] * rise,
            )
        result[0, i], result[1, i], result[2, i] = x, y, z


@kernel
def _mean(u: Floats, corners: Ints) -> Floats:
    result = np.empty(len(corners))
    for i in range(len(corners)):
        total = 0.0
        for a in range(corners.shape[1]):
            total += u[np.uint32(corners[i, a])]
        result[i] = total / corners.shape[1]
    return result
