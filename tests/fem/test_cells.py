from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io, mesh
from support import ROOT

from fem_strips.fem.cells import cells_of
from fem_strips.fem.compat import ghosting_partitioner
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.method.selection.cuts import beyond_margin
from fem_strips.runtime.mpi.collectives import allgather

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def in_order(points):
    return sorted(allgather(comm, points[:, :2].round(9)).tolist())


def plate():
    with io.XDMFFile(comm, ROOT / "meshes/plate_with_hole.xdmf", "r") as file:
        return file.read_mesh(name="mesh")


@pytest.mark.parametrize(
    "make",
    [
        plate,
        lambda: mesh.create_unit_square(comm, 9, 7),
        lambda: mesh.create_unit_square(comm, 9, 1, ghost_mode=mesh.GhostMode.none),
        lambda: mesh.create_unit_square(
            comm, 1, 1, mesh.CellType.quadrilateral, partitioner=ghosting_partitioner()
        ),
    ],
)
def test_the_boundary_is_the_one_that_dolfinx_finds(make):
    domain = make()
    found = cells_of(domain).boundary
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    expected = mesh.compute_midpoints(domain, 1, facets) if len(facets) else np.empty((0, 3))
    assert np.allclose(in_order(found.mean(axis=1)), in_order(expected))


@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (17, 23), (40, 3)])
def test_a_grid_knows_its_cells_without_measuring_them(shape):
    grid = PixelGrid(comm, shape)
    known, measured = grid.cells(), cells_of(grid.mesh)
    assert np.array_equal(known.midpoints, measured.midpoints)
    assert np.array_equal(known.size, measured.size) and np.array_equal(known.box, measured.box)
    for margin in 0.5, 2.0, 2.5:
        assert np.array_equal(beyond_margin(known, margin), beyond_margin(measured, margin))
