"""The matrix-free operator against the one that DOLFINx assembles."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from support import agreement, photograph

import fem_strips
from fem_strips.fem.operators.aggregates import coarse_shape, prolong
from fem_strips.fem.operators.assembled import AssembledOperator
from fem_strips.fem.operators.matrix_free import MatrixFreeOperator
from fem_strips.fem.operators.pixels import pixel_coarse_matrix
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.solver import multiply, needs_matrix, petsc_view

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
SETTINGS = st.sampled_from([0.1, 4.0, 900.0]), st.sampled_from([0, 0.3]), st.integers(0, 1000)
IMAGES = st.tuples(st.tuples(*[st.integers(2, 40)] * 2), *SETTINGS)
PROBLEMS = IMAGES | st.tuples(st.tuples(*[st.integers(2, 19)] * 3), *SETTINGS)
SEVERAL_TILES = (210, 410), 8.0, 0.1, 0


@contextmanager
def problem(shape, alpha, missing, seed, voxel=(2.0, 1.0, 1.3)):
    """Operators with the same random v and holes, and two random vectors."""
    grid = PixelGrid(comm, shape, voxel if len(shape) == 3 else None)
    random = np.random.default_rng(seed)
    v, chance = (
        values[grid.partition.cells(comm.rank)].ravel()
        for values in random.random((2, *np.subtract(shape, 1)))
    )
    vectors = [
        x[grid.partition.owned(comm.rank)].flatten() for x in random.normal(size=(2, *shape))
    ]
    operators = [MatrixFreeOperator(grid), AssembledOperator(grid.space, grid.cell_space)]
    try:
        for operator in operators:
            operator.set_weights(chance >= missing)
            operator.reset(alpha)
        yield *operators, v**3, *vectors
    finally:
        for operator in operators:
            operator.destroy()


def dot(x, y):
    return comm.allreduce(x @ y)


@settings(max_examples=20)
@given(PROBLEMS)
@example(SEVERAL_TILES)
@example(((18, 11, 17), 8.0, 0.1, 0))
def test_both_operators_are_the_same(case):
    with problem(*case) as (free, assembled, v, x, _):
        scale = free.apply_mass(np.ones_like(x))  # Each row counts, also in a hole.
        expected = assembled.apply_mass(x) / scale
        assert np.allclose(free.apply_mass(x) / scale, expected, rtol=0, atol=1e-12)
        for diffusivity in 0.25, 1.0, v, v[::-1].copy(), 0.5:
            products = []
            for operator in free, assembled:
                operator.set_diffusivity(diffusivity)
                products.append(multiply(operator.matrix, x) / scale)
            assert np.allclose(*products, rtol=0, atol=1e-12 * (1 + case[1]))


@settings(max_examples=10)
@given(IMAGES)
@example(SEVERAL_TILES)
def test_the_coarse_matrix_is_galerkins(case):
    with problem(*case) as (free, _, v, x, _):
        free.set_diffusivity(v)
        shape = coarse_shape(free.margins)
        coarse = x[: np.prod(shape)]
        fine = free.margins.zeros(float)
        prolong(coarse.reshape(shape), fine, free.margins)
        fine = fine[free.margins.inner].flatten()
        matrix = pixel_coarse_matrix(comm, free.margins, free.stencil, free.scratch)
        expected = dot(fine, multiply(free.matrix, fine))
        assert dot(coarse, multiply(matrix, coarse)) == pytest.approx(expected, rel=1e-9)
        matrix.destroy()


@settings(max_examples=10)
@given(PROBLEMS)
@example(SEVERAL_TILES)
@example(((18, 11, 17), 8.0, 0.1, 0))
def test_the_cycle_is_symmetric_and_positive_as_cg_needs(case):
    with problem(*case) as (free, _, v, x, y):
        solver = free.create_solver(stiffness=case[1], grading=1, user_options={})
        free.set_diffusivity(np.maximum(v, 0.01))
        x = free.apply_mass(x)
        y = free.apply_mass(y)
        Bx, By = np.empty((2, len(x)))
        for r, z in (x, Bx), (y, By):
            with petsc_view(comm, r) as source, petsc_view(comm, z) as target:
                solver.precondition(source, target)
        solver.destroy()
        assert dot(x, Bx) > 0 and dot(y, By) > 0
        assert abs(dot(y, Bx) - dot(x, By)) < 1e-4 * (dot(x, Bx) * dot(y, By)) ** 0.5


@pytest.mark.parametrize("shape", [(210, 410), (150, 290), (3, 2), (18, 11, 17)])
def test_a_short_reach_needs_just_one_sweep(shape):
    with problem(shape, 0.5, 0, 0, voxel=None) as (free, assembled, _, x, _):
        solver = free.create_solver(stiffness=0.5, grading=1, user_options={})
        load = multiply(assembled.matrix, x)
        solved = np.zeros_like(x)
        with petsc_view(comm, load) as source, petsc_view(comm, solved) as target:
            solver.precondition(source, target)
        solver.destroy()
        assert np.allclose(solved, x, rtol=0, atol=2e-4)


@pytest.mark.parametrize(("alpha", "most"), [(0.5, 5), (8, 4), (128, 9), (800, 20), (1e5, 100)])
def test_few_iterations_give_what_the_assembled_matrix_gives(alpha, most):
    image = photograph(150, 200)
    keep = np.random.default_rng(0).random(image.shape) > 0.002
    keep[60:90, 80:130] = False
    with fem_strips.Detector(image.shape, method="algorithm2", alpha=alpha, mask=keep) as detector:
        free, assembled = detector(image), detector(image, petsc_options={"pc_type": "gamg"})
        assert np.array_equal(detector(image).strips, free.strips)
    assert agreement(free.strips, assembled.strips) >= 0.99
    assert free.history["cg_iterations"].max() <= most
    assert free.solver == assembled.solver == {"ksp": "cg", "pc": "gamg"}


def test_a_pipelined_method_converges():
    options = {"ksp_type": "pipecg", "ksp_rtol": 1e-9}
    found = fem_strips.detect(photograph(), alpha=30, petsc_options=options)
    assert agreement(found.strips, fem_strips.detect(photograph(), alpha=30).strips) >= 0.99


@pytest.mark.parametrize("method", ["cgs", "tfqmr", "tcqmr", "ibcgs", "bcgs", "gmres", "minres"])
def test_any_krylov_method_gives_the_same_u(method):
    if method == "minres" and PETSc.Sys.getVersion() < (3, 24):
        pytest.skip("it cannot go by the true residual")
    image, options = photograph(40, 50), {"method": "algorithm1"}
    found = fem_strips.detect(image, petsc_options={"ksp_type": method}, **options)
    assert np.allclose(found.smooth, fem_strips.detect(image, **options).smooth, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly"},
        {"ksp_type": "bcgsl"},
        {"ksp_convergence_test": "skip", "ksp_max_it": 1, "pc_type": "jacobi"},
    ],
)
def test_a_solver_that_stops_short_without_a_word_is_an_error(options):
    with pytest.raises(RuntimeError, match="stopped at a relative residual"):
        fem_strips.detect(photograph(40, 50), petsc_options=options)


def test_any_word_on_the_preconditioner_brings_the_matrix():
    assert not needs_matrix({"ksp_rtol": 1e-3, "ksp_type": "cg"})
    assert all(needs_matrix({name: 1}) for name in ("-fem_strips_pc_type", "mg_levels_pc_type"))
    database = PETSc.Options()
    for name, expected in ("pc_type", False), ("fem_strips_pc_type", True):
        database[name] = "jacobi"
        try:
            assert needs_matrix({}) == expected
        finally:
            del database[name]
