"""The speed baseline: ten solves of the smoothing problem in textbook DOLFINx (0.10 or later).

It uses the built-in mesh and `LinearProblem` with default GAMG. In place of selecting strips it
lowers v on the steepest cells, which costs next to nothing.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import TestFunction, TrialFunction, dot, dx, grad


def ten_solves(image, alpha=8.0, kappa=0.01, fraction=0.006):
    """Smooth a grey image ten times. Each time, v falls to κ on a further fraction of the cells."""
    corner = np.array(image.shape[::-1]) - 1
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [np.zeros(2), corner], corner, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    W = fem.functionspace(domain, ("DG", 0))
    f = fem.Function(V)
    x, y = V.tabulate_dof_coordinates()[:, :2].round().astype(int).T
    f.x.array[:] = image[y, x]
    v = fem.Function(W)
    v.x.array[:] = 1

    u = TrialFunction(V)
    w = TestFunction(V)
    a = u * w * dx + alpha * v * dot(grad(u), grad(w)) * dx
    L = f * w * dx
    options = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "gamg"}
    problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="textbook_")

    squared_slope = fem.Expression(grad(problem.u) ** 2, W.element.interpolation_points)
    steepness = fem.Function(W)
    count = int(fraction * len(v.x.array))
    for _ in range(10):
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
        steepness.interpolate(squared_slope)
        steepness.x.array[v.x.array < 1] = 0
        steepest = np.argpartition(steepness.x.array, -count)[-count:]
        v.x.array[steepest] = kappa
