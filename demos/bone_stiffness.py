"""From a CT scan of a bone to its stiffness, with a modulus for each cell from its grey values.

The drawn bone is a hollow shaft whose density varies along it and through its wall. Poisson's ratio
is 0 here, so its cross-sections stay plane, and they act as springs in series.

It takes a scan of yours as its argument. Its brighter phase is then the bone, which is pressed
along z. Set the calibration below for your scanner first.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from _linear import solve_with_fixed_values
from dolfinx import fem, io
from ufl import TestFunction, TrialFunction, dx, grad, inner, sym

import fem_strips

GREY_PER_DENSITY = 1000.0  # The density is in g/cm³.
MODULUS_AT_UNIT_DENSITY = 7000.0  # In MPa.
EXPONENT = 1.5
SHORTENING = 0.01  # In mm, as are all lengths.

SPACING = (0.8, 0.4, 0.4)
SHAPE = (40, 64, 64)
LENGTH = SHAPE[0] * SPACING[0]
INNER_RADIUS = 5.0
OUTER_RADIUS = 11.0
comm = MPI.COMM_WORLD


def modulus_of(density):
    return MODULUS_AT_UNIT_DENSITY * density**EXPONENT


def drawn_density(radius, z):
    """The wall is densest on the outside, and has a weak zone halfway up."""
    through_wall = 1.2 + 0.6 * (radius - INNER_RADIUS) / (OUTER_RADIUS - INNER_RADIUS)
    along_shaft = 1 - 0.25 * np.exp(-(((z - LENGTH / 2) / 5) ** 2))
    return through_wall * along_shaft


def drawn_scan():
    z, y, x = (np.indices(SHAPE) + 0.5) * np.reshape(SPACING, (3, 1, 1, 1))
    radius = np.hypot(x - x.mean(), y - y.mean())
    depth = np.minimum(radius - INNER_RADIUS, OUTER_RADIUS - radius)
    filled = (depth / SPACING[2] + 0.5).clip(0, 1)
    noise = np.random.default_rng(0).normal(0, 30, SHAPE)
    return GREY_PER_DENSITY * filled * drawn_density(radius, z) + noise


def exact_stiffness(samples=1000):
    fractions = (np.arange(samples) + 0.5) / samples
    wall = OUTER_RADIUS - INNER_RADIUS
    radii = INNER_RADIUS + wall * fractions
    moduli = modulus_of(drawn_density(radii, LENGTH * fractions[:, None]))
    rigidities = wall * (2 * np.pi * radii * moduli).mean(axis=1)
    return 1 / (LENGTH * (1 / rigidities).mean())


is_drawn = len(sys.argv) == 1
scan = drawn_scan() if is_drawn else sys.argv[1]
spacing = SPACING if is_drawn else None
data = fem_strips.mesh_volume(scan, only=[2], drop_loose="z", phases=2, spacing=spacing)

grey = fem_strips.image_to_function(scan, mesh=data.mesh, spacing=spacing, on="cells")
E = fem.Function(grey.function_space, name="E")
E.x.array[:] = modulus_of((grey.x.array / GREY_PER_DENSITY).clip(0.01))

# The two ends, which have the tags 7 and 8, are held and pushed toward each other.
V = fem.functionspace(data.mesh, ("Lagrange", 1, (3,)))
heights = V.tabulate_dof_coordinates()[:, 2]
bottom = comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
top = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
push = fem.Function(V)
push.x.array[2::3] = -SHORTENING * (heights - bottom) / (top - bottom)
ends = data.facet_tags.indices[np.isin(data.facet_tags.values, (7, 8))]

u = fem.Function(V, name="u")
a = E * inner(sym(grad(TrialFunction(V))), sym(grad(TestFunction(V)))) * dx
solve_with_fixed_values(a, u, push, fem.locate_dofs_topological(V, 2, ends))

Path("out").mkdir(exist_ok=True)
with io.XDMFFile(comm, "out/bone_stiffness.xdmf", "w") as file:
    file.write_mesh(data.mesh)
    file.write_function(E)
    file.write_function(u)

work = comm.allreduce(fem.assemble_scalar(fem.form(E * inner(sym(grad(u)), sym(grad(u))) * dx)))
stiffness = work / SHORTENING**2
if comm.rank == 0:
    print(f"The bone's stiffness is {stiffness / 1000:.1f} kN/mm.")

if is_drawn:
    if comm.rank == 0:
        print(f"That of the drawn shaft is {exact_stiffness() / 1000:.1f} kN/mm.")
    assert np.isclose(stiffness, exact_stiffness(), rtol=0.05)
