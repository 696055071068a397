"""What the demos of the paper's theory share: the graded mesh, and a direct solver for

    u − α div(v ∇u) = f  in Ω,        ∂u/∂ν = 0  on ∂Ω.

Its weak form is ∫ u w + α v ∇u·∇w = ∫ f w for all w, and its solution minimises
J(u, v) = ½ ∫ (u − f)² + α/2 ∫ v |∇u|².
"""

import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from _linear import assemble_and_solve, create_solver
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import grad, inner

# The script that makes the mesh lies beside the other meshes, and is no part of a package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "meshes"))
from graded_strip import graded_strip

__all__ = ["graded_strip", "integrate", "minimisers", "report"]

dx = ufl.dx(degree=2)  # Exact for products of Q1 functions on rectangles.


def minimisers(
    space: fem.FunctionSpace, data: list[fem.Function], v: fem.Function, alpha: float
) -> list[fem.Function]:
    """Find the u in `space` for each f in `data`, with one factorisation. Collective."""
    w = ufl.TestFunction(space)

    def a(u: ufl.core.expr.Expr) -> ufl.Form:
        return (u * w + alpha * v * inner(grad(u), grad(w))) * dx

    A = petsc.assemble_matrix(fem.form(a(ufl.TrialFunction(space))))
    A.assemble()
    solver = create_solver(A, "preonly", "lu")

    solutions = []
    correction = fem.Function(space)
    for f in data:
        u = fem.Function(space)
        residual = fem.form(f * w * dx - a(u))
        # On very flat cells, rounding in the matrix costs several digits. A second pass, with the
        # residual assembled from the form, wins them back.
        for _ in range(2):
            assemble_and_solve(solver, residual, correction)
            u.x.array[:] += correction.x.array
        solutions.append(u)
    solver.destroy()
    A.destroy()
    return solutions


def integrate(integrand: ufl.core.expr.Expr) -> float:
    """Integrate over Ω. Collective."""
    own_part = fem.assemble_scalar(fem.form(integrand * dx))
    return float(MPI.COMM_WORLD.allreduce(own_part))


def report(line: str) -> None:
    """Print a line on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(line)
