"""The effective stiffness of a periodic cell, from its picture.

The cell is stretched by a mean strain E, to which a periodic displacement u adds what equilibrium
needs. The mean of σ : E is then the stiffness against E. The strain is plane.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from _linear import solve_periodic
from _pictures import draw_mesh
from dolfinx import fem
from scipy.ndimage import gaussian_filter
from ufl import Identity, TestFunction, TrialFunction, dev, dx, grad, inner, sym, tr

import fem_strips

BULK, SHEAR = np.array([2.0, 12.0]), np.array([1.0, 8.0])  # Of the dark and the bright phase.
comm, random = MPI.COMM_WORLD, np.random.default_rng(1)


def stiffness(image, strain):
    """Also gives the mesh."""
    data = fem_strips.detect(image, phases=2).to_mesh(size=3, max_size=8, periodic=True)
    Q, V = (fem.functionspace(data.mesh, kind) for kind in (("DG", 0), ("Lagrange", 1, (2,))))
    bulk, shear, u = fem.Function(Q), fem.Function(Q), fem.Function(V)
    bulk.x.array[:], shear.x.array[:] = (each[data.phase_tags.values - 1] for each in (BULK, SHEAR))

    def stress(e):
        return bulk * tr(e) * Identity(2) + 2 * shear * dev(e)

    E, test = fem.Constant(data.mesh, np.array(strain, float)), sym(grad(TestFunction(V)))
    solve_periodic(
        inner(stress(sym(grad(TrialFunction(V)))), test) * dx, -inner(stress(E), test) * dx, u
    )
    work = fem.assemble_scalar(fem.form(inner(stress(E + sym(grad(u))), E) * dx))
    return comm.allreduce(work) / image.size, data


def photographed(is_bright):
    share = is_bright.reshape(128, 4, 128, 4).mean(axis=(1, 3))
    return random.normal(70 + 90 * gaussian_filter(share, 0.6, mode="wrap"), 6)


y, x = (np.indices((512, 512)) + 0.5) / 4
discs = (8, 20, 19), (52, 121, 17), (95, 30, 16), (40, 68, 21), (88, 80, 15), (122, 92, 14)
fibres = np.any(
    [np.hypot((x - i + 64) % 128 - 64, (y - j + 64) % 128 - 64) < r for i, j, r in discs], axis=0
)
bulk, cell = stiffness(photographed(fibres), np.eye(2) / 2)
shares = np.array([1 - fibres.mean(), fibres.mean()])
lower, upper = (
    1 / (shares @ (1 / (BULK + shear))) - shear for shear in SHEAR
)  # Hashin, Shtrikman.

# Across its layers, a laminate has the harmonic mean of their moduli.
layers = np.searchsorted([14.3, 41.8, 70.5, 102.2], x) % 2
across, _ = stiffness(photographed(layers), [[1, 0], [0, 0]])
exact = 1 / np.mean(1 / (BULK + SHEAR)[layers])

draw_mesh(Path("out/periodic_stiffness.png"), cell.mesh, cell.phase_tags.values)
if comm.rank == 0:
    print(
        f"The fibres give a bulk modulus of {bulk:.3f}; the bounds are {lower:.3f} and {upper:.3f}."
    )
    print(f"Across a laminate the modulus is {across:.4f}, and exactly {exact:.4f}.")
assert lower < bulk < upper and np.isclose(across, exact, rtol=0.01)
