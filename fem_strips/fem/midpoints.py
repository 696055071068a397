"""The value and the gradient of a Q1 or P1 field at the midpoints of the owned cells.

The gradients of the basis functions are evaluated once, and kernels combine them with the nodal
values of each field. Where they cast an index to uint32, that spares Numba the test for a negative
one.
"""

import numpy as np
from dolfinx import fem
from numpy.typing import DTypeLike

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.forms import basis_gradients
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.kernels import StaticLength, bare_kernel, kernel
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.failures import root_first


class Midpoints:
    """An evaluator of fields at the midpoints of cells. It does not communicate.

    A field `u` is an array with a value for each owned and each ghost node.

    Args:
        corners: The nodes of each owned cell.
        basis: The gradients of the basis functions, shaped (cells, axes, corners). If all cells are
            alike, it is enough to give one.
    """

    def __init__(self, corners: Ints, basis: Floats) -> None:
        self.corners = corners
        self.dimension = basis.shape[1]
        self._basis_gradients = basis

    @classmethod
    def of_space(cls, space: fem.FunctionSpace) -> "Midpoints":
        """Have DOLFINx evaluate the basis of a scalar Q1 or P1 space on each cell. Collective."""
        domain = space.mesh
        cell_count = owned_cells(domain)
        corners = space.dofmap.list[:cell_count]
        expression = root_first(domain.comm, lambda: basis_gradients(space))
        cells = np.arange(cell_count, dtype=np.int32)
        with timed("gradients"):
            basis = expression.eval(domain, cells) if cell_count else np.empty(0)
        basis = basis.reshape(cell_count, domain.geometry.dim, corners.shape[1])
        return cls(corners, np.ascontiguousarray(basis[:, : domain.topology.dim]))

    @classmethod
    def of_grid(cls, grid: PixelGrid) -> "Midpoints":
        """Take each slope in a cell of a grid as the mean of those of its edges along that axis."""
        dimension = len(grid.shape)
        edges_per_axis = 2 ** (dimension - 1)
        # In Basix's order, the bits of a corner's number are its reference coordinates.
        is_at_far_end = (np.arange(2**dimension) >> np.arange(dimension)[:, None]) & 1
        signs = np.where(is_at_far_end, 1, -1)
        basis = signs / (edges_per_axis * grid.cell_lengths[:, None])
        return cls(grid.corners, basis[None])

    def value(self, u: Floats, cells: slice | Ints) -> Floats:
        """Return u at the midpoint of each of `cells`."""
        corners = _read_only_rows(self.corners, cells)
        means = np.empty(len(corners))
        _fill_means(u, corners, means)
        return means

    def gradient(self, u: Floats, cells: slice | Ints, dtype: DTypeLike = np.float64) -> Floats:
        """Return the gradient of u at the midpoints of `cells`, shaped (dimension, cells)."""
        corners = _read_only_rows(self.corners, cells)
        basis = self._basis_gradients
        basis = _read_only_rows(basis, cells if len(basis) > 1 else slice(None))
        gradients = np.empty((self.dimension, len(corners)), dtype)
        per_axis = (0,) * self.dimension
        per_corner = (0,) * corners.shape[1]
        _fill_gradients(u, corners, basis, gradients, per_axis, per_corner)
        return gradients

    def add_gradients(self, u: Floats, cells: Bools, sums: Floats) -> None:
        """Add the gradient of u on some cells to the sums at their corners.

        Args:
            u: The field.
            cells: For each owned cell, whether it takes part.
            sums: (dofs, 1 + dimension). The first column counts the cells at each dof, and the
                others add up their gradients.
        """
        for part in chunks(len(cells)):
            chosen = part.start + np.flatnonzero(cells[part])
            gradients = self.gradient(u, chosen)
            _add_to_corners(gradients, _read_only_rows(self.corners, chosen), sums)


def _read_only_rows(array: Array, cells: slice | Ints) -> Array:
    """Take the rows of `cells` as a read-only array.

    A slice of DOLFINx's array is read-only, and Numba would compile again for a writable copy.
    """
    rows = array[cells] if isinstance(cells, slice) else array.take(cells, axis=0)
    rows.flags.writeable = False
    return rows


@kernel
def _fill_gradients(
    u: Floats,
    corners: Ints,
    basis: Floats,
    gradients: Floats,
    per_axis: StaticLength,
    per_corner: StaticLength,
) -> None:
    """Fill in the (dimension, cells) `gradients` of u.

    `basis` has the gradients of the basis functions, shaped (cells, axes, corners), or those of one
    cell for all. Only the lengths of `per_axis` and `per_corner` matter.
    """
    basis_stride = 1 if len(basis) > 1 else 0
    for cell in range(len(corners)):
        row = cell * basis_stride
        # The basis functions sum to 1, so differences serve, and an offset in u costs no digits.
        at_first_corner = np.float64(u[np.uint32(corners[cell, 0])])
        for axis in range(len(per_axis)):
            total = 0.0
            for corner in range(1, len(per_corner)):
                difference = u[np.uint32(corners[cell, corner])] - at_first_corner
                total += basis[row, axis, corner] * difference
            gradients[axis, cell] = total


@bare_kernel
def _fill_means(u: Floats, corners: Ints, means: Floats) -> None:
    """Fill in the mean of u over each cell's `corners`."""
    for cell in range(len(corners)):
        total = 0.0
        for corner in range(corners.shape[1]):
            total += u[np.uint32(corners[cell, corner])]
        means[cell] = total / corners.shape[1]


@kernel
def _add_to_corners(gradients: Floats, corners: Ints, sums: Floats) -> None:
    """Add 1 and each cell's gradient to the rows of its corners in `sums`."""
    for cell in range(len(corners)):
        for corner in range(corners.shape[1]):
            dof = corners[cell, corner]
            sums[dof, 0] += 1
            for axis in range(len(gradients)):
                sums[dof, 1 + axis] += gradients[axis, cell]
