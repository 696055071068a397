"""The two kernels of the sampler, against splines that SciPy evaluates."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.interpolate import BSpline

from fem_strips.features.sampling import Sampler
from fem_strips.fem.cells import cells_of
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.runtime.mpi.collectives import allgather

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
SPLINE = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)


@pytest.mark.parametrize("as_any_mesh", [False, True])
@pytest.mark.parametrize("shape", [(11, 14), (7, 9, 8)])
def test_a_mean_is_that_of_the_known_cells_under_a_spline(shape, as_any_mesh):
    def values(x):
        return np.sin(x @ np.arange(1, 1 + len(shape)))

    grid = PixelGrid(comm, shape)
    cells = cells_of(grid.mesh) if as_any_mesh else grid.cells()
    known = values(7 * cells.midpoints) < 0.98
    table = Sampler(cells, known, reach=3).tabulate(lambda part: [values(cells.midpoints[part])])
    points = cells.midpoints + np.random.default_rng(0).uniform(-0.5, 0.5, cells.midpoints.shape)

    everywhere = allgather(comm, cells.midpoints[known])
    weights = np.nan_to_num(SPLINE(points[:, None] - everywhere)).prod(axis=2)
    expected = weights @ values(everywhere) / weights.sum(axis=1)
    assert np.allclose(table.at(points, np.ones(len(points)))[0], expected)
