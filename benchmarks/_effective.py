"""The effective conductivity and Young's modulus of a porous sample, along z.

Both are those of the whole box, as fractions of the material's own. The sample must be connected.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian

POISSON_RATIO = 0.3

# A node within this many voxels of the first or the last slice's outer face lies on it.
END_TOLERANCE = 1e-3


class Solution(NamedTuple):
    unknowns: int
    value: float


def conductivity(domain, degree, shape):
    """Solve for the conductivity by Lagrange elements, in the box of a scan of this `shape`."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    matrix = assembled(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    z = V.tabulate_dof_coordinates()[:, 2]
    return least_energy(matrix, z, is_at_an_end(z, shape), shape)


def youngs_modulus(domain, degree, shape):
    """Solve for the apparent modulus by Lagrange elements, with clamped ends and free sides."""
    mu = 1 / (2 * (1 + POISSON_RATIO))
    lame = 2 * mu * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
    V = fem.functionspace(domain, ("Lagrange", degree, (3,)))
    strain = ufl.sym(ufl.grad(ufl.TrialFunction(V)))
    stress = 2 * mu * strain + lame * ufl.tr(strain) * ufl.Identity(3)
    matrix = assembled(ufl.inner(stress, ufl.grad(ufl.TestFunction(V))) * ufl.dx)
    z = V.tabulate_dof_coordinates()[:, 2]
    stretch = np.outer(z, [0, 0, 1]).ravel()
    return least_energy(matrix, stretch, np.repeat(is_at_an_end(z, shape), 3), shape)


def conductivity_by_finite_volumes(voxels):
    """Solve for the conductivity of the true `voxels` by the seven-point stencil."""
    # One more slice at each end holds the values on the box's faces, half a voxel away.
    is_node = np.pad(voxels, [(1, 1), (0, 0), (0, 0)], "edge")
    z = np.clip(np.nonzero(is_node)[0] - 1, -0.5, len(voxels) - 0.5)
    numbers = np.full(is_node.shape, -1)
    numbers[is_node] = np.arange(len(z))
    layers = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    pairs = np.hstack([[layer[:-1].ravel(), layer[1:].ravel()] for layer in layers])
    first, second = pairs[:, (pairs >= 0).all(axis=0)]
    is_fixed = is_at_an_end(z, voxels.shape)
    conductances = np.where(is_fixed[first] | is_fixed[second], 2.0, 1.0)
    graph = coo_array((conductances, (first, second)), shape=(len(z), len(z)))
    return least_energy(laplacian(graph + graph.T).tocsr(), z, is_fixed, voxels.shape)


def assembled(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().tocsr()


def is_at_an_end(z, shape):
    return (z < -0.5 + END_TOLERANCE) | (z > shape[0] - 0.5 - END_TOLERANCE)


def least_energy(matrix, unit_gradient, is_fixed, shape):
    """Minimise uᵀAu over the box's volume, where u is `unit_gradient` at the fixed dofs."""
    is_free = ~is_fixed
    u = np.where(is_fixed, unit_gradient, 0.0)
    u[is_free] = solve(matrix[is_free][:, is_free], -(matrix @ u)[is_free])
    return Solution(unknowns=int(is_free.sum()), value=u @ (matrix @ u) / np.prod(shape))


def solve(matrix, load):
    """Solve by MUMPS's Cholesky factorisation, so that flat cells cost no accuracy."""
    arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF)
    operator.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(operator)
    solver.setType("preonly")
    solver.setErrorIfNotConverged(True)
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    solution, right_side = operator.createVecs()
    right_side.array[:] = load
    solver.solve(right_side, solution)
    values = solution.array.copy()
    solver.destroy()
    operator.destroy()
    return values
