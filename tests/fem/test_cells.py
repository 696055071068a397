"""The plain arrays of a rank's cells, against DOLFINx and against each other."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, io, mesh
from support import ROOT

from fem_strips.fem.cells import cells_of
from fem_strips.fem.compat import ghosting_partitioner
from fem_strips.fem.fields import with_ghost_cells
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.method.selection.cuts import beyond_margin
from fem_strips.runtime.mpi.collectives import allgather

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def gathered_and_sorted(points):
    """List the x and y of all ranks' points, in an order that rounding errors do not change."""
    return sorted(allgather(comm, points[:, :2].round(9)).tolist())


def plate_with_hole():
    with io.XDMFFile(comm, ROOT / "meshes/plate_with_hole.xdmf", "r") as file:
        return file.read_mesh(name="mesh")


def square():
    return mesh.create_unit_square(comm, 9, 7)


def one_row_without_ghosts():
    """Make a mesh in which even the inner facets have both their ends on the boundary."""
    return mesh.create_unit_square(comm, 9, 1, ghost_mode=mesh.GhostMode.none)


def one_quadrilateral():
    """Make a mesh that leaves all ranks but one without cells."""
    return mesh.create_unit_square(
        comm, 1, 1, mesh.CellType.quadrilateral, partitioner=ghosting_partitioner()
    )


@pytest.mark.parametrize(
    "make_mesh", [plate_with_hole, square, one_row_without_ghosts, one_quadrilateral]
)
def test_the_boundary_is_the_one_that_dolfinx_finds(make_mesh):
    domain = make_mesh()
    found = cells_of(domain).boundary.mean(axis=1)

    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    expected = mesh.compute_midpoints(domain, 1, facets) if len(facets) else np.empty((0, 3))
    assert np.allclose(gathered_and_sorted(found), gathered_and_sorted(expected))


@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (17, 23), (40, 3)])
def test_a_grid_knows_its_cells_without_measuring_them(shape):
    grid = PixelGrid(comm, shape)
    known = grid.cells()
    measured = cells_of(grid.mesh)
    assert np.array_equal(known.midpoints, measured.midpoints)
    assert np.array_equal(known.size, measured.size)
    assert np.array_equal(known.box, measured.box)
    for margin in 0.5, 2.0, 2.5:
        assert np.array_equal(beyond_margin(known, margin), beyond_margin(measured, margin))


def test_ghost_cells_get_the_values_of_their_owners():
    domain = square()
    cell_map = domain.topology.index_map(2)
    local_cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    numbers = cell_map.local_to_global(local_cells).astype(np.int32)

    found = with_ghost_cells(fem.functionspace(domain, ("DG", 0)), numbers[: cell_map.size_local])
    assert found.dtype == np.int32
    assert np.array_equal(found, numbers)
