"""The speed baseline: ten solves of the smoothing problem in textbook DOLFINx (0.10 or later).

It uses the built-in mesh and `LinearProblem` with default GAMG. In place of selecting strips it
lowers v on the steepest cells, which costs next to nothing.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import TestFunction, TrialFunction, dot, dx, grad


def ten_solves(image, alpha=8.0, kappa=0.01, share=0.006):
    corner = np.array(image.shape[::-1]) - 1
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [np.zeros(2), corner], corner, mesh.CellType.quadrilateral
    )
    V, W = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
    f, v, slope = fem.Function(V), fem.Function(W), fem.Function(W)
    x, y = V.tabulate_dof_coordinates()[:, :2].round().astype(int).T
    f.x.array[:] = image[y, x]
    v.x.array[:] = 1
    u, w = TrialFunction(V), TestFunction(V)
    a, L = u * w * dx + alpha * v * dot(grad(u), grad(w)) * dx, f * w * dx
    options = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "gamg"}
    problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="textbook_")
    squared = fem.Expression(grad(problem.u) ** 2, W.element.interpolation_points)
    for _ in range(10):
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
        slope.interpolate(squared)
        slope.x.array[v.x.array < 1] = 0
        count = int(share * len(v.x.array))
        v.x.array[np.argpartition(slope.x.array, -count)[-count:]] = kappa
