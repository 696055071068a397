"""Linear solves that work alike in DOLFINx 0.9 and 0.11, whose `LinearProblem`s differ."""

from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


def solve_with_fixed_values(a, u, fixed, dofs):
    """Find u with a(u, v) = 0 for all v, and u = `fixed` at these `dofs`."""
    bcs, a, b = [fem.dirichletbc(fixed, dofs)], fem.form(a), fem.Function(u.function_space)
    A = petsc.assemble_matrix(a, bcs)
    A.assemble()
    fem.apply_lifting(b.x.array, [a], [bcs])
    b.x.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bcs[0].set(b.x.array)
    _solve(A, b.x.petsc_vec, u.x.petsc_vec)
    u.x.scatter_forward()


def solve_directly(a, L, u):
    """Solve a(u, v) = L(v) by LU. Every rank factorises the whole matrix, so it must be small."""
    A = petsc.assemble_matrix(fem.form(a))
    A.assemble()
    b = petsc.assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    solver = PETSc.KSP().create(A.comm)
    solver.setOperators(A)
    solver.getPC().setType("redundant")
    solver.setErrorIfNotConverged(True)
    solver.solve(b, u.x.petsc_vec)
    u.x.scatter_forward()
    for each in solver, A, b:
        each.destroy()


def steps(a, L, u, count):
    """Solve a(u, v) = L(v) again and again, where L depends on u. Yields the step's number."""
    A, L = petsc.assemble_matrix(fem.form(a)), fem.form(L)
    A.assemble()
    solver = PETSc.KSP().create(A.comm)
    solver.setOperators(A)
    solver.getPC().setType("asm")
    solver.setTolerances(rtol=1e-8)
    solver.setErrorIfNotConverged(True)
    solver.setUp()
    solver.getPC().getASMSubKSP()[0].getPC().setType("lu")
    for step in range(1, count + 1):
        b = petsc.assemble_vector(L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        solver.solve(b, u.x.petsc_vec)
        u.x.scatter_forward()
        b.destroy()
        yield step
    solver.destroy()
    A.destroy()


def _solve(A, b, x):
    """It destroys A."""
    solver = PETSc.KSP().create(A.comm)
    solver.setOperators(A)
    solver.setType("cg")
    solver.getPC().setType("gamg")
    solver.setTolerances(rtol=1e-10)
    solver.setErrorIfNotConverged(True)
    solver.solve(b, x)
    solver.destroy()
    A.destroy()
