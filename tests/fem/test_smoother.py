from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import photograph

import fem_strips
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def errors(n, cell_type, alpha=0.05):
    domain = mesh.create_unit_square(comm, n, n, cell_type)
    smoother = Smoother(domain)
    x, y, _ = smoother.space.tabulate_dof_coordinates().T
    f = (1 + 5 * alpha * np.pi**2) * np.cos(np.pi * x) * np.cos(2 * np.pi * y)
    (channel,) = channels = smoother.load(f[None], {"ksp_rtol": 1e-10})
    smoother.reset(alpha, 1 / n, 1 / n)
    smoother.solve(channels)
    smoother.destroy()
    u = fem.Function(smoother.space)
    u.x.array[:] = channel.u + channel.mean
    x = ufl.SpatialCoordinate(domain)
    error = u - ufl.cos(np.pi * x[0]) * ufl.cos(2 * np.pi * x[1])
    forms = [fem.form(e**2 * ufl.dx(degree=5)) for e in (error, ufl.grad(error))]
    return np.sqrt([comm.allreduce(fem.assemble_scalar(form)) for form in forms])


@pytest.mark.parametrize("cell_type", [mesh.CellType.quadrilateral, mesh.CellType.triangle])
def test_a_manufactured_solution_converges_at_orders_two_and_one(cell_type):
    rates = np.log2(errors(24, cell_type) / errors(48, cell_type))
    assert rates == pytest.approx([2, 1], abs=0.05)


@pytest.mark.parametrize("shape", [(70, 90), (20, 19, 22)])
@pytest.mark.parametrize("petsc_options", [{}, {"pc_type": "gamg"}])
def test_a_weight_multiplies_the_data_term(shape, petsc_options):
    alpha = 4.0
    random = np.random.default_rng(0)
    grid = PixelGrid(comm, shape, (1.0, 1.0, 1.0) if len(shape) == 3 else None)
    weights = random.choice([0.3, 1, 200], np.subtract(shape, 1))
    weights[3:-3, 5:-3] = 0
    diffusivities = random.choice([0.01, 1], weights.shape, p=[0.1, 0.9])
    f, u = fem.Function(grid.space), fem.Function(grid.space)
    w, v = fem.Function(grid.cell_space), fem.Function(grid.cell_space)
    f.x.array[:] = grid.to_dofs(random.random(shape)[grid.window])
    w.x.array[:] = weights[grid.partition.cells(comm.rank)].ravel()
    v.x.array[:] = diffusivities[grid.partition.cells(comm.rank)].ravel()

    smoother = Smoother(grid)
    options = petsc_options | {"ksp_rtol": 1e-10}
    (channel,) = smoother.load(f.x.array[None], options, weight=w.x.array)
    smoother.reset(alpha, 1, 1)
    smoother.operator.set_diffusivity(v.x.array)
    iterations = smoother.solve([channel])
    smoother.destroy()

    u.x.array[:] = channel.u + channel.mean
    test = ufl.TestFunction(grid.space)
    equation = w * (u - f) * test + alpha * v * ufl.inner(ufl.grad(u), ufl.grad(test))
    residual = fem.assemble_vector(fem.form(equation * ufl.dx))
    residual.scatter_reverse(la.InsertMode.add)
    assert la.norm(residual, la.Norm.linf) < 1e-5
    assert iterations < 50


def scipy_solution(f, v, alpha):
    """u and J, from element matrices written out by hand."""
    mass, stiffness = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, -1], [-1, 1]])
    n = np.arange(f.size).reshape(f.shape)
    nodes = np.stack([n[:-1, :-1], n[:-1, 1:], n[1:, :-1], n[1:, 1:]], axis=-1).reshape(-1, 4)
    where = nodes.repeat(4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    M = sparse.csr_array((np.kron(np.ones(v.size), np.kron(mass, mass).ravel()), where))
    laplace = np.kron(mass, stiffness) + np.kron(stiffness, mass)
    K = sparse.csr_array((np.kron(alpha * v.ravel(), laplace.ravel()), where))
    u = spsolve(M + K, M @ f.ravel())
    return u.reshape(f.shape), ((u - f.ravel()) @ M @ (u - f.ravel()) + u @ K @ u) / 2


@pytest.mark.parametrize("method", ["algorithm2", "balls", "refined"])
def test_u_and_the_energy_agree_with_scipy(method):
    image = photograph(48, 64)
    result = fem_strips.detect(image, method=method, petsc_options={"ksp_rtol": 1e-11})
    p = result.parameters
    u, J = scipy_solution(image.astype(float), np.where(result.cut, p["kappa"], 1), p["alpha"])
    assert result.cut.any()
    assert np.abs(result.smooth - u).max() < 1e-6
    price = 2 * p["beta"] * p["epsilon"] * len(result.strips)
    assert result.history["energy"][-1] == pytest.approx(J + price, rel=1e-9)


@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (3, 2), (17, 23), (40, 5)])
def test_an_array_comes_back_from_the_mesh(shape):
    image = np.random.default_rng(0).random((*shape, 2))
    grid = PixelGrid(comm, shape)
    space = grid.space
    values = grid.to_dofs(image[grid.window])
    x, y, _ = np.rint(space.tabulate_dof_coordinates()).astype(int).T
    assert np.array_equal(values.T, image[y, x])

    f = fem.Function(space)
    owned = space.dofmap.index_map.size_local
    f.x.array[:owned] = values[0, :owned]
    f.x.scatter_forward()
    block = grid.to_block(f.x.array[None])
    whole = grid.partition.fetch_rows(comm, block, slice(0, shape[0]))
    assert np.array_equal(whole, image[..., :1])
