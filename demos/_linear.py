"""The linear solves of the demos.

They call PETSc directly, because `LinearProblem` takes other arguments in DOLFINx 0.9 than later.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


def solve_with_fixed_values(
    a: ufl.Form, u: fem.Function, fixed: fem.Function, dofs: np.ndarray
) -> None:
    """Find u with a(u, v) = 0 for all v, and u = `fixed` at these `dofs`. Collective.

    The solver is CG with algebraic multigrid, so `a` must be symmetric and positive.
    """
    bc = fem.dirichletbc(fixed, dofs)
    compiled_a = fem.form(a)
    A = petsc.assemble_matrix(compiled_a, [bc])
    A.assemble()

    b = fem.Function(u.function_space)
    fem.apply_lifting(b.x.array, [compiled_a], [[bc]])
    b.x.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bc.set(b.x.array)

    solver = create_solver(A, "cg", "gamg")
    solver.setTolerances(rtol=1e-10)
    solver.solve(b.x.petsc_vec, u.x.petsc_vec)
    u.x.scatter_forward()
    solver.destroy()
    A.destroy()


def solve_directly(a: ufl.Form, L: ufl.Form, u: fem.Function) -> None:
    """Solve a(u, v) = L(v) by LU. Collective.

    Every rank factorises the whole matrix, so it must be small.
    """
    A = petsc.assemble_matrix(fem.form(a))
    A.assemble()
    solver = create_solver(A, "gmres", "redundant")
    assemble_and_solve(solver, fem.form(L), u)
    solver.destroy()
    A.destroy()


def steps(a: ufl.Form, L: ufl.Form, u: fem.Function, count: int) -> Iterator[int]:
    """Solve a(u, v) = L(v) `count` times, where L depends on u and a does not. Collective.

    Yields:
        The number of each step, from 1, once u holds its solution.
    """
    A = petsc.assemble_matrix(fem.form(a))
    A.assemble()
    # Additive Schwarz, in which each rank factorises its own part of the matrix.
    solver = create_solver(A, "gmres", "asm")
    solver.setTolerances(rtol=1e-8)
    solver.setUp()
    [local_solver] = solver.getPC().getASMSubKSP()
    local_solver.getPC().setType("lu")

    compiled_L = fem.form(L)
    for step in range(1, count + 1):
        assemble_and_solve(solver, compiled_L, u)
        yield step
    solver.destroy()
    A.destroy()


def create_solver(A: PETSc.Mat, method: str, preconditioner: str) -> PETSc.KSP:
    """Create a solver that raises an error if it does not converge. Collective."""
    solver = PETSc.KSP().create(A.comm)
    solver.setOperators(A)
    solver.setType(method)
    solver.getPC().setType(preconditioner)
    solver.setErrorIfNotConverged(True)
    return solver


def assemble_and_solve(solver: PETSc.KSP, L: fem.Form, u: fem.Function) -> None:
    """Solve for u with the right-hand side L, and update its ghosts. Collective."""
    b = petsc.assemble_vector(L)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    solver.solve(b, u.x.petsc_vec)
    u.x.scatter_forward()
    b.destroy()
