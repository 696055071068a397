"""From a CT scan of a bone to its stiffness, with a modulus for each cell from its grey values.

    python demos/bone_stiffness.py [SCAN]

The brighter phase of the scan is the bone, which is pressed along z. For a scan of your own, first
set the calibration below.

Without one, the demo draws a hollow shaft whose density varies along it and through its wall.
Poisson's ratio is 0 here, so its cross-sections stay plane, and they act as springs in series.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from _linear import solve_with_fixed_values
from dolfinx import fem, io
from ufl import TestFunction, TrialFunction, dx, grad, inner, sym

import fem_strips

# The calibration. Densities are in g/cm³, moduli in MPa, and lengths in mm.
GREY_PER_DENSITY = 1000.0
MIN_DENSITY = 0.01
MODULUS_AT_UNIT_DENSITY = 7000.0
EXPONENT = 1.5

# The drawn shaft.
SPACING = (0.8, 0.4, 0.4)
SHAPE = (40, 64, 64)
LENGTH = SHAPE[0] * SPACING[0]
INNER_RADIUS = 5.0
OUTER_RADIUS = 11.0
WALL = OUTER_RADIUS - INNER_RADIUS

SHORTENING = 0.01
Z_SIDES = (7, 8)  # The tags of the facets at the least and at the greatest z.
comm = MPI.COMM_WORLD


def modulus_of(density):
    return MODULUS_AT_UNIT_DENSITY * density**EXPONENT


def drawn_density(radius, z):
    """Return the density of a wall that is densest on the outside, and weak halfway up."""
    through_wall = 1.2 + 0.6 * (radius - INNER_RADIUS) / WALL
    from_middle = z - LENGTH / 2
    along_shaft = 1 - 0.25 * np.exp(-((from_middle / 5) ** 2))
    return through_wall * along_shaft


def drawn_scan():
    """Draw the grey values of the shaft, with noise."""
    z, y, x = (np.indices(SHAPE) + 0.5) * np.reshape(SPACING, (3, 1, 1, 1))
    radius = np.hypot(x - x.mean(), y - y.mean())
    distance_into_wall = np.minimum(radius - INNER_RADIUS, OUTER_RADIUS - radius)
    bone_fraction = np.clip(distance_into_wall / SPACING[2] + 0.5, 0, 1)
    noise = np.random.default_rng(0).normal(0, 30, SHAPE)
    return GREY_PER_DENSITY * bone_fraction * drawn_density(radius, z) + noise


def exact_stiffness(samples=1000):
    """Integrate the drawn modulus over each cross-section, and put those in series."""
    fractions = (np.arange(samples) + 0.5) / samples
    radii = INNER_RADIUS + WALL * fractions
    heights = LENGTH * fractions[:, None]
    moduli = modulus_of(drawn_density(radii, heights))
    rigidities = WALL * np.mean(2 * np.pi * radii * moduli, axis=1)
    compliance = LENGTH * np.mean(1 / rigidities)
    return 1 / compliance


# Mesh the bone, without the pieces that cannot carry a load along z.
is_drawn = len(sys.argv) == 1
scan = drawn_scan() if is_drawn else sys.argv[1]
spacing = SPACING if is_drawn else None
data = fem_strips.mesh_volume(scan, only=[2], drop_loose="z", phases=2, spacing=spacing)

# Give each cell the modulus of its mean grey value.
grey = fem_strips.image_to_function(scan, mesh=data.mesh, spacing=spacing, on="cells")
density = np.maximum(grey.x.array / GREY_PER_DENSITY, MIN_DENSITY)
E = fem.Function(grey.function_space, name="E")
E.x.array[:] = modulus_of(density)

# Hold the bottom, and push the top down.
V = fem.functionspace(data.mesh, ("Lagrange", 1, (3,)))
heights = V.tabulate_dof_coordinates()[:, 2]
bottom = comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
top = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
push = fem.Function(V)
push.x.array[2::3] = -SHORTENING * (heights - bottom) / (top - bottom)
ends = data.facet_tags.indices[np.isin(data.facet_tags.values, Z_SIDES)]
end_dofs = fem.locate_dofs_topological(V, 2, ends)


def elasticity(u, v):
    return E * inner(sym(grad(u)), sym(grad(v))) * dx


u = fem.Function(V, name="u")
solve_with_fixed_values(elasticity(TrialFunction(V), TestFunction(V)), u, push, end_dofs)

Path("out").mkdir(exist_ok=True)
with io.XDMFFile(comm, "out/bone_stiffness.xdmf", "w") as file:
    file.write_mesh(data.mesh)
    file.write_function(E)
    file.write_function(u)

work = fem.form(elasticity(u, u))
stiffness = comm.allreduce(fem.assemble_scalar(work)) / SHORTENING**2
if comm.rank == 0:
    print(f"The bone's stiffness is {stiffness / 1000:.1f} kN/mm.")

if is_drawn:
    exact = exact_stiffness()
    if comm.rank == 0:
        print(f"That of the drawn shaft is {exact / 1000:.1f} kN/mm.")
    assert np.isclose(stiffness, exact, rtol=0.05)
