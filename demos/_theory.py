"""What the demos of the paper's theory share: the graded mesh, and a direct solver for

    u − α div(v ∇u) = f  in Ω,        ∂u/∂ν = 0  on ∂Ω.

Its weak form is ∫ u w + α v ∇u·∇w = ∫ f w for all w, and its solution minimises
J(u, v) = ½ ∫ (u − f)² + α/2 ∫ v |∇u|².
"""

import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import grad, inner

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "meshes"))
from graded_strip import graded_strip

__all__ = ["dx", "graded_strip", "integrate", "minimisers", "report"]

dx = ufl.dx(degree=2)  # Exact for products of Q1 functions on rectangles.


def minimisers(
    space: fem.FunctionSpace, data: list[fem.Function], v: fem.Function, alpha: float
) -> list[fem.Function]:
    """The u in `space` for each f in `data`, from one factorisation. Collective."""
    w = ufl.TestFunction(space)

    def a(u: ufl.core.expr.Expr) -> ufl.Form:
        return (u * w + alpha * v * inner(grad(u), grad(w))) * dx

    matrix = petsc.assemble_matrix(fem.form(a(ufl.TrialFunction(space))))
    matrix.assemble()
    ksp = PETSc.KSP().create(space.mesh.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.setErrorIfNotConverged(True)

    solutions, correction = [fem.Function(space) for _ in data], fem.Function(space)
    for f, u in zip(data, solutions, strict=True):
        residual = fem.form(f * w * dx - a(u))
        # On very flat cells, rounding in the matrix costs several digits. A second pass, with the
        # residual assembled from the form, wins them back.
        for _ in range(2):
            b = petsc.assemble_vector(residual)
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            ksp.solve(b, correction.x.petsc_vec)
            b.destroy()
            correction.x.scatter_forward()
            u.x.array[:] += correction.x.array
    ksp.destroy()
    matrix.destroy()
    return solutions


def integrate(integrand: ufl.core.expr.Expr) -> float:
    """The integral over Ω. Collective."""
    return float(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * dx))))


def report(line: str = "") -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(line)
