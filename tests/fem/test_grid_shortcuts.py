"""The work that is spared on a grid, against the general way of doing it."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import skimage.data

import fem_strips
from fem_strips.fem.midpoints import Midpoints
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
EXACT = {"ksp_rtol": 1e-12, "pc_type": "jacobi"}


@contextmanager
def loaded(image, alpha, options):
    grid = PixelGrid(comm, image.shape)
    smoother = Smoother(grid)
    try:
        (channel,) = smoother.load(grid.to_dofs(image[grid.window])[None], options)
        smoother.reset(alpha, 1, 1)
        yield smoother, channel
    finally:
        smoother.destroy()


@pytest.fixture
def image():
    return skimage.data.camera()[100:301, 50:453].astype(float)  # It has several tiles.


@pytest.mark.parametrize(("shape", "spacing"), [((5, 7), None), ((4, 5, 6), (2.0, 0.7, 1.3))])
def test_a_grid_has_the_gradients_that_dolfinx_evaluates(shape, spacing):
    grid = PixelGrid(comm, shape, spacing)
    u = grid.to_dofs(np.random.default_rng(0).random(shape)[grid.window])
    found = Midpoints.of_grid(grid).gradient(u, slice(None))
    expected = Midpoints.of_space(grid.space).gradient(u, slice(None))
    assert np.allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("alpha", [1.0, 8.0])
def test_smoothing_twice_gives_what_two_exact_solves_give(image, alpha):
    with loaded(image, alpha, {}) as (smoother, channel):
        found = smoother.smooth_twice(channel)
    with loaded(image, alpha, EXACT) as (smoother, channel):
        smoother.solve([channel])
        twice, _ = smoother.smooth_nodal_values(channel.u)
    assert np.allclose(found.once, channel.u, rtol=0, atol=0.01)
    assert np.allclose(found.twice, twice, rtol=0, atol=0.01)


def test_the_least_alpha_takes_one_iteration_even_after_the_vectors_were_released(image):
    with loaded(image, 4.0, EXACT) as (smoother, exact):
        smoother.solve([exact])
    with loaded(image, 4.0, {}) as (smoother, channel):
        smoother.release_vectors()
        assert smoother.solve([channel]) == 1
    assert np.allclose(channel.u, exact.u, rtol=0, atol=1e-3)


def test_a_search_builds_no_mesh_of_the_image(monkeypatch):
    monkeypatch.delattr(PixelGrid, "_build_mesh")
    result = fem_strips.detect(skimage.data.astronaut()[:96, 150:270])
    assert len(result.polylines) > 0
