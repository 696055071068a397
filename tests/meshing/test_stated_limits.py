"""Promises that the manual makes under "Limits", for meshes and for the transfer to them."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from solids import Tetrahedra

import fem_strips

pytestmark = pytest.mark.collective


def test_grown_cells_do_not_reach_across_a_periodic_solid():
    thickness = 12
    z, y, x = np.indices((thickness, 48, 48))
    ball = (z - 6) ** 2 + (y - 8) ** 2 + (x - 8) ** 2 < 16

    data = fem_strips.mesh_volume(ball, size=3, max_size=100, periodic=True)

    heights = np.ptp(Tetrahedra.of(data).corners[..., 2], axis=1)
    assert 0.4 * thickness < heights.max() < 0.7 * thickness


def test_an_expression_of_a_complex_function_is_not_transferred():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    space = fem.functionspace(square, ("Lagrange", 1))
    f = fem.Function(space, dtype=np.complex128)
    with pytest.raises(ValueError, match="f holds a complex function"):
        fem_strips.transfer(2 * f, space)
